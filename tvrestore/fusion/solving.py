"""One tile of a burst: a data term for each shot, and the priors and stages of `deblur`."""

from typing import NamedTuple

import torch
from torch import Tensor

from tvrestore.fusion import ghosts
from tvrestore.fusion.planning import Fusion, luma_of
from tvrestore.imaging import chroma, units
from tvrestore.imaging.jpeg import LUMA
from tvrestore.model.canvas import Canvas
from tvrestore.model.forward import ForwardModel
from tvrestore.model.history import Recorder
from tvrestore.model.objective import Objective, Observation
from tvrestore.model.posing import Posed
from tvrestore.model.schedules import SCHEDULES
from tvrestore.model.solving import run, stop_reasons
from tvrestore.model.texture import METHODS, Texture
from tvrestore.operators.regions import Region
from tvrestore.operators.scaling import BlockGrid, reduced_kernels
from tvrestore.optim.blocks import squared_distance
from tvrestore.restore.applying import Recording
from tvrestore.restore.convergence import Convergence, Restored
from tvrestore.restore.tally import tally_of
from tvrestore.restore.tiling import Tile


class View(NamedTuple):
    """One shot within a window."""

    light: Tensor
    seen: Tensor
    clipped: Tensor

    def luma(self) -> "View":
        return View(luma_of(self.light), self.seen, luma_of(self.clipped.float()) > 0.5)

    def reduced(self, step: int) -> "View":
        grid = BlockGrid.over(self.light, step)
        light, seen, clipped = (grid.means(one.float()) for one in self)
        return View(light, seen > 0.99, clipped > 0.3)


def solve(
    fusion: Fusion, tile: Tile, device: torch.device, recording: Recording | None
) -> Restored:
    """The tile's core, in the base's units and on `device`."""
    step, curve, base = fusion.colour_step, fusion.curve, fusion.shots[0]
    # The colour's blocks are counted from the picture's corner, so that all tiles share them.
    tile = Tile(tile.core, tuple(slice(s.start - s.start % step, s.stop) for s in tile.window))
    views = []
    for shot in fusion.shots:
        values, seen, own = shot.view(tile.window, device)
        views.append(View(curve.to_light(values), seen, own >= fusion.white))
    blurs = _blurs(fusion, tile.window, views[0].light, 1)
    views[1:] = [
        _without_ghosts(views[0], view, blurs[0], blur)
        for view, blur in zip(views[1:], blurs[1:], strict=True)
    ]
    before = curve.to_values(views[0].light)[..., *tile.inner]
    reference = recording.reference if recording else None
    reference = None if reference is None else reference.to(before)
    if fusion.fields:
        image, convergence = _restored(fusion, tile, views, blurs, reference, recording is not None)
    else:
        total = torch.stack([view.light * view.seen for view in views]).sum(0)
        count = torch.stack([view.seen for view in views]).sum(0)
        image = (total / count.clamp_min(1))[..., *tile.inner]
        errors = (
            {}
            if reference is None
            else {"squared_error": squared_distance(image, reference, True)[None]}
        )
        convergence = Convergence.idle(image.new_zeros(1), errors if recording else None)
    top = min(fusion.high, units.value_range(fusion.dtype)[1] / base.scale)
    ends = image.new_full((), fusion.low - 0.5 / base.scale), image.new_full((), top)
    tally = tally_of(before, image, ends, None, None, None, None, counts_light=False)
    pixels = units.to_dtype(image.clamp(fusion.low, top) * base.scale, fusion.dtype)
    original = base.opened.read(tile.core).to(device)
    if len(views) == 1 and not fusion.fields:
        pixels = units.converted(original.pixels, fusion.dtype)
    elif original.visible is not None:
        pixels = units.choose(
            original.mask(), pixels, units.converted(original.pixels, fusion.dtype)
        )
    return Restored(
        pixels,
        Convergence(convergence.iterations, convergence.stop_reasons, convergence.curves, tally),
    )


