"""Twice the resolution, from four frames that are shifted by half a pixel: one data term each."""

import torch
from skimage import data
from torch.nn.functional import avg_pool2d, interpolate

import tvrestore

truth = torch.tensor(data.camera()[80:208, 180:308] / 255).float()[None, None]


def camera(shift):
    """Moves the scene by whole fine pixels, and bins it 2 x 2."""
    return lambda scene: avg_pool2d(scene.roll(shift, (-2, -1)), 2)


def psnr(image):
    return float(-10 * (image - truth).square().mean().log10())


torch.manual_seed(0)
cameras = [camera(shift) for shift in [(0, 0), (0, 1), (1, 0), (1, 1)]]
frames = [see(truth) + 0.005 * torch.randn(1, 1, 64, 64) for see in cameras]

terms = [tvrestore.DataTerm(frame, see) for frame, see in zip(frames, cameras, strict=True)]
result = tvrestore.Model(terms, weight=2e-4, shape=truth.shape, bounds=(0, 1)).solve()

before, after = psnr(interpolate(frames[0], scale_factor=2, mode="bicubic")), psnr(result.image)
print(f"one frame, enlarged: {before:.1f} dB; all four: {after:.1f} dB")
