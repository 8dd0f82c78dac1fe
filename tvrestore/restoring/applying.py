"""Apply a recipe: to one tile of a batch, and to whole images by way of their tiles."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tvrestore.model import memory
from tvrestore.model.posing import Observation, Posed
from tvrestore.model.solving import run
from tvrestore.optim import State
from tvrestore.optim.blocks import per_row, total
from tvrestore.restoring import blurs, chroma, units
from tvrestore.restoring.course import Course, over_images, over_tiles
from tvrestore.restoring.highlights import Lamps
from tvrestore.restoring.recipe import Recipe, pick
from tvrestore.restoring.sampling import Sampling
from tvrestore.restoring.survey import FAR, Piece, Reader, Survey
from tvrestore.restoring.tiling import Region, Tile


@dataclass(frozen=True)
class Watch:
    """A wish for the history. With a `reference`, on the [0, 1] scale, it has PSNR too."""

    reference: Tensor | None = None

    def part(self, rows: Sequence[int], region: Region = ()) -> "Watch":
        return Watch(None if self.reference is None else pick(self.reference, rows)[..., *region])


def restore(piece: Piece, recipe: Recipe, watch: Watch | None = None) -> tuple[Tensor, Course]:
    """Restore a batch that is in memory."""
    images, courses, order = [], [], []
    for rows in recipe.groups():
        part, plan = _rows_of(piece, rows), recipe.rows(rows)
        tiles = plan.tiles(part.pixels.shape)
        read = functools.partial(crop, part)
        solved = (
            restore_tile(read, part.pixels.shape, tile, plan, watch and watch.part(rows, tile.core))
            for tile in tiles
        )
        if len(tiles) == 1:
            image, course = next(solved)
        else:
            image, tile_courses = torch.empty_like(part.pixels), []
            for tile, (core, course) in zip(tiles, solved, strict=True):
                image[..., *tile.core] = core
                tile_courses.append(course)
            course = over_tiles(tile_courses)
        images.append(image)
        courses.append(course)
        order += rows
    if len(images) == 1:
        return images[0], courses[0]
    places = sorted(range(len(order)), key=order.__getitem__)
    singles = [image for group in images for image in group]
    return torch.stack([singles[place] for place in places]), over_images(courses, places)


def crop(piece: Piece, region: Region) -> Piece:
    return Piece(*(None if t is None else t[..., *region] for t in piece))  # type: ignore[arg-type]


def survey_of(piece: Piece, sampling: Sampling | None) -> Survey:
    return Survey.of(functools.partial(crop, piece), piece.pixels.shape, sampling)


def restore_tile(
    read: Reader, shape: Sequence[int], tile: Tile, recipe: Recipe, watch: Watch | None = None
) -> tuple[Tensor, Course]:
    """The restored core of one tile, for images of `shape` that form one of the recipe's groups."""
    if recipe.untouched[0]:
        pixels = read(tile.core).pixels
        curves: dict[str, Tensor] | None = None if watch is None else {}
        if watch is not None and watch.reference is not None:
            error = units.to_working(pixels) / per_row(recipe.scale, pixels) - watch.reference
            curves = {"squared_error": total(error.detach() ** 2, batched=True)[None]}
        return pixels.clone(), Course.idle(recipe.weight.detach(), curves)
    piece = _read_wrapped(read, tile.window, shape[2:])
    count, device = len(piece.pixels), piece.pixels.device
    canvas = math.prod(n + k for n, k in zip(piece.pixels.shape[2:], recipe.sides[0], strict=True))
    at_once = memory.images_at_once(canvas * shape[1] * recipe.scale.element_size(), device)
    if blurs.is_operator(recipe.blur):
        at_once = count  # It may hold parameters for each image.
    solved: list[tuple[Tensor, Course]] = []
    done = 0
    with memory.reused_buffers():
        while done < count:
            rows = range(done, min(done + at_once, count))
            try:
                part = _rows_of(piece, rows)
                solved.append(_solve(part, tile, recipe.rows(rows), watch and watch.part(rows)))
                done = rows.stop
            except RuntimeError as error:
                if not memory.is_out_of_memory(error) or blurs.is_operator(recipe.blur):
                    raise
                if len(rows) == 1:
                    raise MemoryError(
                        f"out of memory on {device}; choose a smaller tile"
                    ) from error
                at_once = len(rows) // 2
    if len(solved) == 1:
        return solved[0]
    return torch.cat([image for image, _ in solved]), over_images([c for _, c in solved])


