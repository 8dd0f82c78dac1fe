"""Where an estimated blur does not explain a photograph: a sharp face, a caption, dust, a frame.

Least squares would spread that error across the picture as ripples. So those pixels are left out
of a second solve, and come back as they were. All is for batches `(B, C, h, w)` of values.
"""

from torch import Tensor

from tvrestore.operators.neighbourhoods import least_within, mean_within, most_within

# A residual may hold the noise, a count of rounding, and the kernel's own error at an edge.
_PER_NOISE, _ROUNDING, _PER_CONTRAST = 2.5, 0.005, 0.06
_EDGE_REACH = 3
_GAP = 5  # Patches of misfit with less than twice this between them are one thing.
_FADE = 2


def noise_of(windows: Tensor) -> Tensor:
    """The deviation of each image's finest noise, from samples `(B, count, C, h, w)`."""
    grey = windows[..., ::3, :].detach().mean(2)
    if grey.shape[-1] < 3:
        return grey.new_zeros(len(grey))
    # The median of a unit normal's second difference is 1.65.
    return grey.diff(2).abs().flatten(1).sort(1).values[:, grey[0, ..., 2:].numel() // 2] / 1.65


def misfit(values: Tensor, residual: Tensor, noise: Tensor) -> Tensor:
    """1 where the `residual` is more than noise and a slightly wrong kernel can account for."""
    grey, error = values.mean(1, keepdim=True), residual.mean(1, keepdim=True)
    contrast = most_within(grey, _EDGE_REACH) - least_within(grey, _EDGE_REACH)
    allowed = contrast.mul_(_PER_CONTRAST).add_(_PER_NOISE * noise + _ROUNDING)
    return (mean_within(error.square(), 1) - allowed.square_()).sign_().clamp_min_(0)


def regions(marks: Tensor) -> Tensor:
    """Whole things, with a rim, from the pixels that `misfit` marked."""
    return least_within(most_within(marks, _GAP + 1), _GAP)


def fade(regions: Tensor) -> Tensor:
    """How much of the input to keep: all of it in the regions, and less and less around them."""
    return mean_within(most_within(regions, _FADE), _FADE)
