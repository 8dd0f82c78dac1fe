"""The priors. Each adds terms to the objective, and the objective's weight multiplies them all."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol, runtime_checkable

import torch
from torch import Tensor

from tvrestore.model.functions import PixelNorm
from tvrestore.model.stack import Block, Sums, Views
from tvrestore.model.terms import Identity, Scaling, Term
from tvrestore.operators import differences
from tvrestore.optim import Function

# The sizes of the blocks, beside the gradient's 1. They were measured to need fewest iterations.
_HESSIAN_SCALE, _PROXIMAL_SCALE = 0.5, 2.0
# A typical gradient, as a share of the image's contrast. A denoiser at the noise level `sigma`
# smooths about as much as TV's prox with the step `sigma^2 / gradient`.
_TYPICAL_GRADIENT = 0.5

Parts = tuple[Tensor, ...]


class Prior(ABC):
    """`share` is how much of the objective's weight this prior gets."""

    share: float
    is_local: ClassVar[bool] = True  # It can be given one tile, or a part of the batch, at a time.
    stiffness: ClassVar[float] = 1.0  # how strongly it smooths, beside TV of the same share

    def __post_init__(self) -> None:
        if not (isinstance(self.share, int | float) and 0 < self.share < math.inf):
            raise ValueError(f"share must be a number above 0; got {self.share!r}")

    @abstractmethod
    def term(self, scaling: Scaling) -> Term:
        """The prior as the solver takes it."""


@dataclass(frozen=True)
class TV(Prior):
    """Isotropic total variation: the length of the gradient, over all channels, at each pixel."""

    share: float = 1.0

    def term(self, scaling: Scaling) -> Term:
        def cost(image: Tensor) -> Tensor:
            norm = _norm(self.share * scaling.weight, 1, scaling)
            return norm.value(differences.gradient(image, scaling.slopes))

        function = _norm(self.share * scaling.strength, 1, scaling)
        return Term(function, GradientBlock(), scaling.roughness, cost)


@dataclass(frozen=True)
class Hessian(Prior):
    """Second-order total variation: the Frobenius norm of the Hessian. It leaves ramps alone."""

    share: float = 1.0
    stiffness: ClassVar[float] = 2.0

    def term(self, scaling: Scaling) -> Term:
        def cost(image: Tensor) -> Tensor:
            second = differences.hessian(
                differences.gradient(image, scaling.slopes), scaling.slopes
            )
            return _norm(self.share * scaling.weight, 2, scaling).value(second)

        function = _norm(self.share / _HESSIAN_SCALE * scaling.strength, 2, scaling)
        block = HessianBlock(tuple(_HESSIAN_SCALE * slope for slope in scaling.slopes))
        return Term(function, block, (_HESSIAN_SCALE * scaling.roughness) ** 2, cost)


@runtime_checkable
class Proximal(Protocol):
    """A convex prior R of your own. Any object with this method will do.

    If it also has `value(x)`, which gives R's terms for each image, the logged objective counts it.
    """

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        """Return `argmin_x step * R(x) + |x - v|^2 / 2`.

        `v` is the whole batch `(B, C, *frame)` on the [0, 1] scale. `step` has one value for each
        image, and broadcasts against it.
        """


@dataclass(frozen=True)
class _Own(Prior):
    """A user's `Proximal`. It sees the frame alone, and leaves the unobserved margin free."""

    prior: Proximal
    share: float = 1.0
    is_local: ClassVar[bool] = False

    def term(self, scaling: Scaling) -> Term:
        frame = (..., *scaling.canvas.frame)

        def prox(canvas: Tensor, step: Tensor) -> Tensor:
            result = canvas.clone()
            result[frame] = _checked(self.prior.prox(canvas[frame], step), canvas[frame], "prox")
            return result

        def cost(image: Tensor) -> Tensor:
            terms = getattr(self.prior, "value", torch.zeros_like)(image[frame])
            return scaling.weight * terms.reshape(len(image), *[1] * (image.ndim - 2), -1)

        return _by_prox(prox, cost, self.share, scaling)

    def __repr__(self) -> str:
        return type(self.prior).__name__


