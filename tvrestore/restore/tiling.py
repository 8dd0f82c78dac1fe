"""Where an image is cut: tiles to solve, and windows to survey. Geometry only."""

import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

Region = tuple[Any, ...]  # a slice per axis; typed loosely so that `x[..., *region]` checks

# Up to this many samples (pixels times channels) an image is solved whole.
_WHOLE_SAMPLES = {2: 4_300_000, 3: 10_000_000}
_CORE = {2: 768, 3: 128}
_WINDOW_SAMPLES = {2: 5_500_000, 3: 10_000_000}
_USUAL_SIDE, _ESTIMATED_CORE = 45, 1024
_WINDOW = {2: (768, 768), 3: (64, 256, 256)}
_MOST_WINDOWS = {2: (3, 3), 3: (1, 2, 2)}


@dataclass(frozen=True)
class Tile:
    """`window` is solved and `core` is kept. On a periodic image, `window` may pass the edges."""

    core: Region
    window: Region

    @property
    def inner(self) -> Region:
        """The core, counted from the window's corner."""
        return counted_from(self.window, self.core)


def counted_from(outer: Region, region: Region) -> Region:
    pairs = zip(region, outer, strict=True)
    return tuple(slice(span.start - o.start, span.stop - o.start) for span, o in pairs)


def overlap(kernel_side: int, ndim: int) -> int:
    """How far the guess at a tile's unseen surroundings is felt inside it.

    The zeros of a streak or a disk carry it several kernels deep. A microscope's PSF has none,
    and fills little of its frame.
    """
    if ndim == 2:
        return 4 * kernel_side + 24
    return min(kernel_side + 24, max(kernel_side // 2 + 12, 40))


def cut(
    shape: Sequence[int],
    kernel: Sequence[int],
    tile: int | str | None,
    periodic: bool = False,
    estimated: bool = False,
) -> list[Tile]:
    """The tiles of one image `(C, *frame)`, in row order.

    The cores for an `estimated` kernel do not depend on it, so a lazy array can be cut beforehand.
    """
    frame = shape[1:]
    sides = [_USUAL_SIDE if estimated else side for side in kernel]
    reaches = [overlap(side, len(frame)) for side in sides]
    # In a volume the margin is much of the canvas, and of the memory.
    margins = sides if len(frame) == 3 else [0, 0]
    samples = shape[0] * math.prod(map(operator.add, frame, margins))
    if tile is None or (tile == "auto" and samples <= _WHOLE_SAMPLES[len(frame)]):
        cores = list(frame)
    elif not isinstance(tile, str):
        cores = [tile] * len(frame)
    elif estimated and len(frame) == 2:
        cores = [_ESTIMATED_CORE] * 2
    else:
        cores = _cores(shape, reaches, margins)
    axes = []
    for size, core, reach in zip(frame, cores, reaches, strict=True):
        count = 1 if size <= core + reach else math.ceil(size / core)
        edges = [size * i // count for i in range(count + 1)]
        axes.append([slice(*ends) for ends in itertools.pairwise(edges)])
    return [around(core, frame, kernel, periodic) for core in itertools.product(*axes)]


def _cores(shape: Sequence[int], reaches: Sequence[int], margins: Sequence[int]) -> list[int]:
    """Several times the overlap if memory allows, and never less than the overlap."""
    frame, cores = shape[1:], []
    room = _WINDOW_SAMPLES[len(frame)] / shape[0]
    for axis, (size, reach, margin) in enumerate(zip(frame, reaches, margins, strict=True)):
        widest = int(room ** (1 / (len(frame) - axis))) - margin
        cores.append(max(min(max(_CORE[len(frame)], 6 * reach), widest - 2 * reach), reach))
        room /= (
            min(size, cores[-1] + 2 * reach) + margin
        )  # A thin stack leaves room for wide tiles.
    return cores


def around(core: Region, frame: Sequence[int], kernel: Sequence[int], periodic: bool) -> Tile:
    """The tile with this core."""
    window = []
    for span, size, side in zip(core, frame, kernel, strict=True):
        reach = 0 if span.stop - span.start == size else overlap(side, len(frame))
        start, stop = span.start - reach, span.stop + reach
        window.append(slice(start, stop) if periodic else slice(max(start, 0), min(stop, size)))
    return Tile(tuple(core), tuple(window))


def survey_windows(frame: Sequence[int]) -> list[Region]:
    """Equal windows, spread over the frame, from which its blur and noise are judged."""
    axes = []
    for size, side, most in zip(frame, _WINDOW[len(frame)], _MOST_WINDOWS[len(frame)], strict=True):
        if 3 * size <= 4 * side:
            axes.append([slice(0, size)])
            continue
        count = min(most, round(size / side + 0.2))
        middles = [size * (2 * i + 1) // (2 * count) for i in range(count)]
        starts = [min(max(middle - side // 2, 0), size - side) for middle in middles]
        axes.append([slice(start, start + side) for start in starts])
    return list(itertools.product(*axes))


def moved_to(window: Region, core: Region, frame: Sequence[int]) -> Region:
    """A window of the same size, in the middle of `core` or as near as the frame allows."""
    moved = []
    for span, target, size in zip(window, core, frame, strict=True):
        side = span.stop - span.start
        start = min(max((target.start + target.stop - side) // 2, 0), size - side)
        moved.append(slice(start, start + side))
    return tuple(moved)
