"""The operator A of the deblurring problem, in the Fourier metric.

A stacks scaled copies of the gradient, the Hessian, the identity (for the box) and the blur, and
the paper's proximal weight is S = A^T A. The FFT diagonalises S, so the solver works on the
variable `S^(1/2) x`, held as a half spectrum. In that variable A has norm 1. It is stored as
pairs of reals, since `torch.compile` does not fuse complex arithmetic.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, view_as_complex, view_as_real
from torch.nn.functional import pad

from tvrestore.operators import differences
from tvrestore.operators.fourier import from_spectrum, to_spectrum


def for_reals(multiplier: Tensor) -> Tensor:
    """A real multiplier for `view_as_real` of a spectrum, in full so that loops vectorise."""
    return view_as_real(torch.complex(multiplier, multiplier))


@dataclass(frozen=True)
class SpectralBlur:
    """The blur block for a PSF, as multipliers from and to the solver's variable."""

    synthesis: Tensor
    analysis: Tensor


@dataclass(frozen=True)
class OperatorBlur:
    """The blur block for a user's linear map, which sees the frame and not the margin."""

    operator: Any
    scale: Tensor
    frame: tuple[Any, ...]
    margins: tuple[int, ...]

    def forward(self, x: Tensor) -> Tensor:
        return pad(self.scale * self.operator.forward(x[..., *self.frame]), self.margins)

    def adjoint(self, y: Tensor) -> Tensor:
        return pad(self.operator.adjoint(self.scale * y[..., *self.frame]), self.margins)


@dataclass(frozen=True)
class Stack:
    """Blocks come in the order gradient, Hessian, box, blur; those not in use are left out."""

    shape: tuple[int, ...]
    synthesis: Tensor  # from the variable to the spectrum of x
    doubled: Tensor  # 2 for the half spectrum's columns that stand for two, and else 1
    analysis: Tensor  # the adjoint of `synthesis`, which is it times `doubled`
    slopes: tuple[float, ...]
    hessian_slopes: tuple[float, ...] | None
    box_scale: float | None
    blur: SpectralBlur | OperatorBlur | None

    def image(self, variable: Tensor) -> Tensor:
        return from_spectrum(view_as_complex(variable * self.synthesis), self.shape, scaled=False)

    def variable(self, spectrum: Tensor) -> Tensor:
        """The variable whose image has this spectrum."""
        return view_as_real(spectrum) / (self.synthesis * math.prod(self.shape))

    def zeros(self, like: Tensor) -> tuple[Any, ...]:
        """What `forward` gives for zero, without its transforms. `like` is a canvas."""
        ndim = len(self.shape)
        counts = [ndim] + [ndim * (ndim + 1) // 2] * (self.hessian_slopes is not None)
        singles = (self.box_scale is not None) + (self.blur is not None)
        groups = (tuple(like.new_zeros(like.shape) for _ in range(count)) for count in counts)
        return (*groups, *(like.new_zeros(like.shape) for _ in range(singles)))

    def forward(self, variable: Tensor) -> tuple[Any, ...]:
        x = self.image(variable)
        blocks: list[Any] = [differences.gradient(x, self.slopes)]
        if self.hessian_slopes is not None:
            blocks.append(differences.hessian(blocks[0], self.hessian_slopes))
        if self.box_scale is not None:
            blocks.append(x * self.box_scale)
        if isinstance(self.blur, SpectralBlur):
            blurred = view_as_complex(variable) * self.blur.synthesis
            blocks.append(from_spectrum(blurred, self.shape, scaled=False))
        elif self.blur is not None:
            blocks.append(self.blur.forward(x))
        return tuple(blocks)

    def adjoint(self, blocks: tuple[Any, ...]) -> Tensor:
        first, *rest = blocks
        if self.hessian_slopes is not None:
            first = differences.add_hessian_adjoint(first, rest.pop(0), self.hessian_slopes)
        box = None if self.box_scale is None else rest.pop(0)
        pull = differences.gradient_adjoint(first, self.slopes, box, self.box_scale or 1)
        if isinstance(self.blur, OperatorBlur):
            pull += self.blur.adjoint(rest[0])
        spectrum = view_as_real(to_spectrum(pull, len(self.shape)))
        # Once fused, a product costs less than reading one more array.
        analysis = self.synthesis * self.doubled if torch.compiler.is_compiling() else self.analysis
        if not isinstance(self.blur, SpectralBlur):
            return spectrum * analysis
        blurred = to_spectrum(rest[0], len(self.shape)) * self.blur.analysis
        return torch.addcmul(view_as_real(blurred), spectrum, analysis)
