"""The colour of a restored JPEG.

JPEG keeps colour at half size and in coarse steps, so deblurring turns its errors into blotches.
The colour is made to follow the restored luma instead, by a guided filter (He, Sun and Tang, 2013).
"""

from torch import Tensor

from tvrestore.camera.jpeg import LUMA
from tvrestore.restoring.neighbourhoods import mean_within

_FLAT = 0.02**2  # the variance of luma under which it holds no edge to follow
_LEAST_REACH, _MOST_REACH = 2, 16


def reach_for(kernels: Tensor) -> int:
    """The blotches are as coarse as the kernels `(count, h, w)` are bulky."""
    bulk = float(kernels.detach().square().sum((1, 2)).rsqrt().median())
    return min(max(round(bulk / 3), _LEAST_REACH), _MOST_REACH)


def guided_by_luma(image: Tensor, reach: int) -> Tensor:
    """For RGB `(B, 3, h, w)` on the [0, 1] scale. The luma stays as it is."""
    luma = (image * image.new_tensor(LUMA)[:, None, None]).sum(1, keepdim=True)
    chroma = image - luma
    mean_luma, mean_chroma = mean_within(luma, reach), mean_within(chroma, reach)
    covariance = mean_within(luma * chroma, reach) - mean_luma * mean_chroma
    slope = covariance / (mean_within(luma * luma, reach) - mean_luma**2 + _FLAT)
    chroma = mean_within(slope, reach) * luma + mean_within(mean_chroma - slope * mean_luma, reach)
    return (luma + chroma).clamp_min(0).minimum(image.clamp_min(1))
