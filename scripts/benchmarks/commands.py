"""The whole command: its start-up, very large images, and many small files."""

import importlib.util
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
from PIL import Image

from benchmarks.problem import Case

# A child starts with its parent's peak memory, so a small go-between does the measuring.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measured(*arguments):
    """Seconds, and peak MiB of the largest process."""
    start = time.perf_counter()
    command = [sys.executable, "-c", _MEASURE, sys.executable, *map(str, arguments)]
    peak = int(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    return time.perf_counter() - start, round(peak / (2**20 if sys.platform == "darwin" else 2**10))


def spread(rows, *columns):
    """The median of each column, with its range."""
    columns = {name: [row[name] for row in rows] for name in columns}
    return {
        k: f"{statistics.median(v):.3g} ({min(v):.3g} to {max(v):.3g})" for k, v in columns.items()
    }


def _deblur(options, *arguments):
    common = ("--psf", "gaussian:2", "--device", options.device, "--quiet", "--overwrite")
    return measured("-m", "tvrestore", "deblur", *arguments, *common)


def _picture(case):
    return (np.moveaxis(case.observed()[0], 0, -1).squeeze().clip(0, 1) * 255).round().astype("u1")


def command(options):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for case in [Case(64)] if options.quick else [Case(512), Case(512, 3)]:
            path = Path(folder, "input.png")
            Image.fromarray(_picture(case)).save(path)
            rounds = [
                (measured("-c", "import os, torch; os._exit(0)")[0], _deblur(options, path)[0])
                for _ in range(1 if options.quick else 7)
            ]
            bare, whole = map(statistics.median, zip(*rounds, strict=True))
            rows.append(
                {
                    "case": str(case),
                    "import torch s": bare,
                    "command s": whole,
                    "more s": whole - bare,
                }
            )
    return rows


def large(options):
    """RGB TIFFs at one iteration each, which reaches the peak, and the smaller to the end."""
    unit, rows = _picture(Case(512, 3)), []
    few = ("--max-iter", 1, "--tol", 0)
    runs = [(0.3, few)] if options.quick else [(24, few), (240, few), (24, ())]
    for megapixels, flags in runs:
        height = round((megapixels * 1e6 * 2 / 3) ** 0.5)
        width = height * 3 // 2
        with tempfile.TemporaryDirectory(dir=options.out) as folder:
            path = Path(folder, "input.tif")
            pixels = tifffile.memmap(path, shape=(height, width, 3), dtype="u1", photometric="rgb")
            band = np.tile(unit, (1, width // 512 + 1, 1))[:, :width]
            for top in range(0, height, 512):
                pixels[top : top + 512] = band[: height - top]
            del pixels
            seconds, peak = _deblur(options, path, *flags)
        figures = {
            "s": round(seconds, 1),
            "s per megapixel": seconds / megapixels,
            "peak MiB": peak,
        }
        rows.append({"megapixels": megapixels, "iterations": 1 if flags else "all"} | figures)
    return rows


def files(options):
    count, picture, rows = 8 if options.quick else 1000, _picture(Case(512)), []
    corners = np.random.default_rng(0).integers(512 - 128, size=(count, 2))
    has_dask = importlib.util.find_spec("distributed") and not options.quick
    with tempfile.TemporaryDirectory() as folder:
        for index, (top, left) in enumerate(corners):
            Image.fromarray(picture[top : top + 128, left : left + 128]).save(
                f"{folder}/{index}.png"
            )
        runs = {n: [] for n in ((0, min(os.cpu_count() or 1, 8)) if has_dask else (0,))}
        for _ in range(1 if options.quick else 3):
            for workers, results in runs.items():
                flags = ("--workers", workers) if workers else ()
                results.append(_deblur(options, folder, "-o", Path(folder, "out"), *flags))
    for workers, results in runs.items():
        seconds, peak = statistics.median_low(results)
        figures = {"s": seconds, "files per s": count / seconds, "peak MiB": peak}
        rows.append({"files of 128 x 128": count, "workers": workers or "none"} | figures)
    return rows
