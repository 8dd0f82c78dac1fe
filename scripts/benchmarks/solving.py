"""Time to an objective gap of 1e-3, and the cost of the default model and of estimation.

Each solver lives in a process of its own, for its memory's sake. They are timed in turn, round
after round, so that a busy spell on the machine falls on all of them alike.
"""

import contextlib
import functools
import importlib.util
import multiprocessing
import os
import resource
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
from make_assets import shake
from matplotlib.figure import Figure
from scipy import ndimage
from skimage import data

from benchmarks.problem import PSF, WEIGHT, Case, objective
from benchmarks.solvers import OURS, PEERS, SOLVERS, Ours, wait_for

GAP, MOST_ITERATIONS = 1e-3, 400
PATIENCE_SECONDS = 10  # A peer that has run this long on a case sits out the later rounds.
_TURN_SECONDS = 0.4  # A shorter solve is repeated, and its median taken.
# Every library keeps its freed buffers, as tvrestore's command does, and by the same means.
_ALLOCATOR = {
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(2**31 - 1),
    "TVRESTORE_REUSE_BUFFERS": "0",
}
_held = {}  # what a solver's process keeps between calls


class _Reached(Exception):
    pass


def _tune(name, case, device, optimum):
    """The steps that reach the gap soonest, and the gap at each iteration."""
    observed, best = case.observed(), (None, [None] * (MOST_ITERATIONS + 1))
    for steps in SOLVERS[name].steps:
        gaps = []

        def seen(image, gaps=gaps):
            gaps.append(objective(image, observed) / optimum - 1)
            if gaps[-1] <= GAP:
                raise _Reached

        try:
            SOLVERS[name](observed, device, *steps).run(len(best[1]) - 1, seen)
        except _Reached:
            best = steps, gaps
    if best[0] is None:
        raise RuntimeError(f"{name} did not reach the gap on {case}")
    return best


def _peak_bytes(device):
    if "cuda" in device and "torch" in sys.modules:
        return sys.modules["torch"].cuda.max_memory_allocated(device)
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would count the parent's peak as well.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _prepare(name, case, device, steps, count):
    """Warm up. Returns the seconds of the first call, and the memory that the case adds."""
    small, start = Case(64, case.channels, min(case.batch, 2)), time.perf_counter()
    SOLVERS[name](small.observed(), device, *steps).run(count)
    first, before = time.perf_counter() - start, _peak_bytes(device)
    _held["solver"] = SOLVERS[name](case.observed(), device, *steps)
    _held["small"] = case == case.unit
    _held["solver"].run(count if name in OURS else 10)
    return first, _peak_bytes(device) - before


def _time(count):
    # Threads that have slept may wake on one core, and take a moment to spread out.
    awake = time.perf_counter() + 0.2
    while _held["small"] and time.perf_counter() < awake:
        _held["solver"].run(3)
    times = []
    while sum(times) < _TURN_SECONDS:
        start = time.perf_counter()
        image = _held["solver"].run(count)
        times.append(time.perf_counter() - start)
    _held.setdefault("image", image)
    return statistics.median(times)


def _gap(case, optimum):
    return objective(_held["image"], case.observed()) / optimum - 1


def _process():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


@functools.cache
def _optimum(case, device):
    return objective(Ours(case.observed(), device).run(1000), case.observed())


@functools.cache
def _tuned(name, case, device):
    with _process() as process:
        return process.submit(_tune, name, case, device, _optimum(case, device)).result()


