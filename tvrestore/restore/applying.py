"""`apply`: carry out a plan on one tile. It reads no setting, and decides nothing."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from tvrestore.imaging import units
from tvrestore.model import memory, reweighting
from tvrestore.model.history import Recorder
from tvrestore.model.instrument import Light
from tvrestore.model.solving import run
from tvrestore.optim import Solution
from tvrestore.optim.blocks import per_row, squared_distance, squared_norm
from tvrestore.restore.batches import pick
from tvrestore.restore.convergence import Convergence, over_images
from tvrestore.restore.luma import LumaWindow
from tvrestore.restore.measurements import MeasuredWindow
from tvrestore.restore.pieces import Piece
from tvrestore.restore.plan import Plan
from tvrestore.restore.tally import Tally, tally_of
from tvrestore.restore.tiling import Region, Tile
from tvrestore.restore.windows import PosedWindow, Window
from tvrestore.runtime.heap import reused_buffers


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
    if plan.decided.untouched:
        return _unchanged(plan, piece.crop(tile.inner).pixels, recording)
    count, device = len(piece.pixels), piece.pixels.device
    at_once = memory.images_at_once(plan.canvas_bytes(piece.pixels.shape[2:]), device)
    at_once = at_once if plan.is_divisible else count
    solved: list[Restored] = []
    done = 0
    with reused_buffers():
        while done < count:
            rows = range(done, min(done + at_once, count))
            try:
                wanted = recording and recording.part(rows)
                solved.append(solve(piece.rows(rows), tile, plan.rows(rows), wanted))
                done = rows.stop
            except RuntimeError as error:
                if not memory.is_out_of_memory(error) or not plan.is_divisible:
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
        curves = {"squared_error": _error(values, recording.reference)[None]}
    return Restored(
        units.converted(pixels, plan.dtype).clone(), Convergence.idle(plan.weight.detach(), curves)
    )


def _window(piece: Piece, tile: Tile, plan: Plan) -> tuple[Window, Tensor | None, Tensor | None]:
    """What is to be solved; and where it is visible, and has defects."""
    visible = piece.mask() if plan.decided.has_holes else None
    values = Piece(piece.pixels, visible).filled() / per_row(plan.scale, piece.pixels)
    values, defects = plan.defects.repair(values) if plan.defects else (values, None)
    if plan.formulation.boundary == "periodic":
        values = _wrapping_smoothly(values, tile)
    observed, floor = visible, _floor(values, tile, plan)
    # A periodic solve would lose its two-transform iteration, so there the repair has to do.
    if defects is not None and plan.formulation.boundary != "periodic":
        observed = ~defects if visible is None else visible & ~defects
    window = Window(
        values, tile.window, observed, _saturated(values, plan), floor, precision=piece.precision
    )
    if plan.decided.inside:
        window = window.within(plan.decided.inside)
    return window, visible, defects


def residual(plan: Plan, tile: Tile, piece: Piece) -> Tensor:
    """What the solution for a window leaves unexplained, on the scale of its data term."""
    return _found(_window(piece, tile, plan)[0], tile, plan, None).residual()


def solve(piece: Piece, tile: Tile, plan: Plan, recording: Recording | None) -> Restored:
    """`apply`, for as many images as fit in memory at once."""
    window, visible, defects = _window(piece, tile, plan)
    found = _found(window, tile, plan, recording)
    tally = _tally(
        plan, tile, found.input, found.unclipped, window.floor, visible, defects, found.kept
    )
    restored = found.values[..., *tile.inner]
    pixels = _in_own_units(restored, Piece(piece.pixels, visible).crop(tile.inner), plan)
    return Restored(pixels, Convergence(found.iterations, found.stop_reasons, found.curves, tally))


class _Found(NamedTuple):
    """For a whole window, on the [0, 1] scale."""

    input: Tensor  # of what was solved, which may be the luma alone
    unclipped: Tensor
    values: Tensor
    kept: Tensor | None  # how much of the input stays
    residual: Callable[[], Tensor]
    iterations: Tensor
    stop_reasons: Tensor
    curves: dict[str, Tensor] | None


def _found(window: Window, tile: Tile, plan: Plan, recording: Recording | None) -> _Found:
    method = _by_instrument_model if plan.decided.resolution else _by_plain_model
    return method(window, tile, plan, recording)


def _by_instrument_model(
    window: Window, tile: Tile, plan: Plan, recording: Recording | None
) -> _Found:
    solving = MeasuredWindow(window, plan)

    def error(light: Light) -> dict[str, Tensor]:
        if recording is None or recording.reference is None:
            return {}
        image = solving.values(light)[..., *tile.inner].detach()
        return {"squared_error": _error(image, recording.reference)}

    watch = reweighting.Watch(tile.inner, error) if recording else None
    solved = reweighting.solve(solving.model, solving.start, plan.decided.effort, watch)
    image, left = (
        solving.values(solved.light),
        functools.partial(solving.model.residual, solved.light),
    )
    return _Found(window.values, image, image, None, left, *solved[1:])


def _by_plain_model(window: Window, tile: Tile, plan: Plan, recording: Recording | None) -> _Found:
    solving, recorder, solution, light = _solved(window, tile, plan, recording)
    if (unexplained := solving.unexplained(light)) is not None:
        window = window.without(unexplained)
        solving, recorder, solution, light = _solved(window, tile, plan, recording)
    image = solving.unclipped(solving.textured(light))
    values, history = solving.guarded(image), recorder.curves(solution) if recorder else None
    if history and recording and recording.reference is not None and plan.decided.texture:
        # The last row is the result's own, and so comes after the second stage.
        errors = history["squared_error"]
        count = torch.arange(1, len(errors) + 1, device=errors.device)[:, None]
        final = _error(values[..., *tile.inner].detach(), recording.reference)
        history["squared_error"] = torch.where(count == solution.iterations, final, errors)
    ending = solution.iterations, solving.stop_reasons(solution), history
    left = functools.partial(solving.posed.objective.observations[0].residual, light)
    return _Found(solving.window.values, image, values, solving.kept, left, *ending)


def _solved(
    window: Window, tile: Tile, plan: Plan, recording: Recording | None
) -> tuple[PosedWindow, Recorder | None, Solution, Tensor]:
    colour = plan.decided.colour
    solving = LumaWindow(window, plan, colour) if colour else PosedWindow(window, plan)
    recorder = _recorder(solving, tile, recording.reference) if recording else None
    solution = run(solving.posed, plan.decided.effort, recorder)
    return solving, recorder, solution, solving.posed.image(solution.x)


def _recorder(solving: PosedWindow, tile: Tile, reference: Tensor | None) -> Recorder:
    is_whole = reference is None or reference.is_meta or bool(reference.sum().isfinite())

    def error(light: Tensor) -> Tensor:
        assert reference is not None
        image = solving.guarded(solving.unclipped(light))[..., *tile.inner]
        return squared_distance(image, reference, True) if is_whole else _error(image, reference)

    part = None if tile.core == tile.window else tile.inner
    return Recorder(solving.posed, part, None if reference is None else error)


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


def _error(image: Tensor, reference: Tensor) -> Tensor:
    """The sum of squares for each image, where neither is missing."""
    return squared_norm((image - reference).nan_to_num_(0, 0, 0), batched=True)


def _tally(plan: Plan, tile: Tile, before: Tensor, after: Tensor, *maps: Tensor | None) -> Tensor:
    least = max(units.value_range(plan.dtype)[0] - 0.5, -1e30) / plan.scale.detach()
    ends = None if plan.top is None else (per_row(least, before), per_row(plan.top, before))
    floor, visible, defects, kept = (None if one is None else one[..., *tile.inner] for one in maps)
    tally = tally_of(
        before[..., *tile.inner],
        after[..., *tile.inner],
        ends,
        floor,
        visible,
        defects,
        kept,
        plan.decided.resolution is not None,
    )
    # A luma speaks for all three channels, except of their defects.
    tally[:, : Tally._fields.index("defects")] *= plan.image_shape[0] // after.shape[1]
    return tally


def _floor(values: Tensor, tile: Tile, plan: Plan) -> Tensor | None:
    if plan.floor is None or not (reach := plan.decided.floor_reach):
        return None
    return plan.floor.under(values, tile.window, plan.image_shape[1:], reach)


def _saturated(values: Tensor, plan: Plan) -> Tensor | None:
    if plan.saturation is None:
        return None
    saturated = values >= per_row(plan.saturation, values)
    # Compiled code is for one kind of problem, so all tiles pose that kind.
    is_kept = values.is_meta or plan.decided.highlight_reach or plan.decided.effort.compile
    return saturated if is_kept or saturated.any() else None
