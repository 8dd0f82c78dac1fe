"""A microscope's stack: the race with Richardson-Lucy, and the memory that a large one takes."""

import itertools
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from simulation import filaments, imaged
from skimage.metrics import peak_signal_noise_ratio
from skimage.restoration import richardson_lucy

import tvrestore
from benchmarks.commands import measured
from tvrestore.psf.optics import Optics

SPEC, VOXEL, PHOTONS = "widefield:1.4,520,1.515", (0.25, 0.1, 0.1), 3000
_COUNTS = (1, 2, 3, 5, 8, 12, 20, 30, 50, 80, 130, 200)


def _stack(shape):
    truth, psf = filaments(shape, 25), Optics.from_spec(SPEC).completed().psf(VOXEL, shape)
    return PHOTONS * truth, imaged(truth, psf, PHOTONS), psf.astype(np.float32)


def volume(options):
    """scikit-image runs to its best count, which only the truth can tell, and we to its score."""
    truth, stack, psf = _stack((12, 32, 32) if options.quick else (32, 128, 128))

    def lucy(count):
        return richardson_lucy(stack, psf, count, clip=False)

    def ours(count):
        return tvrestore.deblur(stack, psf, spacing=VOXEL, max_iter=count, device=options.device)

    def timed(restore, count):
        start = time.perf_counter()
        image = restore(count)
        seconds = time.perf_counter() - start
        score = float(peak_signal_noise_ratio(truth, image, data_range=truth.max()))
        return {"solver": restore.__name__, "iterations": count, "dB": score, "s": seconds}

    best = timed(lucy, 1)
    for count in _COUNTS[1 : 4 if options.quick else None]:
        if (row := timed(lucy, count))["dB"] < best["dB"]:
            break
        best = row
    tries = (timed(ours, count) for count in itertools.chain(range(1, 10), _COUNTS[5:]))
    enough = next(row for row in tries if row["dB"] >= best["dB"])
    rows = [best, enough, timed(ours, 20 if options.quick else 500) | {"iterations": "all"}]
    return [row | {"over scikit-image": row["s"] / best["s"]} for row in rows]


def stack(options):
    """One iteration reaches the peak."""
    unit = _stack((8, 32, 32) if options.quick else (64, 128, 128))[1].astype(np.uint16)
    pixels = unit if options.quick else np.tile(unit, (1, 8, 8))
    with tempfile.TemporaryDirectory(dir=options.out) as folder:
        tifffile.imwrite(path := Path(folder, "input.tif"), pixels, metadata={"axes": "ZYX"})
        flags = ("--psf", SPEC, "--spacing", ",".join(map(str, VOXEL)), "--max-iter", 1, "-q")
        seconds, peak = measured("-m", "tvrestore", "deblur", path, *flags)
    return [{"stack": " x ".join(map(str, pixels.shape)), "s": seconds, "peak MiB": peak}]
