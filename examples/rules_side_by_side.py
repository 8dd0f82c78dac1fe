"""The paper's step rules, and the default one, on the paper's problem: periodic TV deblurring."""

import torch
from skimage import data

import tvrestore
from tvrestore.operators import Blur

truth = torch.tensor(data.camera()[80:208, 160:288] / 255).float()
kernel = torch.ones(7, 7) / 49
torch.manual_seed(0)
blurred = Blur(kernel, truth.shape)(truth) + 0.01 * torch.randn_like(truth)

print(f"{'rule':14} iterations  objective  PSNR")
for method in ("padmm", "fixed", "decreasing", "extended", "nondecreasing", "relaxed"):
    restorer = tvrestore.Restorer(kernel, 1e-3, "tv", boundary="periodic", method=method)
    result = restorer(blurred, reference=truth)
    objective, after = result.history["objective"][-1].item(), result.psnr.item()
    print(f"{method:14} {result.iterations.item():10} {objective:10.4f} {after:5.2f}")
before = -10 * (blurred - truth).square().mean().log10().item()
