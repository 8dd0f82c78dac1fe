"""A tile that a device has no room for is solved in halves, and those in halves again."""

import dataclasses
import math
from collections.abc import Callable

import torch

from tvrestore.model import memory
from tvrestore.restore.convergence import Restored, over_tiles
from tvrestore.restore.options import SMALLEST_TILE
from tvrestore.restore.tiling import Tile, Tiling

_WORTHWHILE = 0.85  # Halving a core must cut its window to this share.


def within_memory(
    solve: Callable[[Tile], Restored],
    tile: Tile,
    tiling: Tiling,
    canvas_bytes: Callable[[Tile], int],
    device: torch.device,
) -> Restored:
    """`solve(tile)`, or the same from parts whose windows lie within its own."""
    if not tiling.may_shrink or memory.has_room(canvas_bytes(tile), device):
        try:
            return solve(tile)
        except RuntimeError as error:
            if not memory.is_out_of_memory(error):
                raise
            if not tiling.may_shrink:
                raise MemoryError(f"out of memory on {device}; choose a smaller tile") from error
    # By here the error has let go of the failed solve's tensors.
    while (halves := _halves(tile, tiling)) is None:
        if max(tiling.overlap) <= SMALLEST_TILE // 2:
            raise MemoryError(f"out of memory on {device}, even for the smallest tile")
        tiling = dataclasses.replace(tiling, overlap=tuple(n // 2 for n in tiling.overlap))
    axis, parts = halves
    pixels, convergences = zip(
        *(within_memory(solve, part, tiling, canvas_bytes, device) for part in parts), strict=True
    )
    return Restored(torch.cat(pixels, axis + 2), over_tiles(convergences))


def _halves(tile: Tile, tiling: Tiling) -> tuple[int, list[Tile]] | None:
    """Along the axis where that saves most, unless the overlap leaves too little to save."""

    def part(axis: int, span: slice) -> Tile:
        core = (*tile.core[:axis], span, *tile.core[axis + 1 :])
        window = dataclasses.replace(tiling, margin=None).around(core).window
        if tiling.periodic:  # Only a whole axis can be read round its ends.
            limits = (
                w if o.stop - o.start == n else o
                for w, o, n in zip(window, tile.window, tiling.frame, strict=True)
            )
        else:
            limits = (outer for outer in tile.window)
        pairs = zip(window, limits, strict=True)
        return Tile(
            core, tuple(slice(max(w.start, o.start), min(w.stop, o.stop)) for w, o in pairs)
        )

    def size(one: Tile) -> int:
        return math.prod(one.sides)

    options = [
        (axis, [part(axis, slice(s.start, middle)), part(axis, slice(middle, s.stop))])
        for axis, s in enumerate(tile.core)
        if (middle := (s.start + s.stop) // 2) - s.start >= SMALLEST_TILE // 2
    ]
    best = min(options, key=lambda option: max(map(size, option[1])), default=None)
    return best if best and max(map(size, best[1])) <= _WORTHWHILE * size(tile) else None
