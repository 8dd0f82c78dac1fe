"""A microscope's stack: the race with Richardson-Lucy, and the memory that a large one takes."""

import functools
import itertools
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
import torch
from simulation import filaments, imaged
from skimage.metrics import peak_signal_noise_ratio
from skimage.restoration import richardson_lucy

import tvrestore
from benchmarks.batches import lucy, timed
from benchmarks.commands import measured
from tvrestore.operators import Blur
from tvrestore.operators.fourier import fast_size
from tvrestore.psf.optics import Optics
from tvrestore.runtime.heap import reused_buffers

SPEC, VOXEL, PHOTONS = "widefield:1.4,520,1.515", (0.25, 0.1, 0.1), 3000
_COUNTS = (1, 2, 3, 5, 8, 12, 20, 30, 50, 80, 130, 200)


def _stack(shape):
    truth, psf = filaments(shape, 25), Optics.from_spec(SPEC).completed().psf(VOXEL, shape)
    return PHOTONS * truth, imaged(truth, psf, PHOTONS), psf.astype(np.float32)


def volume(options):
    """scikit-image runs to its best count, which only the truth can tell, and we to its score."""
    truth, stack, psf = _stack((12, 32, 32) if options.quick else (32, 128, 128))

    def scikit_image(count):
        return richardson_lucy(stack, psf, count, clip=False)

    def ours(count):
        return tvrestore.deblur(stack, psf, spacing=VOXEL, max_iter=count, device=options.device)

    def scored(restore, count):
        start = time.perf_counter()
        image = restore(count)
        seconds = time.perf_counter() - start
        score = float(peak_signal_noise_ratio(truth, image, data_range=truth.max()))
        return {"solver": restore.__name__, "iterations": count, "dB": score, "s": seconds}

    best = scored(scikit_image, 1)
    for count in _COUNTS[1 : 4 if options.quick else None]:
        if (row := scored(scikit_image, count))["dB"] < best["dB"]:
            break
        best = row
    tries = (scored(ours, count) for count in itertools.chain(range(1, 10), _COUNTS[5:]))
    enough = next(row for row in tries if row["dB"] >= best["dB"])
    rows = [best, enough, scored(ours, 20 if options.quick else 500) | {"iterations": "all"}]
    return [row | {"over scikit-image": row["s"] / best["s"]} for row in rows]


def stack(options):
    """The whole command on large widefield stacks, beside 50 steps of Richardson-Lucy in torch."""
    rows = []
    for depth, repeats in [(8, 1)] if options.quick else [(40, 2), (64, 8)]:
        _, unit, psf = _stack((depth, 32, 32) if options.quick else (depth, 128, 128))
        pixels = np.tile(unit.astype(np.uint16) + 100, (1, repeats, repeats))
        with tempfile.TemporaryDirectory(dir=options.out) as folder:
            tifffile.imwrite(path := Path(folder, "input.tif"), pixels, metadata={"axes": "ZYX"})
            flags = (
                "--psf",
                SPEC,
                "--spacing",
                ",".join(map(str, VOXEL)),
                "--device",
                options.device,
            )
            seconds, peak = measured("-m", "tvrestore", "deblur", path, *flags, "-q")
        # It gets the margin that we take, of half a kernel, or its light would wrap round.
        margins = [
            (0, fast_size(n + k // 2) - n) for n, k in zip(pixels.shape, psf.shape, strict=True)
        ]
        seen = torch.from_numpy(np.pad(pixels, margins, "symmetric").astype("f4")).to(
            options.device
        )
        steps = functools.partial(
            lucy, seen[None, None], Blur(torch.from_numpy(psf), seen.shape).to(seen.device)
        )
        with reused_buffers():  # Each step costs the same, so a few are timed.
            theirs = 10 * timed(functools.partial(steps, 5), functools.partial(steps, 1))[1]
        figures = {"s": seconds, "peak MiB": peak, "over Richardson-Lucy": seconds / theirs}
        rows.append({"stack": " x ".join(map(str, pixels.shape))} | figures)
    return rows
