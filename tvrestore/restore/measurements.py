"""One window of an instrument's data, posed as `model.instrument` has it, and the way back."""

from collections.abc import Callable

import torch
from torch import Tensor

from tvrestore.imaging import stars
from tvrestore.model import reweighting
from tvrestore.model.canvas import Canvas
from tvrestore.model.instrument import InstrumentModel, Light
from tvrestore.model.objective import Observation
from tvrestore.model.reweighting import Solved, Watch
from tvrestore.model.schedules import STAGED
from tvrestore.operators.neighbourhoods import gaussian, least_within, most_within
from tvrestore.optim.blocks import per_row
from tvrestore.restore.plan import Plan
from tvrestore.restore.windows import Window, by_channel

# Shares of the light that the blur moves: for a PSF that was given or measured, and for each
# unit of an estimate's own `psf_error`.
_PSF_ERROR, _ESTIMATE_ERROR = 0.01, 0.1


class MeasuredWindow:
    """The model is in units of each channel's usual noise."""

    def __init__(self, window: Window, plan: Plan) -> None:
        assert plan.sensor and plan.photometry and plan.decided.resolution
        self.window, self.plan, self.resolution = window, plan, plan.decided.resolution
        values, sensor, photometry = window.values, plan.sensor, plan.photometry
        self.unit = unit = by_channel(photometry.usual_noise, values)
        background = by_channel(sensor.pedestal.clamp_min(0), values).expand_as(values)
        if plan.floor and window.floor is not None:
            surface = plan.floor.level(values, window.place, plan.image_shape[1:])
            background = torch.where(plan.floor.is_there(values), surface, background)

        def variance(level: Tensor) -> Tensor:
            if window.precision is not None:  # The file's own variances have the shot noise.
                return torch.ones_like(level)
            return sensor.variance(level * unit) / unit**2

        # Light from beyond half a kernel is faint, so the two ends of the margin may share it.
        sides = plan.blur.sides[0]
        canvas = Canvas.around(
            values.shape[2:], [n // 2 + 1 for n in sides] if len(sides) == 3 else sides
        )
        seen = Observation(
            values / unit,
            plan.blur.for_solver(canvas, window.place, values),
            observed=window.observed,
            saturated=window.saturated,
            precision=None if window.precision is None else window.precision.to(values),
        )
        extended, points, places = seen.image - background / unit, None, None
        if self.resolution.has_points:
            known = variance(seen.image) / (1 if seen.precision is None else seen.precision)
            with torch.no_grad():
                found = stars.find(extended, known, window.saturated, self.resolution.before)
            places, points, extended = found
        errors = [_PSF_ERROR + _ESTIMATE_ERROR * one.level for one in plan.blur.errors]
        self.model = InstrumentModel(
            seen,
            variance,
            background / unit,
            is_fixed=plan.floor is None or plan.floor.leeway is None or window.floor is None,
            places=places,
            slack=stars.slack_for(self.resolution.before),
            strength=per_row(plan.weight * photometry.strength, values)
            * (1 if window.weight_map is None else canvas.extend(window.weight_map)),
            kernel_norm=by_channel(photometry.kernel_norm, values),
            psf_error=per_row(values.new_tensor(errors or [_PSF_ERROR]), values),
            slopes=plan.formulation.slopes,
        )
        self._guess = extended, points

    def solved(self, watch: Watch | None, look: Callable[[int, Light], bool] | None) -> Solved:
        effort, model, shape = self.plan.decided.effort, self.model, self.window.values.shape
        if not (schedule := STAGED[effort.schedule]).coarse_counts:
            return reweighting.solve(model, model.start(*self._guess), effort, watch, look)
        kernels = self.plan.blur.typical_kernels(shape, self.window.values)
        start = list(reweighting.from_coarser(model, kernels, schedule))
        # They are popped, so that the solve holds the only references and can let go of them.
        return reweighting.solve(model, start.pop(0), effort, watch, look, start.pop())

    def values(self, light: Light) -> Tensor:
        """The restored frame, with its background, and its points at the plan's resolution."""
        inside, resolution = (..., *self.model.canvas.frame), self.resolution
        image, sigma = light.extended[inside], resolution.after * stars.SIGMAS_PER_FWHM
        if light.points is not None:
            # Points that were not found are spikes on the extended part, and get the same width.
            under = most_within(least_within(image, 1), 1)
            image = gaussian(under, sigma / 2) + gaussian(image - under, sigma)
            image = image + stars.drawn(light.points[inside], resolution.before, resolution.after)
        elif sigma:
            # Without a part for points, the resolution is the whole object's.
            image = gaussian(image, [sigma * slope for slope in self.model.slopes])
        image = (image + light.background) * self.unit
        # A background that gave way to a PSF's excess of haze would show as a moat.
        for low in (self.window.floor, self.plan.low):
            image = (
                image
                if low is None
                else image.maximum(low if low.ndim > 1 else per_row(low, image))
            )
        return image
