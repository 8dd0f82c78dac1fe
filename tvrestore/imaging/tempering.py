"""What the error of an estimated kernel does to a restoration, and how much of it to take back.

That error adds a faint, shifted copy of every strong edge. So a change to the picture is trusted
as a Wiener filter would trust it: by the detail that the input shows at that place, against the
detail around it that could have rung there. An edge that ends darker than anything near it shows
that the blur was narrower at that place. All is for batches `(B, C, h, w)` of values.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from tvrestore.imaging.tone import ToneCurve
from tvrestore.operators.neighbourhoods import least_within, mean_within, most_within
from tvrestore.operators.regions import Region
from tvrestore.operators.scaling import BlockGrid

_BLOCKS_PER_SPAN = 8
_NEAR, _WITHIN_KERNEL, _AROUND = 1, 2, 5  # reaches, in blocks
# In squares of the kernel's error: what the detail around counts for, and what undershoot does.
_RINGING, _UNDERSHOOT = 3.0, 30.0
_LEAST_ERROR, _ERROR_POWER = 0.018, 0.39
_TINY = 1e-12


def relative_error(psf_error: float) -> float:
    """The share of an edge's contrast by which a kernel with this `psf_error` may be off."""
    return _LEAST_ERROR * psf_error**_ERROR_POWER


class Tempering:
    """For restorations of an `image` under a kernel with this `span` and `relative_error`."""

    def __init__(
        self, image: Tensor, window: Region, curve: ToneCurve, span: int, error: float
    ) -> None:
        self.image, self.error = image, error
        self.grid = grid = BlockGrid(window, max(round(span / _BLOCKS_PER_SPAN), 2))
        light = curve.to_light(grid.means(image.detach()).mean(1, keepdim=True))
        self.darkest = least_within(grid.least(image.detach()), _WITHIN_KERNEL)
        contrast = most_within(light, _WITHIN_KERNEL) - least_within(light, _WITHIN_KERNEL)
        # The error is in the light, so a tone curve makes it deepest in the dark. From there down
        # to black, the curve's mean slope is that at the top over gamma.
        doubt = error * curve.gamma * contrast / curve.slope(self.darkest.mean(1, keepdim=True))
        self.variance, self.ringing = doubt.square_() + _TINY, _RINGING * _detail_around(light)

    def applied(self, restored: Tensor) -> Tensor:
        grid, change = self.grid, restored - self.image
        below = (grid.enlarged(self.darkest) - restored).clamp_min_(0)
        depth, variance = below.square(), grid.enlarged(self.variance)
        undershoot, changed = (
            _pooled(grid.means(one).mean(1, keepdim=True), _WITHIN_KERNEL)
            for one in (depth.detach(), change.detach().square())
        )
        risk = self.ringing + _UNDERSHOOT * undershoot / (changed + _TINY)
        # A dark line that is no deeper than the error could make it is filled in.
        change = torch.addcmul(change, below, variance / (variance + depth))
        share = (1 + self.error**2 * risk).reciprocal_()
        return torch.addcmul(self.image, grid.enlarged(share), change)


def _detail_around(light: Tensor) -> Tensor:
    """The energy of the slopes around each block, over that in the block's own place."""
    wide = pad(light, [0, 1, 0, 1], "replicate")
    detail = wide.diff(dim=2)[..., :-1].square() + wide.diff(dim=3)[:, :, :-1].square()
    return _pooled(detail, _AROUND) / (_pooled(detail, _NEAR) + _TINY)


def _pooled(blocks: Tensor, reach: int) -> Tensor:
    return mean_within(mean_within(blocks, reach), reach)
