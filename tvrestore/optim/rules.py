"""Step rules. The methods share one iteration and differ only in what is set here.

The paper's symbols keep their names: `tau` is the primal step, `sigma` the dual step (the
penalty), `beta` their ratio sigma / tau, and `psi` the averaging parameter. Its L_k is `slope`
and the smallest eigenvalue of S is `s_min`. `iteration` has the equations that all rules share.
Names such as `alg:1` are the labels in the paper's source.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

PHI = (1 + math.sqrt(5)) / 2
# An estimated norm is a little low, so a step derived from one stays this far inside its limit.
_MARGIN = 0.99
# Of an annealed penalty, in each iteration past its peak. A quicker fall makes the iterates swing.
_EASING = 0.97


class Rule:
    """What the iteration asks of a method."""

    adaptive: ClassVar[bool] = False  # the step follows L_k, and the norm of A is never needed
    linearised: ClassVar[bool] = False  # the x-step sees the penalty, and x is not averaged
    divides_t: ClassVar[bool] = False  # T is scaled by 1 / sigma_k
    tightening: ClassVar[float] = 1.0  # sigma grows by this each iteration, and tau shrinks by it

    @property
    def averaging(self) -> float:
        """The share of x_k in u_(k+1)."""
        return 1 - 1 / self.psi  # type: ignore[attr-defined]

    @property
    def overshoot(self) -> float:
        """How far u and y go along their steps; 1 in all of the paper's methods."""
        return 1.0

    @property
    def first_sigma(self) -> float:
        return 1.0

    def with_norm(self, norm: float | None) -> "Rule":
        """The same rule for an A of this norm, or of one that is to be estimated."""
        return self

    def first_steps(self, norm: Callable[[], Tensor], s_min: Tensor) -> tuple[Tensor, Tensor]:
        """The first `(tau, sigma)`. `norm` estimates the norm of A when it is called."""
        raise NotImplementedError

    def scheduled(self, tau: Tensor, sigma: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        """The steps that follow `count` iterations, from those that the last one left."""
        return tau, sigma

    def next_tau(self, tau: Tensor, slope: Tensor, count: Tensor) -> Tensor:
        """tau_k, given tau_(k-1), k and `slope` = L_k / sqrt(s_min)."""
        return tau


@dataclass(frozen=True, kw_only=True)
class ConstantSteps(Rule):
    """A rule whose steps follow from the norm of A."""

    sigma: float = 1.0
    tau: float | None = None
    norm: float | None = None

    def __post_init__(self) -> None:
        for name in ("sigma", "tau", "norm"):
            if getattr(self, name) is not None:
                _require(name, getattr(self, name), 0, math.inf)

    @property
    def first_sigma(self) -> float:
        return self.sigma

    def with_norm(self, norm: float | None) -> Rule:
        return replace(self, norm=norm)

    def _product_limit(self) -> float:
        """The most that `tau * sigma * |A|^2 / s_min` may be."""
        raise NotImplementedError

    def first_steps(self, norm: Callable[[], Tensor], s_min: Tensor) -> tuple[Tensor, Tensor]:
        size = norm() if self.norm is None else self.norm
        largest = self._product_limit() * s_min / (self.sigma * size**2)
        sigma = torch.full_like(s_min, self.sigma)
        if self.tau is None:
            return largest * (_MARGIN if self.norm is None else 1.0), sigma
        if self.tau > float(largest.min()) * (1 + 1e-5):
            raise ValueError(
                f"tau must lie in (0, {float(largest.min()):.6g}], so that tau * sigma * |A|^2 <= "
                f"{self._product_limit():.6g} * min(S); got {self.tau}"
            )
        return torch.full_like(s_min, self.tau), sigma


@dataclass(frozen=True, kw_only=True)
class Fixed(ConstantSteps):
    """GrpADMM with constant steps (`eq:GrpADMM`).

        tau * sigma * |A|^2 <= psi * min(S),    1 < psi <= the golden ratio

    `tau` defaults to its limit. `norm` is the norm of A, estimated when it is not given.
    """

    psi: float = PHI

    def __post_init__(self) -> None:
        super().__post_init__()
        _require("psi", self.psi, 1, PHI, "(]")

    def _product_limit(self) -> float:
        return self.psi


@dataclass(frozen=True, kw_only=True)
class PADMM(ConstantSteps):
    """Linearised proximal ADMM (`eq:PADMM`), the paper's baseline. It does not average.

    x_k = prox_(tau g)(x_(k-1) - tau S^-1 A^T (y_(k-1) + sigma (A x_(k-1) + B w_(k-1) - b)))
    tau * sigma * |A|^2 <= min(S)
    """

    linearised: ClassVar[bool] = True

    @property
    def averaging(self) -> float:
        return 1.0

    def _product_limit(self) -> float:
        return 1.0


@dataclass(frozen=True, kw_only=True)
class Relaxed(ConstantSteps):
    """The golden-ratio iteration at `psi = 2`, over-relaxed. It is not in the paper.

        u_(k+1) = u_k + relaxation / 2 * (x_k - u_k)
        y_k     = y_(k-1) + relaxation * sigma * (A x_k + B w_k - b)
        tau * sigma * |A|^2 <= 2 * min(S)

    For a linear g this is the relaxed Chambolle-Pock method with primal step tau / 2. It is
    meant for a g that is at most quadratic, with T = 0 and B = -I or I.
    """

    psi: ClassVar[float] = 2.0
    relaxation: float = 1.7

    def __post_init__(self) -> None:
        super().__post_init__()
        _require("relaxation", self.relaxation, 0, 2)

    @property
    def overshoot(self) -> float:
        return self.relaxation

    def _product_limit(self) -> float:
        return self.psi


@dataclass(frozen=True, kw_only=True)
class Annealed(Relaxed):
    """`Relaxed`, with a penalty that rises to `peak`, eases to `last_sigma` and then stays.

    A soft penalty finds the large features quickly, and a stiff one settles the flat parts. Its
    logarithm rises over `rise` iterations, as their count to the power of `bend`.
    """

    peak: float
    rise: int
    last_sigma: float
    bend: float = 1.0

    def scheduled(self, tau: Tensor, sigma: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        rising = self.sigma * (self.peak / self.sigma) ** (count / self.rise) ** self.bend
        easing = (sigma * _EASING).clamp_min(self.last_sigma)
        penalty = torch.where(count <= self.rise, rising, easing)
        # Stacked, they are stored. A compiler would work them out again at every pixel.
        steps = torch.stack([tau * sigma / penalty, penalty])
        return steps[0], steps[1]


@dataclass(frozen=True, kw_only=True)
class AdaptiveSteps(Rule):
    """A rule whose steps follow the local slope of A, with `sigma_k = beta * tau_k` and

    L_k = |A x_k - A x_(k-1)| / |x_k - x_(k-1)|
    """

    adaptive: ClassVar[bool] = True
    tau0: float = 1.0
    beta: float = 1.0

    def __post_init__(self) -> None:
        _require("tau0", self.tau0, 0, math.inf)
        _require("beta", self.beta, 0, math.inf)

    @property
    def first_sigma(self) -> float:
        return self.beta * self.tau0

    def first_steps(self, norm: Callable[[], Tensor], s_min: Tensor) -> tuple[Tensor, Tensor]:
        return torch.full_like(s_min, self.tau0), torch.full_like(s_min, self.beta * self.tau0)


@dataclass(frozen=True, kw_only=True)
class Decreasing(AdaptiveSteps):
    """GrpADMM with a step that never grows (`alg:1`).

    tau_k = min(tau_(k-1), mu * sqrt(min(S) / beta) / L_k),    0 < mu < psi / 2
    """

    psi: float = PHI
    mu: float = 0.8

    def __post_init__(self) -> None:
        super().__post_init__()
        _require("mu", self.mu, 0, self._mu_limit())

    def _mu_limit(self) -> float:
        _require("psi", self.psi, 1, PHI, "(]")
        return self.psi / 2

    def next_tau(self, tau: Tensor, slope: Tensor, count: Tensor) -> Tensor:
        allowed = self.mu / self.beta**0.5
        return allowed / torch.maximum(slope, allowed / tau)


@dataclass(frozen=True, kw_only=True)
class Extended(Decreasing):
    """The decreasing rule for a wider range of `psi` (`alg:extened psi`).

    1 < psi < 1 + sqrt(3),    0 < mu < psi * (2 + 2 psi - psi^2) / (2 (psi + 1))
    """

    psi: float = 1.7
    mu: float = 0.79

    def _mu_limit(self) -> float:
        _require("psi", self.psi, 1, 1 + math.sqrt(3))
        return self.psi * (2 + 2 * self.psi - self.psi**2) / (2 * (self.psi + 1))


@dataclass(frozen=True, kw_only=True)
class NonDecreasing(AdaptiveSteps):
    """GrpADMM with a step that grows, and is cut back when it proves too long (`alg:2`).

        tau_k = r1 * sqrt(min(S) / beta) / L_k    if tau_(k-1) * L_k > r * sqrt(min(S) / beta)
        tau_k = (1 + k^-decay) * tau_(k-1)        otherwise

    Left as None, `rho = 1/psi + 1/psi^2`, `r = 0.99 rho / 2` and `r1 = 0.99 r`, as in the paper.
    """

    divides_t: ClassVar[bool] = True
    psi: float = 1.5
    rho: float | None = None
    r: float | None = None
    r1: float | None = None
    decay: float = 1.001

    def __post_init__(self) -> None:
        super().__post_init__()
        _require("psi", self.psi, 1, PHI)
        _require("decay", self.decay, 1, math.inf)
        rho, r, r1 = self._thresholds()
        _require("rho", rho, 1, 1 / self.psi + 1 / self.psi**2, "[]")
        _require("r", r, 0, rho / 2)
        _require("r1", r1, 0, r)

    def _thresholds(self) -> tuple[float, float, float]:
        rho = 1 / self.psi + 1 / self.psi**2 if self.rho is None else self.rho
        r = 0.99 * rho / 2 if self.r is None else self.r
        return rho, r, 0.99 * r if self.r1 is None else self.r1

    def next_tau(self, tau: Tensor, slope: Tensor, count: Tensor) -> Tensor:
        _, r, r1 = self._thresholds()
        scaled = slope * self.beta**0.5
        cut = r1 / torch.maximum(scaled, r / tau)
        return torch.where(tau * scaled > r, cut, tau * (1 + count**-self.decay))


RULES: dict[str, type[Rule]] = {
    "fixed": Fixed,
    "decreasing": Decreasing,
    "extended": Extended,
    "nondecreasing": NonDecreasing,
    "padmm": PADMM,
    "relaxed": Relaxed,
}


def _require(name: str, value: float, low: float, high: float, ends: str = "()") -> None:
    above = value >= low if ends[0] == "[" else value > low
    below = value <= high * (1 + 1e-12) if ends[1] == "]" else value < high
    if not (above and below):
        raise ValueError(f"{name} must lie in {ends[0]}{low:.6g}, {high:.6g}{ends[1]}; got {value}")