def _blurs(fusion: Fusion, window: Region, like: Tensor, step: int) -> list[ForwardModel]:
    """On a grid that is `step` times coarser."""
    fields = [
        field.to(like) for field in fusion.fields or [torch.ones(1, 1, 1, 1)] * len(fusion.shots)
    ]
    fields = [reduced_kernels(field, step) if step > 1 else field for field in fields]
    frame = [-(-n // step) for n in fusion.shots[0].frame]
    window = tuple(slice(span.start // step, -(-span.stop // step)) for span in window)
    sides = [max(field.shape[axis] for field in fields) for axis in (-2, -1)]
    canvas = Canvas.around([span.stop - span.start for span in window], sides)
    return [ForwardModel.of_field(f[None, None], frame, window, canvas) for f in fields]


def _without_ghosts(base: View, view: View, base_blur: ForwardModel, blur: ForwardModel) -> View:
    canvas = blur.canvas
    first = blur.block.blurred(canvas.extend(luma_of(base.light)))
    second = base_blur.block.blurred(canvas.extend(luma_of(view.light)))
    reach = min(whole - seen for whole, seen in zip(canvas.shape, canvas.frame_shape, strict=True))
    # Where the base saw nothing, nothing can be said to have moved.
    still = ghosts.is_still(first, second, view.seen & base.seen, reach) | ~base.seen
    return view._replace(seen=view.seen & still)


def _restored(
    fusion: Fusion,
    tile: Tile,
    views: list[View],
    blurs: list[ForwardModel],
    reference: Tensor | None,
    is_recorded: bool,
) -> tuple[Tensor, Convergence]:
    """The values of the core, not yet cut to their range."""
    step, curve, colours, weight = fusion.colour_step, fusion.curve, None, fusion.weight
    if step > 1:
        small = [view.reduced(step) for view in views]
        posed = _posed(
            fusion, small, _blurs(fusion, tile.window, small[0].light, step), weight / step**0.5
        )
        colours = posed.image(run(posed, fusion.effort).x)[..., *posed.canvas.frame]
        views, weight = [view.luma() for view in views], weight / 3**0.5
    posed = _posed(fusion, views, blurs, weight)

    def values_of(light: Tensor) -> Tensor:
        image = curve.to_values(light[..., *posed.canvas.frame])
        if colours is not None:
            own = curve.to_values(colours) - curve.to_values(chroma.luma_of(colours))
            grid = BlockGrid.over(image, step)
            image = chroma.enlarged(own, grid.means(image), image, grid)
        return image[..., *tile.inner]

    def error(light: Tensor) -> Tensor:
        return squared_distance(values_of(light).clamp(fusion.low, fusion.high), reference, True)

    recorder = (
        Recorder(posed, tile.inner, None if reference is None else error) if is_recorded else None
    )
    solution = run(posed, fusion.effort, recorder)
    light, curves = posed.image(solution.x), recorder.curves(solution) if recorder else None
    if fusion.texture:
        luma = light.new_tensor(LUMA)[:, None, None] if light.shape[1] == 3 else None
        stage = Texture(posed.objective, METHODS[fusion.texture], tile.window, luma, True)
        light = posed.within_bounds(stage.restored(light))
    if curves and reference is not None:  # The last row is the result's own.
        curves["squared_error"][-1] = error(light)
    reasons = stop_reasons(solution, fusion.effort)
    return values_of(light), Convergence(solution.iterations, reasons, curves, light.new_zeros(0))


def _posed(fusion: Fusion, views: list[View], blurs: list[ForwardModel], weight: float) -> Posed:
    light, curve = views[0].light, fusion.curve
    by_curve = (
        light.new_ones(1, 1, 1, 1) if curve.is_straight else curve.precision(curve.to_values(light))
    )
    observations = tuple(
        Observation(
            view.light,
            blur,
            observed=view.seen,
            saturated=view.clipped,
            precision=(share * by_curve).expand_as(light),
            usual_precision=light.new_full((1,), share * fusion.precision),
        )
        for view, blur, share in zip(views, blurs, fusion.shares, strict=True)
    )
    weights, contrast, low = (
        light.new_full((1,), n) for n in (weight, fusion.contrast, fusion.low)
    )
    objective = Objective(observations, fusion.priors, weights, contrast, low=low)
    return Posed(objective, SCHEDULES[fusion.effort.schedule])
