"""The operator A of the deblurring problem, in the Fourier metric.

A stacks one block for each term of the model, and the paper's proximal weight is S = A^T A. The
FFT diagonalises S, so the solver works on the variable `S^(1/2) x`, held as a half spectrum. In
that variable A has norm 1. It is stored as pairs of reals, since `torch.compile` does not fuse
complex arithmetic.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, view_as_complex, view_as_real

from tvrestore.operators import differences, fourier
from tvrestore.optim.blocks import Blocks


def for_reals(multiplier: Tensor) -> Tensor:
    """A real multiplier for `view_as_real` of a spectrum, in full so that loops vectorise."""
    return view_as_real(torch.complex(multiplier, multiplier))


class Metric(NamedTuple):
    """S, and the multipliers between the solver's variable and the spectrum of the image."""

    symbol: Tensor
    synthesis: Tensor  # from the variable to the spectrum
    doubled: Tensor  # 2 for the half spectrum's columns that stand for two, and else 1

    @classmethod
    def of(cls, symbol: Tensor, shape: Sequence[int]) -> "Metric":
        doubled = fourier.multiplicity(shape[-1], symbol)
        return cls(symbol, (symbol * (doubled * math.prod(shape))).rsqrt(), doubled)

    @property
    def analysis(self) -> Tensor:
        """The adjoint of `synthesis`."""
        return self.synthesis * self.doubled


class Views(NamedTuple):
    """The unknown in three forms. A block starts from the cheapest, so that all share the work."""

    variable: Tensor
    image: Tensor
    gradient: tuple[Tensor, ...]


class Sums:
    """The adjoints of the blocks so far, each in the form that its block started from."""

    def __init__(self) -> None:
        self.variable: Tensor | None = None
        self.image: Tensor | None = None
        self.image_scale = 1.0  # put off, so that it costs no pass of its own
        self.gradient: Sequence[Tensor] = ()

    def add_image(self, image: Tensor, scale: float = 1.0) -> None:
        if self.image is None:
            self.image, self.image_scale = image, scale
        else:
            self.image = torch.add(self.image, image, alpha=scale / self.image_scale)


class Block:
    """The linear operator of one term. Subclasses are frozen dataclasses."""

    uses_gradient: ClassVar[bool] = False

    def forward(self, views: Views) -> Blocks:
        raise NotImplementedError

    def add_adjoint(self, dual: Blocks, sums: Sums) -> None:
        raise NotImplementedError

    def zeros(self, canvas: Tensor) -> Blocks:
        """What `forward` gives for zero, without its transforms."""
        return canvas.new_zeros(canvas.shape)

    def in_metric(self, metric: Metric) -> "Block":
        """A block that starts from the variable has to know how that is scaled."""
        return self


@dataclass(frozen=True)
class Stack:
    """The blocks of A, which share one inverse transform and one gradient."""

    shape: tuple[int, ...]
    slopes: tuple[float, ...]
    blocks: tuple[Block, ...]
    synthesis: Tensor
    doubled: Tensor
    analysis: Tensor

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        slopes: tuple[float, ...],
        blocks: Sequence[Block],
        metric: Metric,
    ) -> "Stack":
        synthesis, analysis = for_reals(metric.synthesis), for_reals(metric.analysis)
        scaled = tuple(block.in_metric(metric) for block in blocks)
        return cls(
            shape, slopes, scaled, synthesis, for_reals(metric.doubled)[None, None], analysis
        )

    def image(self, variable: Tensor) -> Tensor:
        spectrum = view_as_complex(variable * self.synthesis)
        return fourier.from_spectrum(spectrum, self.shape, scaled=False)

    def variable(self, spectrum: Tensor) -> Tensor:
        """The variable whose image has this spectrum."""
        return view_as_real(spectrum) / (self.synthesis * math.prod(self.shape))

    def forward(self, variable: Tensor) -> Blocks:
        return self.products(variable, self.image(variable))

    def products(self, variable: Tensor, image: Tensor) -> Blocks:
        """`forward`, for a variable whose image is at hand."""
        uses_gradient = any(block.uses_gradient for block in self.blocks)
        views = Views(
            variable, image, differences.gradient(image, self.slopes) if uses_gradient else ()
        )
        return tuple(block.forward(views) for block in self.blocks)

    def adjoint(self, duals: Blocks) -> Tensor:
        sums = Sums()
        for block, dual in zip(self.blocks, duals, strict=True):
            block.add_adjoint(dual, sums)
        if sums.gradient:
            image = differences.gradient_adjoint(
                sums.gradient, self.slopes, sums.image, sums.image_scale
            )
        else:
            assert sums.image is not None  # Every prior starts from the gradient or the image.
            image = sums.image * sums.image_scale
        spectrum = view_as_real(fourier.to_spectrum(image, len(self.shape)))
        # Once fused, a product costs less than reading one more array.
        analysis = self.synthesis * self.doubled if torch.compiler.is_compiling() else self.analysis
        if sums.variable is None:
            return spectrum * analysis
        return torch.addcmul(sums.variable, spectrum, analysis)
