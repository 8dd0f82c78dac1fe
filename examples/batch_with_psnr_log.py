"""Restore a batch on whatever device there is, and print each image's PSNR as it improves."""

import torch
from skimage import data

import tvrestore
from tvrestore.operators import Blur

device = "cuda" if torch.cuda.is_available() else "cpu"
pictures = [load()[100:228, 200:328] for load in (data.camera, data.brick, data.grass)]
truth = torch.stack([torch.tensor(picture / 255).float() for picture in pictures])[:, None]
kernel = torch.ones(5, 5) / 25
torch.manual_seed(0)
blurred = Blur(kernel, (128, 128))(truth) + 0.005 * torch.randn_like(truth)

restorer = tvrestore.Restorer(kernel, boundary="periodic", max_iter=20, tol=0).to(device)
result = restorer(blurred.to(device), reference=truth.to(device))

for iteration, scores in enumerate(result.history["psnr"].tolist(), start=1):
    if iteration in (1, 2, 5, 10, 20):
        print(f"iteration {iteration:2}:", *(f"{score:.2f} dB" for score in scores))
before = -10 * (blurred - truth).square().mean().log10().item()
after = result.psnr.mean().item()
