"""Where an image is cut: tiles to solve, and windows to survey. Geometry only."""

import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass

from tvrestore.operators.fourier import fast_size
from tvrestore.operators.regions import Region

# Up to this many samples (pixels times channels) an image is solved whole.
_WHOLE_SAMPLES = {2: 4_300_000, 3: 10_000_000}
_CORE = {2: 768, 3: 128}
_WINDOW_SAMPLES = {2: 5_500_000, 3: 13_000_000}
_USUAL_SIDE, _ESTIMATED_CORE = 45, 1024
# From this side of kernel on, a luma's core is so many sides wide, up to so many pixels.
_LONG_SIDE, _CORE_SIDES, _WIDEST_CORE = 48, 40, 3072
_VOLUME_OVERLAP = 24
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

    @property
    def sides(self) -> list[int]:
        """Of the window."""
        return [span.stop - span.start for span in self.window]


@dataclass(frozen=True)
class Tiling:
    """An even grid of tiles. Each tuple has an entry for each axis."""

    frame: tuple[int, ...]
    counts: tuple[int, ...]
    overlap: tuple[int, ...]  # how far a window reaches beyond its core
    periodic: bool = False
    # With the solver's least margin, a window grows to fill its canvas. Data cost less than margin.
    margin: tuple[int, ...] | None = None
    may_shrink: bool = False  # A tile that its device has no room for is cut further.

    def tiles(self) -> list[Tile]:
        """In row order."""
        axes = [
            [slice(size * i // count, size * (i + 1) // count) for i in range(count)]
            for size, count in zip(self.frame, self.counts, strict=True)
        ]
        return [self.around(core) for core in itertools.product(*axes)]

    def around(self, core: Region) -> Tile:
        """The tile with this core, which need not be on the grid."""
        window = []
        for span, size, reach in zip(core, self.frame, self.overlap, strict=True):
            reach = 0 if span.stop - span.start == size else reach
            start, stop = span.start - reach, span.stop + reach
            window.append(
                slice(start, stop) if self.periodic else slice(max(start, 0), min(stop, size))
            )
        if self.margin:
            window = list(map(_filling, window, self.frame, self.margin))
        return Tile(tuple(core), tuple(window))


def _filling(span: slice, size: int, margin: int) -> slice:
    length = min(fast_size(span.stop - span.start + margin) - margin, size)
    start = min(max((span.start + span.stop - length) // 2, 0), size - length)
    return slice(start, start + length)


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
    return _VOLUME_OVERLAP


def cut(
    shape: Sequence[int],
    kernel: Sequence[int],
    tile: int | str | None,
    periodic: bool = False,
    estimated: bool = False,
    is_luma: bool = False,
    is_halved: bool = False,
) -> Tiling:
    """How to cut one image `(C, *frame)`, of which only the luma may be solved in full.

    The cores for an `estimated` kernel do not depend on it, so a lazy array can be cut beforehand.
    """
    frame = shape[1:]
    sides = [_USUAL_SIDE if estimated else side for side in kernel]
    reaches = [overlap(side, len(frame)) for side in sides]
    # In a volume the margin is much of the canvas, and of the memory.
    margins = [side // 2 + 1 for side in sides] if len(frame) == 3 else [0, 0]
    samples = shape[0] * math.prod(map(operator.add, frame, margins))
    if tile is None or (tile == "auto" and samples <= _WHOLE_SAMPLES[len(frame)]):
        cores = list(frame)
    elif not isinstance(tile, str):
        cores = [tile] * len(frame)
    elif estimated and len(frame) == 2:
        # One channel leaves room for broad tiles, and a long kernel then has fewer seams.
        is_broad = is_luma and max(kernel) >= _LONG_SIDE
        usual = _ESTIMATED_CORE * (1 + is_halved)
        cores = [max(min(_CORE_SIDES * max(kernel), _WIDEST_CORE) * is_broad, usual)] * 2
    else:
        cores = _cores(shape, reaches, margins)
    counts = tuple(
        1 if size <= core + reach else math.ceil(size / core)
        for size, core, reach in zip(frame, cores, reaches, strict=True)
    )
    # A large photograph's kernel is damped, and so forgotten in half the distance.
    overlaps = tuple(overlap(side, len(frame)) // (1 + (is_luma or is_halved)) for side in kernel)
    return Tiling(tuple(frame), counts, overlaps, periodic, may_shrink=tile == "auto")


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
