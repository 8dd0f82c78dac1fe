"""Where something moved between a shot and the base.

If nothing moved, each of the two blurred by the other's kernel gives the same picture. That needs
no restoration, which the moving thing would spoil.
"""

import torch
from torch import Tensor

from tvrestore.imaging import misfit
from tvrestore.operators.neighbourhoods import least_within, most_within


def is_still(base: Tensor, shot: Tensor, seen: Tensor, reach: int) -> Tensor:
    """From the two cross-blurred lumas `(B, 1, h, w)`, where both kernels together have `reach`."""
    # Near an edge, the blurring has taken in values that nobody saw.
    framed = torch.nn.functional.pad(seen.to(base.dtype), [1] * 4)
    sure = least_within(framed, reach // 2 + 1)[..., 1:-1, 1:-1]
    moved = misfit.regions(misfit.misfit(base, (base - shot) * sure, None, max(reach // 2, 3)))
    return seen if moved is None else seen & (most_within(moved, reach // 4 + 2) == 0)
