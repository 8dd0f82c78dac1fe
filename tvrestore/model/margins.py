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
from tvrestore.runtime.tracing import host_for

_WIDEST = 360  # A system's cost grows as the cube of this.
_ENTRIES_AT_ONCE, _GPU_FACTOR = 2**18, 64  # A GPU wants fewer and larger calls.
_RIDGE = 1e-5  # keeps the systems definite in single precision
# The two bands meet in a corner, so they take turns, and more of them if the corner is wide.
_FEWEST_TURNS, _MOST_TURNS, _PIXELS_PER_TURN = 3, 15, 12


def settled(spectrum: Tensor, penalty: Tensor, canvas: Canvas) -> Tensor:
    """The `spectrum` of a canvas, with the margin that minimises `sum(penalty * |spectrum|^2)`.

    `penalty` is on the half spectrum, and runs from 0 where the blur passes all to 1 at its zeros.
    """
    widths = [whole - seen for whole, seen in zip(canvas.shape, canvas.frame_shape, strict=True)]
    if len(widths) != 2 or not 0 < max(widths) <= _WIDEST or spectrum.is_mps:  # It has no Cholesky.
        return spectrum
    penalty = penalty.to(spectrum.dtype)
    bands = [_Band(canvas, axis, penalty) for axis in (-1, -2)]
    turns = 1 + 2 * (max(widths) // (2 * _PIXELS_PER_TURN))
    for turn in range(min(max(turns, _FEWEST_TURNS), _MOST_TURNS)):
        spectrum = spectrum - bands[turn % 2].excess(spectrum * penalty)
    return spectrum


class _Band:
    """The margin across one axis. It has so few lines that a matrix product beats a whole FFT."""

    def __init__(self, canvas: Canvas, axis: int, penalty: Tensor) -> None:
        self.shape, self.axis = canvas.shape, axis
        size, seen = canvas.shape[axis], canvas.frame_shape[axis]
        self.waves = self._waves(seen, size, penalty)
        lags = self._lines(penalty, self._waves(0, size - seen, penalty))
        lags = torch.cat([lags[..., 1:].flip(-1).conj(), lags[..., :1] + _RIDGE, lags[..., 1:]], -1)
        # One matrix for each frequency. All at once, their copies would outweigh the solver.
        entries = _ENTRIES_AT_ONCE * (1 if lags.is_cpu else _GPU_FACTOR)
        self.at_once = max(entries // (size - seen) ** 2, 1)
        self.factors = [
            torch.linalg.cholesky_ex(some.unfold(-1, size - seen, 1).flip(-1)).L
            for some in lags.split(self.at_once, -2)
        ]

    def excess(self, slope: Tensor) -> Tensor:
        """The spectrum to take from the band, so that this slope becomes zero in it."""
        pulls = self._lines(slope, self.waves)[..., None].split(self.at_once, -3)
        move = torch.cat(list(map(torch.cholesky_solve, pulls, self.factors)), -3)[..., 0]
        if self.axis == -2:
            return _product(self.waves.conj(), move.mT)
        lines = torch.fft.fft(torch.fft.irfft(move, self.shape[0], -2), dim=-2)
        # Torch 2.9 traces that transform's strides wrongly, and the product would rely on them.
        return _product(lines.clone(memory_format=torch.contiguous_format), self.waves.mH)

    def _waves(self, start: int, stop: int, like: Tensor) -> Tensor:
        """The inverse transform to these lines, but for its scale: `(frequencies, lines)`."""
        size = self.shape[self.axis]
        device = host_for(like)
        frequencies = torch.arange(like.shape[self.axis], device=device)
        turns = frequencies[:, None] * torch.arange(start, stop, device=device) % size
        angles = turns.to(like.real.dtype) * (2 * torch.pi / size)
        return torch.complex(angles.cos(), angles.sin()).to(like.device)

    def _lines(self, spectrum: Tensor, waves: Tensor) -> Tensor:
        """The half spectrum along each line of the image: `(..., frequencies, lines)`."""
        if self.axis == -2:
            return _product(waves.mT, spectrum).mT / self.shape[0]
        shares = fourier.multiplicity(self.shape[1], waves.real)[:, None] / self.shape[1]
        return torch.fft.rfft(
            torch.fft.ifft(_product(spectrum, waves * shares), dim=-2).real, dim=-2
        )


def _product(left: Tensor, right: Tensor) -> Tensor:
    """These systems are ill-conditioned, so the 10 bits of TF32 would ruin them.

    That setting is the whole process's. Rather than change it under other threads, use doubles.
    """
    if torch.backends.cuda.matmul.fp32_precision != "tf32":
        return left @ right
    return (left.to(torch.complex128) @ right.to(torch.complex128)).to(left.dtype)
