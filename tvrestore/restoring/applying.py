"""`apply`: restore one tile by a plan."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from tvrestore.model import memory
from tvrestore.model.fidelity import Observation
from tvrestore.model.posing import Posed
from tvrestore.model.solving import run
from tvrestore.optim import State
from tvrestore.optim.blocks import per_row, total
from tvrestore.restoring import chroma, units
from tvrestore.restoring.batches import pick
from tvrestore.restoring.convergence import Convergence, over_images
from tvrestore.restoring.highlights import Lamps
from tvrestore.restoring.pieces import Piece
from tvrestore.restoring.planning import Plan
from tvrestore.restoring.tally import tally_of
from tvrestore.restoring.tiling import Region, Tile
from tvrestore.restoring.units import FAR


@dataclass(frozen=True)
class Recording:
    """Asks for the history. With a `reference`, on the [0, 1] scale, that has PSNR too."""

    reference: Tensor | None = None

    def part(self, rows: Sequence[int], region: Region = ()) -> "Recording":
        return (
            self if self.reference is None else Recording(pick(self.reference, rows)[..., *region])
        )


class Restored(NamedTuple):
    pixels: Tensor
    convergence: Convergence


def apply(plan: Plan, tile: Tile, piece: Piece, recording: Recording | None = None) -> Restored:
    """From the `piece` in a tile's window to its restored core, for one of a plan's groups."""
    if plan.treatment.untouched:
        return _unchanged(plan, piece.crop(tile.inner).pixels, recording)
    (count, channels, *frame), device = piece.pixels.shape, piece.pixels.device
    canvas = math.prod(n + k for n, k in zip(frame, plan.blur.sides[0], strict=True))
    at_once = memory.images_at_once(canvas * channels * plan.scale.element_size(), device)
    at_once = at_once if plan.blur.is_divisible else count
    solved: list[Restored] = []
    done = 0
    with memory.reused_buffers():
        while done < count:
            rows = range(done, min(done + at_once, count))
            try:
                wanted = recording and recording.part(rows)
                solved.append(solve(piece.rows(rows), tile, plan.rows(rows), wanted))
                done = rows.stop
            except RuntimeError as error:
                if not memory.is_out_of_memory(error) or not plan.blur.is_divisible:
                    raise
                if len(rows) == 1:
                    advice = f"out of memory on {device}; choose a smaller tile"
                    raise MemoryError(advice) from error
                at_once = len(rows) // 2
    if len(solved) == 1:
        return solved[0]
    pixels, convergences = zip(*solved, strict=True)
    return Restored(torch.cat(pixels), over_images(convergences))


def _unchanged(plan: Plan, pixels: Tensor, recording: Recording | None) -> Restored:
    curves: dict[str, Tensor] | None = None if recording is None else {}
    if recording is not None and recording.reference is not None:
        values = (units.to_working(pixels) / per_row(plan.scale, pixels)).detach()
        curves = {"squared_error": total(_errors(values, recording.reference), batched=True)[None]}
    return Restored(
        units.converted(pixels, plan.dtype).clone(), Convergence.idle(plan.weight.detach(), curves)
    )


def solve(piece: Piece, tile: Tile, plan: Plan, recording: Recording | None) -> Restored:
    """`apply`, for as many images as fit in memory at once."""
    treatment, visible = plan.treatment, piece.mask() if plan.treatment.has_holes else None
    values = Piece(piece.pixels, visible).filled() / per_row(plan.scale, piece.pixels)
    values, defects = plan.screen.repair(values) if plan.screen else (values, None)
    if plan.model.boundary == "periodic":
        values = _wrapping_smoothly(values, tile)
    observed, floor = visible, _floor(values, tile, plan)
    # A periodic solve would lose its two-transform iteration, so there the repair has to do.
    if defects is not None and plan.model.boundary != "periodic":
        observed = ~defects if visible is None else visible & ~defects
    saturated, lamps = _saturated(values, plan), None
    if saturated is not None and plan.blur.trust and values.ndim == 4:
        lamps = Lamps(values.detach(), saturated, plan.blur.spans[0] // 2 + 2, treatment.glare)
    seen = _observation(values, observed, saturated, lamps, floor, plan)
    canvas = plan.model.canvas(values.shape[2:], plan.blur.sides[0])
    blur = plan.blur.for_solver(canvas, tile.window, seen.image)
    posed, sharp = Posed(seen, blur, plan.weight, plan.model), plan.blur.in_focus(tile.window)

    def unclipped(light: Tensor) -> Tensor:
        image = treatment.curve.to_values(light[..., *canvas.frame])
        return image if plan.sensor is None else image + _by_channel(plan.sensor.pedestal, image)

    def picture(image: Tensor) -> Tensor:
        if plan.saturation is not None and plan.high is not None:
            image = torch.minimum(image, per_row(plan.high, image))
        if treatment.chroma_reach:
            image = chroma.guided_by_luma(image, treatment.chroma_reach)
        image = lamps.without_halos(image) if lamps else image
        return (image if sharp is None else torch.lerp(image, values, sharp))[..., *tile.inner]

    def record(state: State) -> dict[str, Tensor]:
        light = posed.image(state.x)
        terms = posed.objective_terms(light)
        counted = terms if tile.core == tile.window else terms[..., *tile.inner]
        row = {"objective": total(counted, batched=True)}
        if recording is not None and recording.reference is not None:
            row["squared_error"] = total(
                _errors(picture(unclipped(light)), recording.reference), batched=True
            )
        return row

    solution = run(posed, plan.effort, record if recording else None)
    image = unclipped(posed.image(solution.x))
    tally = _tally(plan, tile, values, image, floor, visible, defects)
    pixels = _in_own_units(picture(image), Piece(piece.pixels, visible).crop(tile.inner), plan)
    history = solution.history if recording else None
    return Restored(pixels, Convergence(solution.iterations, solution.converged, history, tally))


def _wrapping_smoothly(values: Tensor, tile: Tile) -> Tensor:
    """A window that was cut from a periodic image has a jump between its ends, which would ring."""
    for axis, inner in enumerate(tile.inner, start=2):
        if width := inner.start // 4:
            places = torch.arange(values.shape[axis], device=values.device).to(values.dtype)
            way = (places.minimum(places.flip(0)) / width).clamp_max(1)
            way = (way * way * (3 - 2 * way)).reshape(-1, *[1] * (values.ndim - 1 - axis))
            middle = (values.narrow(axis, 0, 1) + values.narrow(axis, -1, 1)) / 2
            values = torch.lerp(middle, values, way)
    return values


def _in_own_units(image: Tensor, original: Piece, plan: Plan) -> Tensor:
    """With what was missing as it was, and nothing else that reads as missing."""
    pixels = units.to_dtype(image * per_row(plan.scale, image), plan.dtype)
    if plan.nodata is not None:
        pixels = units.apart_from(pixels, plan.nodata)
    if original.visible is not None:
        pixels = units.choose(
            original.visible, pixels, units.converted(original.pixels, plan.dtype)
        )
    return pixels.contiguous()


def _errors(image: Tensor, reference: Tensor) -> Tensor:
    """Squared, and 0 where either is missing."""
    return ((image - reference) ** 2).nan_to_num(0, 0)


def _tally(plan: Plan, tile: Tile, before: Tensor, after: Tensor, *maps: Tensor | None) -> Tensor:
    least = max(units.value_range(plan.dtype)[0] - 0.5, -1e30) / plan.scale.detach()
    ends = per_row(least, before), per_row(plan.top, before)
    floor, visible, defects = (None if one is None else one[..., *tile.inner] for one in maps)
    return tally_of(
        before[..., *tile.inner], after[..., *tile.inner], ends, floor, visible, defects
    )


def _floor(values: Tensor, tile: Tile, plan: Plan) -> Tensor | None:
    if plan.floor is None or not plan.treatment.has_floor:
        return None
    # It looks past the skirt of a point, and no further than a tile's overlap.
    reach = min(plan.blur.spans[0], 24) // 2 + 8
    return plan.floor.under(values, tile.window, plan.image_shape[1:], reach)


def _saturated(values: Tensor, plan: Plan) -> Tensor | None:
    if plan.saturation is None:
        return None
    saturated = values >= per_row(plan.saturation, values)
    return saturated if values.is_meta or plan.treatment.glare or saturated.any() else None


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


def _observation(
    image: Tensor,
    visible: Tensor | None,
    saturated: Tensor | None,
    lamps: Lamps | None,
    floor: Tensor | None,
    plan: Plan,
) -> Observation:
    # A highlight was brighter than white before it was blurred. Holding it down would ring.
    low, high = plan.low, plan.high if plan.saturation is None else None
    if floor is not None:
        low = floor if low is None else floor.maximum(per_row(low, floor))
        low = low if high is None else low.minimum(per_row(high, floor))
    curve, precision = plan.treatment.curve, lamps.precision if lamps else None
    is_weighed = plan.model.noise == "gaussian" and plan.model.boundary == "unknown"
    if plan.floor and floor is not None and is_weighed:
        precision = plan.floor.precision(image - floor) * (1 if precision is None else precision)
    if not curve.is_straight:
        if plan.blur.trust:
            precision = curve.precision(image) * (1 if precision is None else precision)
        image = curve.to_light(image)
        low, high = (e if e is None else curve.to_light(e.clamp_max(FAR**0.4)) for e in (low, high))
    noise = plan.model.noise
    if plan.sensor is not None:
        image, low, high = _above_pedestal(image, low, high, plan.sensor.pedestal)
    return Observation(
        image=image.clamp_min(0) if noise == "poisson" else image,
        contrast=plan.contrast,
        low=low,
        high=high,
        observed=visible,
        saturated=saturated,
        guess=units.without_outliers(image) if noise == "impulse" else None,
        precision=precision,
        has_floor=floor is not None,
    )
