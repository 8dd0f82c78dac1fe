"""An image's tiles as tasks, and the one loop that has an executor run them."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from tvrestore.model import memory
from tvrestore.restore.applying import Recording, apply
from tvrestore.restore.convergence import Convergence, Restored, over_images, over_tiles
from tvrestore.restore.pieces import Piece, read_window
from tvrestore.restore.plan import Plan
from tvrestore.restore.tiling import Region, Tile
from tvrestore.runtime.heap import reused_buffers
from tvrestore.runtime.threads import in_threads
from tvrestore.runtime.tracing import is_opaque, is_transformed

Core = TypeVar("Core")
Task = Callable[[Tile], tuple[Core, Convergence]]
# Runs a task on each tile, here or elsewhere and in any order, and yields each with its result.
Executor = Callable[[Task[Core], Sequence[Tile]], Iterable[tuple[Tile, tuple[Core, Convergence]]]]


def in_this_process(plan: Plan, device: torch.device, images: int = 1) -> Executor:
    """The executor that uses this process's own cores."""
    return on_own_cores(
        lambda sides: images * plan.canvas_bytes(sides), device, plan.decided.effort.compile
    )


def on_own_cores(
    canvas_bytes: Callable[[Sequence[int]], int], device: torch.device, is_compiled: bool = False
) -> Executor:
    """The same for any task, from the size of its canvas for a window's sides."""

    def execute(
        task: Task[Core], tiles: Sequence[Tile]
    ) -> Iterable[tuple[Tile, tuple[Core, Convergence]]]:
        largest = max(canvas_bytes(tile.sides) for tile in tiles)
        count = memory.tiles_at_once(largest, device)
        # Autograd's state, and that of the compiler, belong to the calling thread.
        count = 1 if torch.is_grad_enabled() or is_compiled else min(count, len(tiles))
        with reused_buffers():
            yield from in_threads(task, tiles, count)

    return execute


def run_tiles(
    tiles: Sequence[Tile],
    task: Task[Core],
    execute: Executor[Core],
    put: Callable[[Region, Core], None],
) -> Convergence:
    """Hand each restored core to `put` as it comes, and add up how the tiles converged."""
    convergences = {}
    for tile, (core, convergence) in execute(task, tiles):
        put(tile.core, core)
        convergences[tuple(span.start for span in tile.core)] = convergence
    return over_tiles([convergences[corner] for corner in sorted(convergences)])


def restore(piece: Piece, plan: Plan, recording: Recording | None = None) -> Restored:
    """Restore a batch that is in memory."""
    groups = plan.groups()
    if len(groups) == 1:
        return _restore_group(piece, plan, recording)
    image, convergences = piece.pixels.new_empty(piece.pixels.shape, dtype=plan.dtype), []
    # Taking rows copies them, so a crowded device takes few at a time.
    is_crowded = not memory.has_room(piece.pixels.nbytes, image.device, canvases=4)
    parts = [[row] for rows in groups for row in rows] if is_crowded else groups
    for rows in parts:
        part = _restore_group(piece.rows(rows), plan.rows(rows), recording and recording.part(rows))
        for row, pixels in zip(rows, part.pixels, strict=True):
            image[row] = pixels
        convergences.append(part.convergence)
    order = [row for rows in parts for row in rows]
    return Restored(
        image, over_images(convergences, sorted(range(len(order)), key=order.__getitem__))
    )


def _restore_group(piece: Piece, plan: Plan, recording: Recording | None) -> Restored:
    def task(tile: Tile) -> Restored:
        window = read_window(piece.crop, tile.window, plan.image_shape[1:])
        rows = range(len(piece.pixels))
        return apply(plan, tile, window, recording and recording.part(rows, tile.core))

    tiles = plan.tiles()
    if len(tiles) == 1:
        return task(tiles[0])
    image = piece.pixels.new_empty(piece.pixels.shape, dtype=plan.dtype)
    execute = in_this_process(plan, image.device, len(image))
    if is_opaque(image) or is_transformed() or (recording and recording.callback):
        # Tracing belongs to the calling thread, and a callback expects to be called there.
        execute = _in_turn
    tracked = piece.pixels.requires_grad or plan.requires_grad
    with torch.set_grad_enabled(tracked and torch.is_grad_enabled()):
        return Restored(image, run_tiles(tiles, task, execute, functools.partial(_put, image)))


def _in_turn(
    task: Task[Core], tiles: Sequence[Tile]
) -> Iterable[tuple[Tile, tuple[Core, Convergence]]]:
    return ((tile, task(tile)) for tile in tiles)


def _put(image: Tensor, region: Region, core: Tensor) -> None:
    image[..., *region] = core
