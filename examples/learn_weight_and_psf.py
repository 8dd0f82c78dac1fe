"""Learn the weight and the PSF from pairs of blurred and sharp pictures."""

import torch
from skimage import data
from torch.nn.functional import conv2d, mse_loss

import tvrestore

scene = torch.tensor(data.camera()[80:150, 180:250] / 255).float()[None, None]
streak = torch.zeros(1, 1, 7, 7)
streak[..., 3, :] = 1 / 7
torch.manual_seed(0)
blurred, truth = conv2d(scene, streak) + 0.005 * torch.randn(1, 1, 64, 64), scene[..., 3:-3, 3:-3]

# It starts from a round guess. `learn` keeps both valid, whatever step the optimiser takes.
restorer = tvrestore.Restorer("gaussian:0.8", 0.01, max_iter=4, tol=0).learn(weight=True, psf=True)
optimiser = torch.optim.Adam(restorer.parameters(), lr=0.3)

before = restorer(blurred, truth).psnr.item()
for _ in range(50):
    optimiser.zero_grad()
    mse_loss(restorer(blurred).image, truth).log().backward()
    optimiser.step()
after = restorer(blurred, truth).psnr.item()

print(f"{before:.1f} dB became {after:.1f} dB, with the weight {restorer.weight.item():.2g}")
print("the PSF's middle row:", *(f"{value:.2f}" for value in restorer.psf[3].tolist()))
