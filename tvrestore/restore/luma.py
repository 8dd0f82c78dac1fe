"""A large photograph, restored as its luma in full and its colour at a fraction of its size.

Colour carries little fine detail: a camera interpolates most of it, and JPEG halves it again.
"""

from dataclasses import replace

import torch
from torch import Tensor

from tvrestore.imaging import chroma
from tvrestore.model.solving import run, stop_reasons
from tvrestore.operators.scaling import BlockGrid
from tvrestore.optim import Solution
from tvrestore.restore.plan import Colour, Plan
from tvrestore.restore.windows import PosedWindow, Window


class LumaWindow(PosedWindow):
    """What it poses is the luma. The colour is solved at once, and joins it in `guarded`."""

    def __init__(self, window: Window, plan: Plan, colour: Colour) -> None:
        curve, grid = plan.decided.curve, BlockGrid(window.place, colour.step)
        light, saturated = curve.to_light(window.values), window.saturated
        clipped = None if saturated is None else saturated.to(light.dtype)
        reduced = grid.means(light)
        self._values, self._grid = window.values, grid
        small = Window(
            curve.to_values(reduced),
            grid.place,
            saturated=None if clipped is None else grid.means(clipped) > 0.3,
            light=reduced,
        )
        if window.unexplained is not None:
            small = small.without(grid.means(window.unexplained).ceil())
        self._colours, self._colour_stop = _restored(small, _for_colour(plan, colour))
        light = chroma.luma_of(light)
        luma = Window(
            curve.to_values(light),
            window.place,
            saturated=None if clipped is None else chroma.luma_of(clipped) > 0.5,
            light=light,
        )
        luma = luma if window.unexplained is None else luma.without(window.unexplained)
        plan = plan.amended(lambda decided: replace(decided, chroma_reach=0))
        super().__init__(luma, replace(plan, weight=plan.weight * 3**-0.5))

    def stop_reasons(self, solution: Solution) -> Tensor:
        return torch.maximum(super().stop_reasons(solution), self._colour_stop)

    def guarded(self, image: Tensor) -> Tensor:
        curve, luma = self.plan.decided.curve, super().guarded(image)
        own = curve.to_values(chroma.luma_of(curve.to_light(self._colours)))
        guide = self._grid.means(luma)
        coloured = chroma.enlarged(self._colours - own, guide, luma, self._grid)
        coloured = coloured.clamp_min(0).minimum(luma.clamp_min(1))
        return coloured if self.faded is None else torch.lerp(coloured, self._values, self.faded)


def _restored(window: Window, plan: Plan) -> tuple[Tensor, Tensor]:
    """The restored values, and why their solve stopped."""
    solving, effort = PosedWindow(window, plan), plan.decided.effort
    solution = run(solving.posed, effort)
    image = solving.guarded(solving.unclipped(solving.posed.image(solution.x)))
    return image, stop_reasons(solution, effort)


def _for_colour(plan: Plan, colour: Colour) -> Plan:
    """The same plan on a grid that is `colour.step` times coarser."""
    step, blur = colour.step, plan.blur.reduced(colour.step)
    plan = plan.amended(
        lambda decided: replace(
            decided,
            chroma_reach=decided.chroma_reach // step,
            highlight_reach=decided.highlight_reach and (decided.highlight_reach - 2) // step + 2,
            effort=colour.effort,
            texture=None,
        )
    )
    return replace(plan, blur=blur, weight=plan.weight * step**-0.5)
