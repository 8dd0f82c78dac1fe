"""What a large or roomy picture is spared: iterations, overlap, and its colour at full size."""

import dataclasses
import math
from collections.abc import Sequence

from tvrestore.model.posing import Model
from tvrestore.model.solving import Effort
from tvrestore.optim.compilation import UNROLLED
from tvrestore.restore.options import DEFAULT_TOL
from tvrestore.restore.tiling import Tile

_LARGE_PICTURE = 2_000_000  # pixels
# A smaller picture is roomy from this width, in blurs and in pixels.
_ROOMY_SPANS, _ROOMY_SIDE = 40, 700
_PHOTOGRAPH_CHECKS = 20  # iterations between a photograph's stopping tests
# The iterations of a sprint: the fewest, which do up to a span, and those for each pixel beyond.
_FEWEST, _SHORT_SPAN, _PER_PIXEL, _MOST = 5, 15, 0.25, 25
_IN_FULL = 5  # more, where all channels are solved in full
_COLOUR_SHARE = 0.6  # of the luma's iterations
# From this side of kernel on, a tile's core is so many sides wide, up to so many pixels.
_LONG_SIDE, _CORE_SIDES, _WIDEST_CORE = 48, 40, 3072
_SHORT_SIDE = 21  # of the longest kernel for which a photograph's tiles overlap less
_OVERLAP_SIDES, _OVERLAP_PIXELS = 2, 10  # and by how much, at least
_WIDE_SPAN = 8  # from which colour is solved at a third of its size, and not at half


def is_large(frame: Sequence[int]) -> bool:
    return math.prod(frame) >= _LARGE_PICTURE


def is_roomy(frame: Sequence[int], span: int) -> bool:
    """Whether the rim, where the blur sees past the frame, is a small part of it."""
    return is_large(frame) or min(frame) >= max(_ROOMY_SPANS * span, _ROOMY_SIDE)


def colour_step(span: int) -> int:
    return 2 + (span >= _WIDE_SPAN)


def _sprint_length(span: int) -> int:
    return min(_FEWEST + round(_PER_PIXEL * max(span - _SHORT_SPAN, 0)), _MOST)


def for_colour(span: int) -> Effort:
    """`span` is the blur's at full size."""
    return Effort.sprint(round(_COLOUR_SHARE * _sprint_length(span)))


def for_photograph(effort: Effort, span: int, is_roomy: bool, is_luma: bool) -> Effort:
    """Its shadows go on changing by more than a count, long after they have stopped improving.

    So it is seldom tested, and a roomy one takes a set number of iterations. Its tiles then agree.
    """
    if effort.tol != DEFAULT_TOL:
        return effort
    if not is_roomy:
        return dataclasses.replace(effort, check_every=_PHOTOGRAPH_CHECKS)
    count = _sprint_length(span) + (0 if is_luma else _IN_FULL)
    if count > effort.max_iter:
        return effort
    return Effort.sprint(count, effort.compile and count > 2 * UNROLLED)


def luma_core(tile: int | str | None, sides: Sequence[int]) -> int | str | None:
    """One channel leaves room for broad tiles, and a long kernel then has fewer seams."""
    is_broad = tile == "auto" and max(sides) >= _LONG_SIDE
    return min(_CORE_SIDES * max(sides), _WIDEST_CORE) if is_broad else tile


def snug(tile: Tile, sides: Sequence[int], model: Model) -> Tile:
    """With less overlap for a photograph's short kernel, which is damped and soon forgotten.

    The window then grows again to fill its canvas, since a margin costs more than data do.
    """
    if max(sides) > _SHORT_SIDE:
        return tile
    least = []
    for core, most, side in zip(tile.core, tile.window, sides, strict=True):
        reach = _OVERLAP_SIDES * side + _OVERLAP_PIXELS
        least.append((max(core.start - reach, most.start), min(core.stop + reach, most.stop)))
    window, spares = [], model.spare([stop - start for start, stop in least], sides)
    for (start, stop), most, spare in zip(least, tile.window, spares, strict=True):
        after = min(spare - min(spare // 2, start - most.start), most.stop - stop)
        window.append(slice(max(start - (spare - after), most.start), stop + after))
    return Tile(tile.core, tuple(window))
