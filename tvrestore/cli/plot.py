"""One sheet with the input, the result, its residual, the PSF and the convergence curves."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from tvrestore.cli.messages import printable
from tvrestore.files.publishing import created
from tvrestore.psf.drawing import picture_of
from tvrestore.psf.stored import FIELD_AXES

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
    residual: np.ndarray | None = None,
) -> None:
    """Pictures are `(C, H, W)`."""
    figure = Figure(figsize=(14, 8), layout="constrained")
    figure.suptitle(printable(title), parse_math=False, usetex=False)
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=(2.2, 1)).flat
    psf, psf_name = picture_of(kernel)
    low, high = (
        (0, 255)
        if before.dtype == np.uint8
        else (float(before.min()), float(max(before.max(), after.max())))
    )
    shown = [((p.astype(float) - low) / ((high - low) or 1)).clip(0, 1) for p in (before, after)]
    pictures = [np.moveaxis(p, 0, -1) if len(p) == 3 else p.mean(0) for p in shown]
    names, widths = ["input", "result"], [5, 5]
    if residual is not None:
        reach = float(np.quantile(abs(residual), 0.995)) or 1
        pictures.append(0.5 + residual / (2 * reach))
        names, widths = [*names, f"residual in the middle, ±{reach:.2g}"], [*widths, 4]
    names.append(psf_name)
    panels = top.subplots(
        1, len(names), width_ratios=[*widths, 4 if kernel.ndim == FIELD_AXES else 2]
    )
    for axes, picture, name in zip(panels, [*pictures, psf], names, strict=True):
        axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
        axes.set(title=name, xticks=[], yticks=[])

    for axes, (name, curve) in zip(bottom.subplots(1, len(history)), history.items(), strict=True):
        axes.plot(np.arange(1, len(curve) + 1), curve)
        axes.set(title=_CURVES[name], xlabel="iteration")
        if name != "psnr" and (curve > 0).all() and curve.max() > 10 * curve.min():
            axes.set_yscale("log")
        axes.grid(alpha=0.3)
    with warnings.catch_warnings(), created(path) as file:
        warnings.filterwarnings(
            "ignore", message=".*(Glyph|does not support)"
        )  # for a name in another script
        figure.savefig(file, format=suffix[1:].lower(), dpi=110)
