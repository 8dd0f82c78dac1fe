"""A large photograph, restored as its luma in full and its colour at a fraction of its size.

Colour carries little fine detail: a camera interpolates most of it, and JPEG halves it again.
"""

import dataclasses

from torch import Tensor
from torch.nn.functional import pad

from tvrestore.imaging import chroma
from tvrestore.model.solving import Effort, run
from tvrestore.operators.scaling import block_means
from tvrestore.restore import scheduling as shortcuts
from tvrestore.restore.planning import Plan
from tvrestore.restore.windows import PosedWindow, Window

_FIELD_ITERATIONS = 15  # A field has no Wiener solution to start from.
_PLAIN_WEIGHT = 2.0  # makes up for the second-order term


class LumaWindow(PosedWindow):
    """What it poses is the luma. The colour is solved at once, and joins it in `guarded`."""

    def __init__(self, window: Window, plan: Plan) -> None:
        curve, step = plan.treatment.curve, plan.treatment.colour_step
        light, saturated = curve.to_light(window.values), window.saturated
        clipped = None if saturated is None else saturated.to(light.dtype)
        # Blocks are counted from the picture's corner, so that all tiles have the same ones.
        self._offsets = [span.start % step for span in window.place]
        reduced = self._reduced(light, step)
        small = Window(
            curve.to_values(reduced),
            tuple(slice(span.start // step, -(-span.stop // step)) for span in window.place),
            saturated=None if clipped is None else self._reduced(clipped, step) > 0.3,
            light=reduced,
        )
        self._colours = _restored(small, _for_colour(plan))
        light = chroma.luma_of(light)
        luma = Window(
            curve.to_values(light),
            window.place,
            saturated=None if clipped is None else chroma.luma_of(clipped) > 0.5,
            light=light,
        )
        super().__init__(luma, _changed(plan, 3**-0.5, chroma_reach=0))

    def _reduced(self, planes: Tensor, step: int) -> Tensor:
        (top, left), (height, width) = self._offsets, planes.shape[2:]
        margins = [left, -(left + width) % step, top, -(top + height) % step]
        return block_means(pad(planes, margins, "replicate") if any(margins) else planes, step)

    def guarded(self, image: Tensor) -> Tensor:
        curve, step = self.plan.treatment.curve, self.plan.treatment.colour_step
        luma = super().guarded(image)
        own = curve.to_values(chroma.luma_of(curve.to_light(self._colours)))
        guide = self._reduced(luma, step)
        coloured = chroma.enlarged(self._colours - own, guide, luma, step, self._offsets)
        return coloured.clamp_min(0).minimum(luma.clamp_min(1))


def _restored(window: Window, plan: Plan) -> Tensor:
    solving = PosedWindow(window, plan)
    light = solving.posed.image(run(solving.posed, plan.effort).x)
    return solving.guarded(solving.unclipped(light))


def _for_colour(plan: Plan) -> Plan:
    step = plan.treatment.colour_step
    small = _changed(plan, step**-0.5, chroma_reach=plan.treatment.chroma_reach // step)
    effort = Effort("auto", _FIELD_ITERATIONS, 0.0)
    if not plan.blur.varies and plan.posing().is_roomy:
        effort = shortcuts.for_colour(plan.blur.spans[0])
        # So few iterations leave plain TV no steps to show. After a wide blur it does as well.
        if plan.model.regularizer == "tv2" and step > 2:
            model = dataclasses.replace(plan.model, regularizer="tv")
            small = dataclasses.replace(small, model=model, weight=small.weight * _PLAIN_WEIGHT)
    return dataclasses.replace(small, blur=plan.blur.reduced(step), effort=effort)


def _changed(plan: Plan, weight_factor: float, chroma_reach: int) -> Plan:
    treatments = tuple(dataclasses.replace(t, chroma_reach=chroma_reach) for t in plan.treatments)
    return dataclasses.replace(plan, weight=plan.weight * weight_factor, treatments=treatments)