def _solve(piece: Piece, tile: Tile, recipe: Recipe, watch: Watch | None) -> tuple[Tensor, Course]:
    values = piece.filled() / per_row(recipe.scale, piece.pixels)
    saturated, lamps = _saturated(values, recipe), None
    if saturated is not None and recipe.estimated and values.ndim == 4:
        lamps = Lamps(values.detach(), saturated, recipe.spans[0] // 2 + 2, recipe.glare[0])
    posed = _pose(values, piece.visible, saturated, lamps, recipe)

    def picture(canvas: Tensor) -> Tensor:
        image = recipe.curves[0].to_values(canvas[..., *posed.canvas.frame])
        if recipe.saturation is not None and recipe.high is not None:
            image = torch.minimum(image, per_row(recipe.high, image))
        if recipe.chroma_reaches[0]:
            image = chroma.guided_by_luma(image, recipe.chroma_reaches[0])
        return (lamps.without_halos(image) if lamps else image)[..., *tile.inner]

    def record(state: State) -> dict[str, Tensor]:
        canvas = posed.image(state.x)
        terms = posed.objective_terms(canvas)
        counted = terms if tile.core == tile.window else terms[..., *tile.inner]
        row = {"objective": total(counted, batched=True)}
        if watch is not None and watch.reference is not None:
            row["squared_error"] = total((picture(canvas) - watch.reference) ** 2, batched=True)
        return row

    solution = run(posed, recipe.effort, record if watch else None)
    image = picture(posed.image(solution.x))
    image = units.to_dtype(image * per_row(recipe.scale, image), piece.pixels.dtype)
    if piece.visible is not None:
        original, visible = crop(piece, tile.inner)
        image = _choose(visible, image, original)  # type: ignore[arg-type]
    course = Course(solution.iterations, solution.converged, solution.history if watch else None)
    return image.contiguous(), course


def _saturated(values: Tensor, recipe: Recipe) -> Tensor | None:
    if recipe.saturation is None:
        return None
    saturated = values >= per_row(recipe.saturation, values)
    return saturated if values.is_meta or recipe.glare[0] or saturated.any() else None


def _pose(
    image: Tensor,
    visible: Tensor | None,
    saturated: Tensor | None,
    lamps: Lamps | None,
    recipe: Recipe,
) -> Posed:
    # A highlight was brighter than white before it was blurred. Holding it down would ring.
    low, high = recipe.low, recipe.high if recipe.saturation is None else None
    curve, precision = recipe.curves[0], lamps.precision if lamps else None
    if not curve.is_straight:
        if recipe.estimated:
            precision = curve.precision(image) * (1 if precision is None else precision)
        image = curve.to_light(image)
        low, high = (e if e is None else curve.to_light(e.clamp_max(FAR**0.4)) for e in (low, high))
    noise = recipe.model.noise
    seen = Observation(
        image=image.clamp_min(0) if noise == "poisson" else image,
        contrast=recipe.contrast,
        low=low,
        high=high,
        observed=visible,
        saturated=saturated,
        guess=units.without_outliers(image) if noise == "impulse" else None,
        precision=precision,
    )
    if blurs.is_operator(recipe.blur):
        blur = blurs.as_operator(recipe.blur, image)
    else:
        blur = blurs.reframed(recipe.blur, recipe.sides[0])
    return Posed(seen, blur, recipe.weight, recipe.model, recipe.spans[0])


def _choose(condition: Tensor, yes: Tensor, no: Tensor) -> Tensor:
    """`torch.where`, which the wide unsigned types lack."""
    signed = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}
    if yes.dtype not in signed:
        return torch.where(condition, yes, no)
    return torch.where(condition, yes.view(signed[yes.dtype]), no.view(signed[no.dtype])).view(
        yes.dtype
    )


def _rows_of(piece: Piece, rows: Sequence[int]) -> Piece:
    return Piece(
        pick(piece.pixels, rows), None if piece.visible is None else pick(piece.visible, rows)
    )


def _read_wrapped(read: Reader, window: Region, frame: Sequence[int]) -> Piece:
    """Read a window that may pass the edges of a periodic image."""
    for axis, (span, size) in enumerate(zip(window, frame, strict=True)):
        if span.start < 0 or span.stop > size:
            parts = []
            for origin in range(span.start // size * size, span.stop, size):
                inside = slice(max(span.start - origin, 0), min(span.stop - origin, size))
                parts.append(
                    _read_wrapped(read, (*window[:axis], inside, *window[axis + 1 :]), frame)
                )
            joined = (
                None if t[0] is None else torch.cat(t, axis + 2) for t in zip(*parts, strict=True)
            )
            return Piece(*joined)  # type: ignore[arg-type]
    return read(window)
