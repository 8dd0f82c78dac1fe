"""The public operators."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from tvrestore.operators.fields import FieldFilter
from tvrestore.operators.fourier import (
    angular_frequencies,
    from_spectrum,
    kernel_symbol,
    to_spectrum,
)


class _Convolution(nn.Module):
    """Symbols are derived on demand: `.to(dtype)` would corrupt a stored complex buffer."""

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__()
        self.shape = tuple(shape)

    def symbol(self) -> Tensor:
        """The operator's multiplier on the half spectrum of `torch.fft.rfftn`."""
        raise NotImplementedError

    def _filter(self, x: Tensor, symbol: Tensor) -> Tensor:
        spectrum = to_spectrum(_checked(x, self.shape), len(self.shape))
        return from_spectrum(spectrum * symbol, self.shape).to(x.dtype)


class Blur(_Convolution):
    """Periodic convolution of the last `len(shape)` axes with `psf`, centred at `n // 2`.

    Leading axes of `psf` broadcast against the image's. The PSF is used as it is, not normalised.
    """

    psf: Tensor

    def __init__(self, psf: Tensor, shape: Sequence[int]) -> None:
        super().__init__(shape)
        if psf.ndim < len(self.shape):
            raise ValueError(f"psf has shape {tuple(psf.shape)}: too few axes for {self.shape}")
        _hold_psf(self, psf)

    def symbol(self) -> Tensor:
        return kernel_symbol(_at_least_single(self.psf), self.shape)

    def forward(self, x: Tensor) -> Tensor:
        return self._filter(x, self.symbol())

    def adjoint(self, y: Tensor) -> Tensor:
        return self._filter(y, self.symbol().conj())


class VaryingBlur(nn.Module):
    """Periodic blur of the last two axes by a field of kernels, `(..., rows, columns, h, w)`.

    The kernels belong to nodes that are spread evenly from the first pixel to the last, and each
    output pixel is blurred by the bilinear blend of the four around it. Leading axes broadcast
    against the image's. The kernels are centred at `n // 2`, and used as they are.
    """

    psf: Tensor

    def __init__(self, psf: Tensor, shape: Sequence[int]) -> None:
        super().__init__()
        self.shape = tuple(shape)
        if psf.ndim < 4 or psf.numel() == 0 or len(self.shape) != 2:
            raise ValueError(
                "psf must be (..., rows, columns, h, w) and shape (H, W); "
                f"got {tuple(psf.shape)} and {self.shape}"
            )
        _hold_psf(self, psf)

    def forward(self, x: Tensor) -> Tensor:
        return self._filter(x, FieldFilter.forward)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._filter(y, FieldFilter.adjoint)

    def _filter(self, x: Tensor, action: Callable[[FieldFilter, Tensor], Tensor]) -> Tensor:
        values, whole = _checked(x, self.shape), [slice(0, n) for n in self.shape]
        field = FieldFilter(self.psf.to(values.dtype), self.shape, whole, self.shape)
        return action(field, values).to(x.dtype)


class Gradient(_Convolution):
    """Periodic forward differences over `spacing`: `(..., *shape)` to `(..., ndim, *shape)`."""

    spacing: Tensor

    def __init__(self, shape: Sequence[int], spacing: Sequence[float] | None = None) -> None:
        super().__init__(shape)
        steps = torch.tensor([1.0] * len(self.shape) if spacing is None else list(spacing))
        if steps.shape != (len(self.shape),) or not (steps > 0).all():
            raise ValueError(f"spacing must be {len(self.shape)} positive numbers; got {spacing}")
        self.register_buffer("spacing", steps.to(torch.get_default_dtype()))

    def symbol(self) -> Tensor:
        spacing = _at_least_single(self.spacing)
        angles = torch.broadcast_tensors(*angular_frequencies(self.shape, spacing))
        return torch.stack([torch.expm1(1j * a) / h for a, h in zip(angles, spacing, strict=True)])

    def forward(self, x: Tensor) -> Tensor:
        return self._filter(x.unsqueeze(-len(self.shape) - 1), self.symbol())

    def adjoint(self, y: Tensor) -> Tensor:
        return self._filter(y, self.symbol().conj()).sum(-len(self.shape) - 1)


def _hold_psf(module: nn.Module, psf: Tensor) -> None:
    if isinstance(psf, nn.Parameter):
        module.register_parameter("psf", psf)
    else:
        module.register_buffer("psf", psf)


def _checked(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    if x.shape[-len(shape) :] != shape:
        raise ValueError(f"the operator is for shape {shape}; got {tuple(x.shape)}")
    if not x.is_floating_point():
        raise TypeError(f"the operator needs a floating-point tensor; got {x.dtype}")
    return _at_least_single(x)


def _at_least_single(values: Tensor) -> Tensor:
    """CPU FFTs refuse half precision."""
    return values.to(torch.promote_types(values.dtype, torch.float32))
