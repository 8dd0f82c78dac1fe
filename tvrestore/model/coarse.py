"""An instrument's volume on a grid that is coarser across the frame, and the way back.

Haze is the slowest thing to settle, and it is smooth. So most iterations can be spent on a grid
that has a quarter or a sixteenth of the voxels.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from tvrestore.model.canvas import Canvas
from tvrestore.model.forward import ForwardModel
from tvrestore.model.instrument import InstrumentModel, Light
from tvrestore.model.objective import Observation
from tvrestore.operators.scaling import block_means, reduced_kernels


def coarser(model: InstrumentModel, kernels: Tensor, step: int) -> InstrumentModel:
    """Each voxel stands for `step` squared of the model's, in the data and in the prior alike."""
    seen, (depth, *across) = model.seen, model.canvas.shape
    image = reduced(seen.image, step)
    seams = model.canvas.seams[0], *(seam // step for seam in model.canvas.seams[1:])
    canvas = Canvas(image.shape[2:], (depth, *(n // step for n in across)), seams)

    def share(of: Tensor | None) -> Tensor | None:
        return None if of is None else reduced(of.to(image), step)

    observed, saturated = share(seen.observed), share(seen.saturated)
    seen = Observation(
        image,
        ForwardModel.of_kernel(reduced_kernels(kernels, step), canvas),
        observed=None if observed is None else observed > 0.5,
        saturated=None if saturated is None else saturated > 0,
        precision=share(seen.precision),
    )
    return replace(
        model,
        seen=seen,
        background=reduced(model.background, step),
        strength=reduced(model.strength, step),
        slopes=(model.slopes[0], *(slope / step for slope in model.slopes[1:])),
    )


def reduced(values: Tensor, step: int) -> Tensor:
    """Block means. The last rows and columns are repeated to fill their blocks."""
    margins = [0, -values.shape[-1] % step, 0, -values.shape[-2] % step, 0, 0]
    return block_means(pad(values, margins, "replicate") if any(margins) else values, step)


def doubled(canvas: Tensor) -> Tensor:
    """Linear interpolation of a periodic canvas, to twice the rows and columns."""
    for axis in (-1, -2):
        halves = [torch.lerp(canvas, canvas.roll(way, axis), 0.25) for way in (1, -1)]
        canvas = torch.stack(halves, axis).flatten(axis - 1, axis)
    return canvas


def refined(light: Light, coarse: InstrumentModel, fine: InstrumentModel) -> Light:
    """From one grid to the next, which is twice as fine."""
    sunk = coarse.canvas.extend(light.background - coarse.background)
    background = fine.background + doubled(sunk)[..., *fine.canvas.frame]
    return Light(doubled(light.extended), None, background)
