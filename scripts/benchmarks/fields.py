"""A known blur that changes across the frame, against the widest of its kernels alone."""

import time

import numpy as np
import torch
from simulation import trail

import tvrestore
from benchmarks.commands import spread
from benchmarks.problem import NOISE, Case
from benchmarks.solvers import wait_for
from tvrestore.operators import VaryingBlur
from tvrestore.psf.specs import from_spec
from tvrestore.restore.blurs.frames import FAINT, stacked, used_sides

# The kernel at a node, from its place in -1 to 1.
_KERNELS = {
    "a trail that shrinks": lambda y, x, _: trail(12 - 2.5 * y - 0.5 * x, 0),
    "a roll": lambda y, x, _: from_spec(
        f"motion:{2 + 9 * np.hypot(y, x)},{np.degrees(np.arctan2(x, y)) % 180}"
    ),
    "soft corners": lambda y, x, _: from_spec(f"gaussian:{1 + (y * y + x * x) / 2}"),
    "a slanted subject": lambda y, x, _: from_spec(f"disk:{4 - 2.5 * y}"),
    "unrelated trails": lambda y, x, node: trail(12 - 2.5 * y - 0.5 * x, node),
}


def _solved(psf, seen, repeats):
    """The least seconds, and the iterations."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = tvrestore.Restorer(psf)(seen)
        wait_for(result.image)
        seconds.append(time.perf_counter() - start)
    return min(seconds), int(result.iterations)


def field(options):
    """Each stops by itself, on a noisy picture that it blurred."""
    side, nodes, repeats = (64, 2, 1) if options.quick else (512, 6, 5)
    places = [(y, x) for y in np.linspace(-1, 1, nodes) for x in np.linspace(-1, 1, nodes)]
    rows = []
    for case in (Case(side), Case(side, 3))[: 1 if options.quick else None]:
        sharp = torch.tensor(case.sharp()[None], dtype=torch.float32)
        noise = NOISE * torch.randn(sharp.shape, generator=torch.Generator().manual_seed(0))
        for name, kernel_at in _KERNELS.items():
            kernels = [torch.from_numpy(kernel_at(*place, n)) for n, place in enumerate(places)]
            kernels = stacked(kernels).to(sharp)
            widest = kernels[np.max(used_sides(kernels, FAINT), 1).argmax(), 0]
            varying = VaryingBlur(kernels[:, 0].unflatten(0, (nodes, nodes)), (side, side))
            alike = VaryingBlur(widest[None, None], (side, side))
            (seconds, count), (one_seconds, one_count) = (
                _solved(psf, (blur(sharp) + noise).to(options.device), repeats)
                for psf, blur in ((varying, varying), (widest, alike))
            )
            figures = {"iterations": count, "of one kernel": one_count, "s": seconds}
            rows.append(
                {"case": str(case), "field": name} | figures | {"ratio": seconds / one_seconds}
            )
    return [*rows, {"case": "median and range"} | spread(rows, "ratio")]