@dataclass(frozen=True)
class Denoiser(Prior):
    """Plug-and-play: a denoiser in place of a prior's prox. No theorem says that this converges.

    `function(x, sigma)` maps `(B, C, H, W)` on the [0, 1] scale to the same. `sigma` is a float,
    the standard deviation of the noise to remove. Images whose `sigma` differs come one at a time.
    """

    function: Callable[[Tensor, float], Tensor]
    share: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.function):
            raise TypeError(f"a Denoiser needs a function f(x, sigma); got {self.function!r:.60}")

    def term(self, scaling: Scaling) -> Term:
        def prox(canvas: Tensor, step: Tensor) -> Tensor:
            sigmas = (step * _TYPICAL_GRADIENT * scaling.contrast).sqrt().flatten().tolist()
            parts = [canvas] if len(set(sigmas)) == 1 else canvas.split(1)
            pairs = zip(parts, sigmas, strict=False)
            return torch.cat([_checked(self.function(x, s), x, "function") for x, s in pairs])

        return _by_prox(prox, None, self.share, scaling)

    def __repr__(self) -> str:
        return f"Denoiser({getattr(self.function, '__name__', type(self.function).__name__)})"


Priors = Prior | Proximal | Sequence[Prior | Proximal]
Regularizer = str | Priors
_NAMED: dict[str, tuple[Prior, ...]] = {"tv": (TV(),), "tv2": (TV(), Hessian(0.5))}


def priors_of(regularizer: object) -> tuple[Prior, ...]:
    """From a name, a prior object or a list of those objects."""
    if isinstance(regularizer, str) and (name := regularizer.replace("auto", "tv2")) in _NAMED:
        return _NAMED[name]
    priors = []
    for one in (regularizer if isinstance(regularizer, list | tuple) else [regularizer]) or [None]:
        if isinstance(one, type) or not isinstance(one, Prior | Proximal):
            raise ValueError(
                "regularizer must be auto, tv, tv2, an object from tvrestore.priors, one with a "
                f"method prox(v, step), or a list of such objects; got {regularizer!r:.60}"
            )
        priors.append(one if isinstance(one, Prior) else _Own(one))
    return tuple(priors)


def name_of(priors: Sequence[Prior]) -> str:
    names = (name for name, known in _NAMED.items() if known == tuple(priors))
    return next(names, " + ".join(map(repr, priors)))


def _checked(result: Tensor, given: Tensor, name: str) -> Tensor:
    if not isinstance(result, Tensor) or result.shape != given.shape:
        got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(
            f"a prior's {name} must keep the shape {tuple(given.shape)}; it gave {got}"
        )
    return result.to(given)


def _by_prox(
    prox: Callable[[Tensor, Tensor], Tensor],
    cost: Callable[[Tensor], Tensor] | None,
    share: float,
    scaling: Scaling,
) -> Term:
    """For a prior that is known by its prox, in the user's units."""
    unit = scaling.contrast / _PROXIMAL_SCALE
    step_unit = share * scaling.strength * unit / _PROXIMAL_SCALE

    class Scaled(Function):
        def value(self, x: Tensor) -> Tensor:
            return (
                x.new_zeros(len(x), *[1] * (x.ndim - 1))
                if cost is None
                else cost(x * unit) / scaling.user_unit
            )

        def prox(self, v: Tensor, step: Tensor) -> Tensor:
            return prox(v * unit, step * step_unit) / unit

    return Term(Scaled(), Identity(_PROXIMAL_SCALE), _PROXIMAL_SCALE**2, cost)


def _norm(weight: Tensor, order: int, scaling: Scaling) -> PixelNorm:
    canvas = scaling.canvas
    return PixelNorm.of(weight, 1, canvas.off_seams(order, weight) if canvas.seams else None)


@dataclass(frozen=True)
class GradientBlock(Block):
    uses_gradient: ClassVar[bool] = True

    def forward(self, views: Views) -> Parts:
        return views.gradient

    def add_adjoint(self, dual: Parts, sums: Sums) -> None:
        sums.gradient = tuple(map(torch.add, sums.gradient, dual)) if sums.gradient else dual

    def zeros(self, canvas: Tensor) -> Parts:
        return tuple(canvas.new_zeros(canvas.shape) for _ in range(canvas.ndim - 2))


@dataclass(frozen=True)
class HessianBlock(Block):
    slopes: tuple[float, ...]
    uses_gradient: ClassVar[bool] = True

    def forward(self, views: Views) -> Parts:
        return differences.hessian(views.gradient, self.slopes)

    def add_adjoint(self, dual: Parts, sums: Sums) -> None:
        first = sums.gradient or [torch.zeros_like(dual[0])] * len(self.slopes)
        sums.gradient = differences.add_hessian_adjoint(first, dual, self.slopes)

    def zeros(self, canvas: Tensor) -> Parts:
        ndim = len(self.slopes)
        return tuple(canvas.new_zeros(canvas.shape) for _ in range(ndim * (ndim + 1) // 2))
