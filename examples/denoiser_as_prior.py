"""Plug-and-play: a denoiser takes the place of total variation. A trained network would do too."""

import torch
from scipy import fft
from skimage import data
from torch.nn.functional import conv2d, conv_transpose2d, pad

import tvrestore

truth = torch.tensor(data.brick()[:128, :128] / 255).float()[None, None]
kernel = torch.ones(5, 5) / 25
torch.manual_seed(0)
blurred = tvrestore.operators.Blur(kernel, (128, 128))(truth) + 0.01 * torch.randn_like(truth)

cosines = torch.tensor(fft.dct(torch.eye(8).numpy(), axis=0, norm="ortho")).contiguous()
basis = torch.kron(cosines, cosines).reshape(64, 1, 8, 8)


def sliding_dct(images, sigma):
    """Drops the small cosine coefficients of every 8 x 8 patch of (B, 1, H, W)."""
    coefficients = conv2d(pad(images, [7] * 4, "circular"), basis)
    kept = coefficients * (coefficients.abs() > 2.7 * sigma)
    return conv_transpose2d(kept, basis)[..., 7:-7, 7:-7] / 64


def psnr(regularizer):
    restorer = tvrestore.Restorer(kernel, regularizer=regularizer, boundary="periodic", max_iter=30)
    return float(-10 * (restorer(blurred).image - truth).square().mean().log10())


before, after = psnr("tv"), psnr(tvrestore.priors.Denoiser(sliding_dct))
print(f"total variation: {before:.1f} dB; the denoiser: {after:.1f} dB")
