"""Where an estimated blur does not explain a photograph: a sharp face, a caption, dust, a frame.

Least squares would spread that error across the picture as ripples. So those pixels are left out
of a second solve, and come back as they were. All is for batches `(B, C, h, w)` of values.
"""

from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from tvrestore.operators.neighbourhoods import least_within, mean_within, most_within

# A residual may hold the noise, a count of rounding, and the kernel's own error at an edge.
_PER_NOISE, _ROUNDING, _PER_CONTRAST = 3.0, 0.005, 0.06
_NOISE_REACH = 80  # far enough to see past a face
_PAST_WHITE = 2.0  # the contrast that a clipped light may hide
_GAP = 9  # Patches of misfit with less than twice this between them are one thing.
_FADE = 2
_PATCH_REACH, _WEAK = 4, 0.35


def misfit(values: Tensor, residual: Tensor, clipped: Tensor | None, reach: int) -> Tensor:
    """The `residual` over what noise and a slightly wrong kernel of `reach` leave, squared."""
    grey, power = values.mean(1, keepdim=True), mean_within(residual.mean(1, True).square_(), 1)
    # A camera's noise is coloured and grows with the signal, so it is read from the residual.
    # A geometric mean is little moved by what is being looked for.
    logs = (power + (_ROUNDING / 10) ** 2).log_()
    # It is exactly 0 where data are missing or clipped. Blocks of 8 keep the wide mean cheap.
    counted = residual[:, :1].abs().sign_()
    sums, counts = (
        mean_within(avg_pool2d(one, 8, ceil_mode=True), _NOISE_REACH // 8)
        for one in (logs.mul_(counted), counted)
    )
    noise = interpolate((sums / (2 * counts + 1e-9)).exp_(), grey.shape[2:], mode="bilinear")
    brightest = grey if clipped is None else grey + _PAST_WHITE * clipped.any(1, keepdim=True)
    contrast = most_within(brightest, reach) - least_within(grey, reach)
    allowed = noise.mul_(_PER_NOISE).add_(contrast, alpha=_PER_CONTRAST).add_(_ROUNDING)
    return power.div_(allowed.square_())


def regions(misfits: Tensor) -> Tensor | None:
    """1 on whole things, with a rim, or None if there are none.

    A thing begins where the `misfit` of a patch averages over 1. Beside that, less will do.
    """
    by_patch = mean_within(misfits, _PATCH_REACH)
    if not by_patch.max() > 1:
        return None
    is_near = most_within(by_patch, 2 * _GAP) > 1
    marks = (is_near & (misfits > _WEAK)).to(misfits.dtype)
    return least_within(most_within(marks, _GAP + _FADE), _GAP)


def fade(regions: Tensor, reach: int) -> Tensor:
    """How much of the input to keep: all of it in the regions, and less and less around them.

    A pixel is also poorly known if most of the data within the kernel's `reach` were left out.
    """
    hemmed_in = (4 * mean_within(regions, reach) - 1.5).clamp_(0, 1)
    return mean_within(most_within(regions, _FADE), _FADE).maximum(hemmed_in)
