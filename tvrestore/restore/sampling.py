"""What the estimator is shown of an image of any size: a reduced copy, and full-size windows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tvrestore.operators.scaling import block_means
from tvrestore.restore import tiling
from tvrestore.restore.tiling import Region

_USUAL_SIDE, _MOST_SIDE = 1000, 1600  # of the reduced copy
_MOST_FACTOR = 4
_STRIP_ROWS = 64  # of the reduced copy, made from one read


@dataclass(frozen=True)
class Sample:
    """A batch, in its own units."""

    overview: Tensor  # (B, C, h, w), `factor` times smaller than the picture
    factor: int
    corner: tuple[int, ...]  # where the overview starts in the picture
    details: Tensor | None  # (B, count, C, h, w) at full size, if the overview is not


@dataclass(frozen=True)
class Sampling:
    """Where to read. It is geometry only, so that a lazy array can be cut beforehand."""

    factor: int
    strips: tuple[Region, ...]
    windows: tuple[Region, ...]

    @classmethod
    def of(cls, frame: Sequence[int], region: Sequence[int] | None) -> "Sampling":
        """`region` is the user's `(x, y, width, height)`, or None for the whole frame."""
        left, top, width, height = region or (0, 0, frame[1], frame[0])
        if left + width > frame[1] or top + height > frame[0]:
            raise ValueError(
                f"region {left},{top},{width},{height} (x, y, width, height) reaches outside "
                f"the picture, which is {frame[1]} wide and {frame[0]} high"
            )
        factor = round(math.sqrt(width * height) / _USUAL_SIDE + 0.2)
        factor = max(min(factor, _MOST_FACTOR, min(width, height) // 256), 1)
        rows, columns = _middle(top, height, factor), _middle(left, width, factor)
        step = _STRIP_ROWS * factor if factor > 1 else rows.stop
        strips = tuple(
            (slice(start, min(start + step, rows.stop)), columns)
            for start in range(rows.start, rows.stop, step)
        )
        outside = slice(-top, None), slice(-left, None)
        windows = [tiling.counted_from(outside, w) for w in tiling.survey_windows((height, width))]
        return cls(factor, strips, tuple(windows) if factor > 1 else ())

    def reduced(self, strip: Tensor) -> Tensor:
        return block_means(strip.detach(), self.factor)

    def sample(self, reduced_strips: Sequence[Tensor], windows: Sequence[Tensor]) -> Sample:
        details = torch.stack(list(windows), 1).detach() if windows else None
        corner = tuple(span.start for span in self.strips[0])
        return Sample(torch.cat(list(reduced_strips), 2), self.factor, corner, details)


def _middle(start: int, size: int, factor: int) -> slice:
    used = min(size // factor, _MOST_SIDE) * factor
    start += (size - used) // 2
    return slice(start, start + used)
