"""The values in one window, posed for the solver, and the way back from its solution to values."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tvrestore.imaging import chroma, units
from tvrestore.imaging.highlights import Lamps
from tvrestore.imaging.units import FAR
from tvrestore.model.fidelity import Observation
from tvrestore.model.posing import Posed
from tvrestore.optim.blocks import per_row
from tvrestore.restore.planning import Plan
from tvrestore.restore.tiling import Region


@dataclass(frozen=True)
class Window:
    """A batch on the [0, 1] scale, with nothing missing. The maps are like it."""

    values: Tensor
    place: Region
    observed: Tensor | None = None
    saturated: Tensor | None = None
    floor: Tensor | None = None
    light: Tensor | None = None  # the values with their tone curve undone, if that is at hand
    precision: Tensor | None = None  # from the file's own variances


class PosedWindow:
    def __init__(self, window: Window, plan: Plan) -> None:
        self.window, self.plan, self.lamps = window, plan, None
        values, blur = window.values, plan.blur
        if window.saturated is not None and blur.trust and values.ndim == 4:
            reach = blur.spans[0] // 2 + 2
            self.lamps = Lamps(values.detach(), window.saturated, reach, plan.treatment.glare)
        seen = _observation(window, self.lamps, plan)
        model = plan.posing()
        canvas = model.canvas(values.shape[2:], blur.sides[0])
        forward = blur.for_solver(canvas, window.place, seen.image)
        self.posed = Posed(seen, forward, plan.weight, model)
        self._sharp = blur.in_focus(window.place)

    def unclipped(self, light: Tensor) -> Tensor:
        """The values of a canvas from `Posed.image`."""
        image = self.plan.treatment.curve.to_values(light[..., *self.posed.canvas.frame])
        sensor = self.plan.sensor
        return image if sensor is None else image + _by_channel(sensor.pedestal, image)

    def guarded(self, image: Tensor) -> Tensor:
        """Those values within their range, and with the guards for a photograph."""
        plan = self.plan
        if plan.saturation is not None and plan.high is not None:
            image = torch.minimum(image, per_row(plan.high, image))
        if plan.treatment.chroma_reach:
            image = chroma.guided_by_luma(image, plan.treatment.chroma_reach)
        image = self.lamps.without_halos(image) if self.lamps else image
        return image if self._sharp is None else torch.lerp(image, self.window.values, self._sharp)


def _by_channel(values: Tensor, like: Tensor) -> Tensor:
    return values.reshape(*values.shape, *[1] * (like.ndim - values.ndim))


def _above_pedestal(
    image: Tensor, low: Tensor | None, high: Tensor | None, pedestal: Tensor
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    pedestal = _by_channel(pedestal, image)
    low, high = (None if end is None else _by_channel(end, image) - pedestal for end in (low, high))
    # No count is negative. Values that are counts already keep the bound that they were given.
    return (
        image - pedestal,
        low if low is None else low.where(pedestal == 0, low.clamp_min(0)),
        high,
    )


def _observation(window: Window, lamps: Lamps | None, plan: Plan) -> Observation:
    image, floor = window.values, window.floor
    # A highlight was brighter than white before it was blurred. Holding it down would ring.
    low, high = plan.low, plan.high if plan.saturation is None else None
    if floor is not None:
        low = floor if low is None else floor.maximum(per_row(low, floor))
        low = low if high is None else low.minimum(per_row(high, floor))
    curve, precision = plan.treatment.curve, lamps.precision if lamps else None
    is_weighed = plan.model.noise == "gaussian" and plan.model.boundary == "unknown"
    if window.precision is not None and plan.model.noise == "gaussian":
        precision = window.precision.to(image) * (1 if precision is None else precision)
    elif plan.floor and floor is not None and is_weighed:
        precision = plan.floor.precision(image - floor) * (1 if precision is None else precision)
    if not curve.is_straight:
        if plan.blur.trust:
            precision = curve.precision(image) * (1 if precision is None else precision)
        image = curve.to_light(image) if window.light is None else window.light
        low, high = (e if e is None else curve.to_light(e.clamp_max(FAR**0.4)) for e in (low, high))
    noise = plan.model.noise
    if plan.sensor is not None:
        image, low, high = _above_pedestal(image, low, high, plan.sensor.pedestal)
    return Observation(
        image=image.clamp_min(0) if noise == "poisson" else image,
        contrast=plan.contrast,
        low=low,
        high=high,
        observed=window.observed,
        saturated=window.saturated,
        guess=units.without_outliers(image) if noise == "impulse" else None,
        precision=precision,
        usual_precision=plan.precision,
        has_floor=floor is not None,
    )
