"""The colour of a restored JPEG.

JPEG keeps colour at half size and in coarse steps, so deblurring turns its errors into blotches.
The colour is made to follow the restored luma instead, by a guided filter (He, Sun and Tang, 2013).
"""

import torch
from torch import Tensor

from tvrestore.imaging.jpeg import LUMA
from tvrestore.operators.neighbourhoods import mean_within
from tvrestore.operators.scaling import BlockGrid

_FLAT = 0.02**2  # the variance of luma under which it holds no edge to follow
_LEAST_REACH, _MOST_REACH = 2, 16


def reach_for(kernels: Tensor) -> int:
    """The blotches are as coarse as the kernels `(count, h, w)` are bulky."""
    bulk = float(kernels.detach().square().sum((1, 2)).rsqrt().median())
    return min(max(round(bulk / 3), _LEAST_REACH), _MOST_REACH)


def luma_of(image: Tensor) -> Tensor:
    """`(B, 1, h, w)`, from RGB."""
    red, green, blue = image.split(1, 1)
    return (red * LUMA[0]).add_(green, alpha=LUMA[1]).add_(blue, alpha=LUMA[2])


def guided_by_luma(image: Tensor, reach: int) -> Tensor:
    """For RGB `(B, 3, h, w)` on the [0, 1] scale. The luma stays as it is."""
    luma = luma_of(image)
    slope, offset = _line(image - luma, luma, reach)
    chroma = mean_within(slope, reach) * luma + mean_within(offset, reach)
    return (luma + chroma).clamp_min(0).minimum(image.clamp_min(1))


def enlarged(chroma: Tensor, guide: Tensor, luma: Tensor, grid: BlockGrid) -> Tensor:
    """RGB with this `luma`, whose edges the colour follows.

    `chroma` and `guide`, which is the luma too, have a value for each block of the `grid`.
    """
    slope = mean_within(_line(chroma, guide, 1)[0], 1)
    return torch.addcmul(grid.enlarged(chroma - slope * guide), grid.enlarged(slope + 1), luma)


def _line(chroma: Tensor, luma: Tensor, reach: int) -> tuple[Tensor, Tensor]:
    """The slope and offset of the chroma against the luma, round each pixel."""
    mean_luma, mean_chroma = mean_within(luma, reach), mean_within(chroma, reach)
    covariance = mean_within(luma * chroma, reach) - mean_luma * mean_chroma
    slope = covariance / (mean_within(luma * luma, reach) - mean_luma**2 + _FLAT)
    return slope, mean_chroma - slope * mean_luma
