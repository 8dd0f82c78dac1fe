"""The likeliest blurred values in a canvas's margin, under a quadratic prior.

The iteration finds a margin slowly, because its data block holds the blurred image still where
there are no data. A margin that is wrong meanwhile rings far into the frame, and the wider the
kernel, the further. But along a band of margin the problem is the same everywhere, so one FFT
splits it into small Toeplitz systems, which are solved outright.
"""

import torch
from torch import Tensor

from tvrestore.model.canvas import Canvas
from tvrestore.operators import fourier

_WIDEST = 300  # A system's cost grows as the cube of this.
_RIDGE = 1e-5  # keeps the systems definite in single precision
_AXES = (-1, -2, -1)  # The two bands meet in a corner, so they take turns.


def settled(data: Tensor, surprise: Tensor, canvas: Canvas) -> Tensor:
    """`data` with the margin that minimises `sum(surprise * |spectrum|^2)`.

    `surprise` is on the half spectrum, and runs from 0 where the blur passes all to 1 at its zeros.
    """
    widths = [whole - seen for whole, seen in zip(canvas.shape, canvas.frame_shape, strict=True)]
    if len(widths) != 2 or not 0 < max(widths) <= _WIDEST or data.is_mps:  # MPS cannot factorise.
        return data
    response = fourier.from_spectrum(
        torch.complex(surprise, torch.zeros_like(surprise)), canvas.shape
    )
    factors = {axis: _factor(response, axis, widths[axis]) for axis in (-1, -2)}
    for axis in _AXES:
        slope = fourier.from_spectrum(fourier.to_spectrum(data, 2) * surprise, canvas.shape)
        frame, band = data.split([canvas.frame_shape[axis], widths[axis]], axis)
        pull = slope.narrow(axis, canvas.frame_shape[axis], widths[axis]).movedim(axis, -1)
        move = torch.cholesky_solve(torch.fft.rfft(pull, dim=-2)[..., None], factors[axis])
        move = torch.fft.irfft(move[..., 0], pull.shape[-2], dim=-2).movedim(-1, axis)
        data = torch.cat([frame, band - move], axis)
    return data


def _factor(response: Tensor, axis: int, width: int) -> Tensor:
    """The Cholesky factor for each frequency along a band that is `width` across `axis`."""
    lags = fourier.centred(response.movedim(axis, -1), [2 * width - 1])
    matrices = torch.fft.rfft(lags, dim=-2).unfold(-1, width, 1).flip(-1)
    ridge = _RIDGE * torch.eye(width, dtype=response.dtype, device=response.device)
    return torch.linalg.cholesky_ex(matrices + ridge).L
