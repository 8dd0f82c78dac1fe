"""The paper's step rules beside the default, each with the same start, metric and code."""

import statistics
import time

import numpy as np
import torch
from scipy import signal
from simulation import mosaic

import tvrestore
from benchmarks.problem import PSF, WEIGHT, Case
from benchmarks.solvers import wait_for
from tvrestore.psf.specs import disk
from tvrestore.restore.options import CHOICES

_MOST_ITERATIONS = 250


def _problems(side):
    """Each name, image, the restorer's arguments, and the relative objective gap to reach."""
    as_in_paper = {"regularizer": "tv", "boundary": "periodic", "bounds": (None, None)}
    yield "periodic TV", Case(side).observed(), {"psf": PSF, "weight": WEIGHT} | as_in_paper, 1e-3
    for name, size in (("default", side), ("default, large", 2 * side)):
        blurred = signal.fftconvolve(mosaic(size + 6, size + 6)[..., 1] / 255, disk(3), "valid")
        noisy = blurred + np.random.default_rng(0).normal(0, 0.005, blurred.shape)
        yield name, np.float32(noisy.clip(0, 1)), {"psf": disk(3), "weight": 5e-4}, 1e-2


def _objectives(image, settings, method, count):
    restorer = tvrestore.Restorer(**settings, method=method, max_iter=count, tol=0)
    return restorer(image, image).history["objective"][:, 0]


def rules(options):
    """Iterations to the gap, and the time of a call of that length over the default's."""
    rows, most = [], 20 if options.quick else _MOST_ITERATIONS
    for name, pixels, settings, gap in _problems(32 if options.quick else 512):
        image = torch.tensor(pixels, device=options.device)
        least, counts = _objectives(image, settings, "auto", 2 * most)[-1], {}
        for method in CHOICES["method"][1:]:
            counts[method] = (
                int((_objectives(image, settings, method, most) > (1 + gap) * least).sum()) + 1
            )
        times = {method: [] for method in counts}
        for _ in range(1 if options.quick else 5):
            for method, count in counts.items():
                restorer = tvrestore.Restorer(**settings, method=method, max_iter=count, tol=0)
                start = time.perf_counter()
                wait_for(restorer(image).image)
                times[method].append(time.perf_counter() - start)
        for method, count in counts.items():
            ratio = statistics.median(times[method]) / statistics.median(times["relaxed"])
            rows.append({"problem": name, "method": method, "iterations": count, "time": ratio})
    return rows
