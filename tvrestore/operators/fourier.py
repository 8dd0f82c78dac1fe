"""Real FFTs over the last axes, and the symbols of convolutions on their half spectrum."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from tvrestore.runtime.tracing import host_for


def last_axes(count: int) -> tuple[int, ...]:
    return tuple(range(-count, 0))


def to_spectrum(image: Tensor, ndim: int) -> Tensor:
    """The real FFT, unscaled."""
    return torch.fft.rfftn(image, dim=last_axes(ndim))


def from_spectrum(spectrum: Tensor, shape: Sequence[int], *, scaled: bool = True) -> Tensor:
    """The inverse of `to_spectrum`. Unscaled, it is too large by the number of pixels."""
    norm = "backward" if scaled else "forward"
    return torch.fft.irfftn(spectrum, s=shape, dim=last_axes(len(shape)), norm=norm)


def fast_size(size: int) -> int:
    """The next length that transforms quickly: small factors, and whole SIMD vectors."""
    unit = 16 if size > 128 else 4 if size > 16 else 1
    count = math.ceil(size / unit)
    while not _is_smooth(count):
        count += 1
    return count * unit


def _is_smooth(number: int) -> bool:
    for factor in (2, 3, 5, 7):
        while number % factor == 0:
            number //= factor
    return number in (1, 11)


def kernel_symbol(kernel: Tensor, shape: Sequence[int]) -> Tensor:
    """The transfer function of periodic convolution with `kernel`, centred at index `n // 2`."""
    for axis, size in zip(last_axes(len(shape)), shape, strict=True):
        length = kernel.shape[axis]
        # A kernel longer than the period wraps onto itself, where an FFT's `s=` would crop it.
        places = (torch.arange(length, device=kernel.device) - length // 2) % size
        wrapped = list(kernel.shape)
        wrapped[axis] = size
        kernel = kernel.new_zeros(wrapped).index_add(axis, places, kernel)
    return to_spectrum(kernel, len(shape))


def angular_frequencies(shape: Sequence[int], like: Tensor) -> list[Tensor]:
    """Radians per pixel along each axis, shaped to broadcast over the half spectrum."""
    grids = []
    for axis, size in zip(last_axes(len(shape)), shape, strict=True):
        # As `fftfreq` and `rfftfreq`, which ONNX lacks.
        waves = torch.arange(size // 2 + 1 if axis == -1 else size, device=like.device)
        waves = waves if axis == -1 else (waves + size // 2) % size - size // 2
        cycles = waves.to(like.dtype) * (1 / size)
        grids.append(2 * math.pi * cycles.reshape(-1, *[1] * (-axis - 1)))
    return grids


def gradient_power(shape: Sequence[int], slopes: Sequence[float], like: Tensor) -> Tensor:
    """The symbol of `grad^T grad`, where the difference along each axis is scaled by `slopes`."""
    angles = angular_frequencies(shape, like.new_empty(0, device=host_for(like)))
    parts = [
        ((2 * slope * torch.sin(angle / 2)) ** 2).to(like.device)
        for slope, angle in zip(slopes, angles, strict=True)
    ]
    return sum(parts[1:], parts[0])


def power(spectrum: Tensor) -> Tensor:
    """`|spectrum|^2`, smooth at zero."""
    squares = torch.view_as_real(spectrum.resolve_conj()).square()
    return squares[..., 0] + squares[..., 1]


def multiplicity(width: int, like: Tensor) -> Tensor:
    """How many columns of the full spectrum each column of the half spectrum stands for."""
    column = torch.arange(width // 2 + 1, device=like.device)
    return 2 - ((column == 0) | (2 * column == width)).to(like.dtype)


def centred(periodic: Tensor, sides: Sequence[int]) -> Tensor:
    """The values around index 0 of the last axes, in a frame of `sides` centred at `n // 2`."""
    for axis, side in zip(last_axes(len(sides)), sides, strict=True):
        places = (torch.arange(side, device=periodic.device) - side // 2) % periodic.shape[axis]
        periodic = periodic.index_select(axis, places)
    return periodic
