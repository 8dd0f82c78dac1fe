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
from tvrestore.restoring.planning import Plan
from tvrestore.restoring.survey import FAR, Piece
from tvrestore.restoring.tiling import Region, Tile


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
        error = units.to_working(pixels) / per_row(plan.scale, pixels) - recording.reference
        curves = {"squared_error": total(error.detach() ** 2, batched=True)[None]}
    return Restored(pixels.clone(), Convergence.idle(plan.weight.detach(), curves))


def solve(piece: Piece, tile: Tile, plan: Plan, recording: Recording | None) -> Restored:
    """`apply`, for as many images as fit in memory at once."""
    values, treatment = piece.filled() / per_row(plan.scale, piece.pixels), plan.treatment
    saturated, lamps = _saturated(values, plan), None
    if saturated is not None and plan.blur.trust and values.ndim == 4:
        lamps = Lamps(values.detach(), saturated, plan.blur.spans[0] // 2 + 2, treatment.glare)
    seen = _observation(values, piece.visible, saturated, lamps, plan)
    canvas = plan.model.canvas(values.shape[2:], plan.blur.sides[0])
    blur = plan.blur.for_solver(canvas, tile.window, seen.image)
    posed, sharp = Posed(seen, blur, plan.weight, plan.model), plan.blur.in_focus(tile.window)

    def picture(light: Tensor) -> Tensor:
        image = treatment.curve.to_values(light[..., *canvas.frame])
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
            row["squared_error"] = total((picture(light) - recording.reference) ** 2, batched=True)
        return row

    solution = run(posed, plan.effort, record if recording else None)
    image = picture(posed.image(solution.x))
    image = units.to_dtype(image * per_row(plan.scale, image), piece.pixels.dtype)
    original, visible = piece.crop(tile.inner)
    if visible is not None:
        image = units.choose(visible, image, original)
    history = solution.history if recording else None
    return Restored(
        image.contiguous(), Convergence(solution.iterations, solution.converged, history)
    )


def _saturated(values: Tensor, plan: Plan) -> Tensor | None:
    if plan.saturation is None:
        return None
    saturated = values >= per_row(plan.saturation, values)
    return saturated if values.is_meta or plan.treatment.glare or saturated.any() else None


def _observation(
    image: Tensor, visible: Tensor | None, saturated: Tensor | None, lamps: Lamps | None, plan: Plan
) -> Observation:
    # A highlight was brighter than white before it was blurred. Holding it down would ring.
    low, high = plan.low, plan.high if plan.saturation is None else None
    curve, precision = plan.treatment.curve, lamps.precision if lamps else None
    if not curve.is_straight:
        if plan.blur.trust:
            precision = curve.precision(image) * (1 if precision is None else precision)
        image = curve.to_light(image)
        low, high = (e if e is None else curve.to_light(e.clamp_max(FAR**0.4)) for e in (low, high))
    noise = plan.model.noise
    return Observation(
        image=image.clamp_min(0) if noise == "poisson" else image,
        contrast=plan.contrast,
        low=low,
        high=high,
        observed=visible,
        saturated=saturated,
        guess=units.without_outliers(image) if noise == "impulse" else None,
        precision=precision,
    )
