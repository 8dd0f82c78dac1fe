"""One sheet with the input, the result, the PSF and the convergence curves."""

import math
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from tvrestore.cli.messages import printable
from tvrestore.kernels.stored import FIELD_AXES

_MOST_NODES = 12  # that are drawn, each way
_CURVES = {
    "objective": "objective",
    "feasibility": "feasibility residual",
    "kkt": "KKT residual",
    "step": "step size",
    "psnr": "PSNR (dB)",
}


def draw_sheet(
    title: str,
    before: np.ndarray,
    after: np.ndarray,
    kernel: np.ndarray,
    history: dict[str, np.ndarray],
    path: Path,
    suffix: str,
) -> None:
    """Pictures are `(C, H, W)`."""
    figure = Figure(figsize=(14, 8), layout="constrained")
    figure.suptitle(printable(title), parse_math=False, usetex=False)
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(2.2, 1)).flat
    psf, psf_name = _picture_of(kernel)
    low, high = (
        (0, 255)
        if before.dtype == np.uint8
        else (float(before.min()), float(max(before.max(), after.max())))
    )
    shown = [((p.astype(float) - low) / ((high - low) or 1)).clip(0, 1) for p in (before, after)]
    pictures = [np.moveaxis(p, 0, -1) if len(p) == 3 else p.mean(0) for p in shown]
    names = ("input", "result", psf_name)
    panels = top.subplots(1, 3, width_ratios=(5, 5, 4 if kernel.ndim == FIELD_AXES else 2))
    for axes, picture, name in zip(panels, [*pictures, psf], names, strict=True):
        axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
        axes.set(title=name, xticks=[], yticks=[])

    for axes, (name, curve) in zip(bottom.subplots(1, len(history)), history.items(), strict=True):
        axes.plot(np.arange(1, len(curve) + 1), curve)
        axes.set(title=_CURVES[name], xlabel="iteration")
        if name != "psnr" and (curve > 0).all() and curve.max() > 10 * curve.min():
            axes.set_yscale("log")
        axes.grid(alpha=0.3)
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", message=".*(Glyph|does not support)"
        )  # for a name in another script
        figure.savefig(path, format=suffix[1:].lower(), dpi=110)


def _picture_of(psf: np.ndarray) -> tuple[np.ndarray, str]:
    """The first kernel, the middle plane of a 3-D one, or a field's kernels where they belong."""
    first = psf[0, 0] if psf.ndim > 3 else psf
    size = f"{first.shape[-1]} x {first.shape[-2]}"
    if psf.ndim != FIELD_AXES:
        plane = first[len(first) // 2] if first.ndim == 3 else first
        return plane / (plane.max() or 1), f"PSF, {size}"
    step = max(max(first.shape[:2]) / _MOST_NODES, 1)
    rows, columns = (
        np.linspace(0, n - 1, math.ceil(n / step)).round().astype(int) for n in first.shape[:2]
    )
    grid = first[np.ix_(rows, columns)]
    grid = grid / grid.max((2, 3), keepdims=True)
    grid = np.pad(grid, [(0, 0), (0, 0), (0, 1), (0, 1)], constant_values=0.25)
    return np.block(
        [list(row) for row in grid]
    ), f"PSF, {first.shape[1]} x {first.shape[0]} kernels of {size}"
