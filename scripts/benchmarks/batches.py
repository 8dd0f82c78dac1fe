"""Batches on any device, beside Richardson-Lucy in torch at the count where it scores best."""

import time

import torch

import tvrestore
from benchmarks.problem import PSF, Case
from benchmarks.solvers import wait_for
from tvrestore.operators import Blur

_MOST_STEPS = 60


def _psnr(images, truth):
    return float(-10 * (images - truth).square().mean().log10())


def _timed(action):
    """The second run, after any kernels have been loaded."""
    wait_for(action())
    start = time.perf_counter()
    wait_for(result := action())
    return result, time.perf_counter() - start


def _lucy(seen, blur, count):
    image = seen
    for _ in range(count):
        image = image * blur.adjoint(seen / blur(image).clamp_min(1e-6))
    return image


def _race(case, device):
    seen = torch.tensor(case.observed(), device=device).clamp_min(0)
    truth = torch.tensor(case.sharp(), device=device)
    blur = Blur(torch.tensor(PSF).float(), seen.shape[2:]).to(device)
    best = max(range(2, _MOST_STEPS, 4), key=lambda n: _psnr(_lucy(seen[:1], blur, n), truth))
    restorer = tvrestore.Restorer(PSF, boundary="periodic")
    runs = {
        "tvrestore": lambda: restorer(seen).image,
        f"Richardson-Lucy, {best} steps": lambda: _lucy(seen, blur, best),
    }
    for name, action in runs.items():
        image, seconds = _timed(action)
        yield {"case": str(case), "solver": name, "dB": _psnr(image, truth), "s": seconds}


def batch(options):
    side, counts = (64, (1, 4)) if options.quick else (512, (1, 64))
    return [row for count in counts for row in _race(Case(side, 3, count), options.device)]