def _race(case, names, device):
    with contextlib.ExitStack() as stack:
        processes = {name: stack.enter_context(_process()) for name in [*names, "FFTs alone"]}
        rows, jobs = {}, []
        for name, process in processes.items():
            steps, gaps = _tuned(name if name in PEERS else "tvrestore eager", case.unit, device)
            count = len(gaps)
            first, memory = process.submit(_prepare, name, case, device, steps, count).result()
            rows[name] = {
                "case": str(case),
                "solver": name,
                "steps": steps or "",
                "iterations": count,
            }
            if name in names:
                rows[name] |= {"peak MiB": round(memory / 2**20), "first call s": first}
            jobs.append((name, count))
        times = {job: [] for job in jobs}
        for _ in range(3 if case != case.unit else 11):
            for name, count in jobs:
                if name in PEERS and sum(times[name, count]) > PATIENCE_SECONDS:
                    continue
                times[name, count].append(processes[name].submit(_time, count).result())
        optimum = _optimum(case.unit, device) * case.batch * (case.side // case.unit.side) ** 2
        for name in names:
            rows[name]["gap"] = processes[name].submit(_gap, case, optimum).result()
    for (name, _), seconds in times.items():
        rows[name]["ms"] = round(1000 * statistics.median(seconds), 1)
    peer = min((rows[name]["ms"] for name in names if name in PEERS), default=None)
    for name, row in rows.items():
        if name in OURS:
            row["over its FFTs"] = row["ms"] / rows["FFTs alone"]["ms"]
            row |= {"speed-up": peer / row["ms"]} if peer else {}
    return list(rows.values())


def peers(options):
    others = [Case(512, picture=name) for name in ("moon", "brick")]
    cases = [Case(64)] if options.quick else [Case(512), *others, Case(512, 3)]
    names = [name for name in OURS if not (options.quick and "compiled" in name)]
    names += [name for name in PEERS if importlib.util.find_spec(name)]
    if not set(PEERS) <= set(names):
        print("some peers are missing; the extra tvrestore[benchmark] has them", file=sys.stderr)
    with tempfile.TemporaryDirectory() as cache:
        cold = {"TORCHINDUCTOR_CACHE_DIR": cache, "XDG_CACHE_HOME": cache}
        with mock.patch.dict(os.environ, _ALLOCATOR | cold):
            results = {case: _race(case, names, options.device) for case in cases}

    shown = cases[0] if options.quick else Case(512)
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    for row in results[shown][:-1]:
        name = row["solver"]
        gaps = _tuned(name if name in PEERS else "tvrestore eager", shown, options.device)[1]
        axes.plot(
            [row["ms"] * k / row["iterations"] for k in range(1, len(gaps) + 1)], gaps, label=name
        )
    axes.set(
        xlabel="milliseconds",
        ylabel="relative objective gap",
        yscale="log",
        title=f"{shown} x {shown}",
    )
    axes.legend()
    figure.savefig(options.out / "gap_against_time.png", dpi=110)
    return [row for rows in results.values() for row in rows]


def model(options):
    """Both models as a user calls them, each stopping by itself."""
    import torch

    import tvrestore

    rows = []
    for case in [Case(64)] if options.quick else [Case(512), Case(2048)]:
        observed = torch.from_numpy(case.observed()).to(options.device)
        for compiled in (False,) if options.quick else (False, True):
            periodic = tvrestore.Restorer(PSF, WEIGHT, "tv", boundary="periodic", compile=compiled)
            times = {periodic: [], tvrestore.Restorer(PSF, compile=compiled): []}
            for _ in range(10 if case == case.unit else 4):
                for restorer, seconds in times.items():
                    start = time.perf_counter()
                    wait_for(restorer(observed).image)
                    seconds.append(time.perf_counter() - start)
            plain, default = (1000 * statistics.median(seconds[1:]) for seconds in times.values())
            figures = {
                "periodic TV ms": round(plain),
                "default ms": round(default),
                "ratio": default / plain,
            }
            rows.append({"case": str(case), "compiled": compiled} | figures)
    return rows


def blind(options):
    """The estimate alone, on a photograph with simulated shake, repeated to each size."""
    import tvrestore

    unit = ndimage.convolve(np.moveaxis(data.astronaut(), -1, 0), shake()[None], mode="wrap")
    rows = []
    for side in (64,) if options.quick else (255, 1000, 5000):
        image = np.tile(unit, (1, side // 512 + 1, side // 512 + 1))[:, :side, :side]
        start = time.perf_counter()
        (estimate,) = tvrestore.estimate_psf(image)
        rows.append({"side": side, "s": time.perf_counter() - start, "found": estimate.description})
    return rows
