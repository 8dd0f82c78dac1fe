"""The history of a solve, read from what its iterations work out anyway.

`optim.solve` can record these curves for any problem, at the price of several iterations each time.
Here B = -I and T = 0, so the step of y is the feasibility residual and y is a subgradient of f.
The KKT residual then needs only `A^T y`, with which the next iteration begins.
"""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Callable

import torch
from torch import Tensor, view_as_real

from tvrestore.model.functions import DiagonalQuadratic
from tvrestore.model.posing import Posed
from tvrestore.model.stack import for_reals
from tvrestore.operators import fourier
from tvrestore.operators.regions import Region
from tvrestore.optim import Problem, Solution, State
from tvrestore.optim.blocks import Blocks, squared_distance, squared_norm, total
from tvrestore.optim.rules import Rule
from tvrestore.runtime.caching import cached_property

_FAINT = 1e-15  # A smaller gain has no phase that single precision could find.


class Recorder:
    """Stands in for the problem's A, to see its products, and is the solver's callback.

    Args:
        part: The region of the canvas whose objective counts, or None for all of it.
        error: The squared error of a canvas from `Posed.image`, if there is a reference.
    """

    def __init__(
        self, posed: Posed, part: Region | None, error: Callable[[Tensor], Tensor] | None
    ) -> None:
        self.posed, self.part, self.error = posed, part, error
        self._curves: dict[str, list[Tensor]] = defaultdict(list)
        self._last: State | None = None

    def attach(self, rule: Rule, y0: Blocks) -> Problem:
        self._rule, self._y = rule, y0
        return dataclasses.replace(self.posed.problem, A=self)

    def forward(self, variable: Tensor) -> Blocks:
        self._image = self.posed.stack.image(variable)
        self._products = self.posed.stack.products(variable, self._image)
        return self._products

    def adjoint(self, duals: Blocks) -> Tensor:
        self._pull = self.posed.stack.adjoint(duals)
        return self._pull

    @torch.no_grad()
    def __call__(self, count: int, state: State) -> None:
        self._finish_row(self.posed.stack.adjoint(self._y) if self._rule.linearised else self._pull)
        moved = squared_distance(state.y, self._y, batched=True).sqrt()
        self._curves["feasibility"].append(moved / (state.sigma * self._rule.overshoot))
        self._curves["objective"].append(self._objective(state.x))
        self._curves["step"].append(state.tau.detach())
        if self.error:
            self._curves["squared_error"].append(self.error(self.posed.bounded(self._image)))
        self._last, self._y = state, state.y

    @torch.no_grad()
    def curves(self, solution: Solution) -> dict[str, Tensor]:
        """`(iterations, B)`, with NaN after an image has stopped."""
        self._finish_row(self.posed.stack.adjoint(self._y))
        curves = {name: torch.stack(rows) for name, rows in self._curves.items()}
        curves["kkt"] = (curves["kkt"] + curves["feasibility"].square()).sqrt()
        count = torch.arange(len(curves["step"]), device=solution.x.device)[:, None] + 1
        # An iterate may stray past the bounds. The result does not, and the last row is its own.
        final = sum(map(self._sum, self.posed.costs(self.posed.image(solution.x))))
        curves["objective"] = torch.where(count == solution.iterations, final, curves["objective"])
        return {
            k: torch.where(count <= solution.iterations, v, math.nan) for k, v in curves.items()
        }

    def _finish_row(self, pull: Tensor) -> None:
        """`pull` is `A^T y` for the last row's y."""
        if self._last is not None:
            # The subgradient is where y was before it was over-relaxed.
            slope = torch.lerp(self._earlier_pull, pull, 1 / self._rule.overshoot)
            if isinstance(g := self.posed.problem.g, DiagonalQuadratic):
                # x less its prox step is a blend of the two.
                torch.lerp(self._last.x, slope.sub_(g.pull), self._damping, out=slope)
            self._curves["kkt"].append(squared_norm(slope, batched=True))  # `curves` adds the rest.
        self._earlier_pull: Tensor = pull

    @cached_property
    def _damping(self) -> Tensor:
        g = self.posed.problem.g
        assert isinstance(g, DiagonalQuadratic)
        return (g.curvature + 1).reciprocal()

    def _objective(self, variable: Tensor) -> Tensor:
        posed, fidelity = self.posed, self.posed.diagonal
        value = (
            sum(
                self._sum(term.function.value(ax if term.target is None else ax - term.target))
                for term, ax in zip(posed.terms, self._products, strict=True)
                if term.cost
            )
            * posed.scaling.user_unit.flatten()
        )
        if fidelity is None:
            return value
        if self.part is not None:
            return value + self._sum(fidelity.cost(self._image * fidelity.scaling.contrast))
        return value + squared_norm(torch.addcmul(*self._parseval, variable), batched=True)

    @cached_property
    def _parseval(self) -> tuple[Tensor, Tensor]:
        """`|offset + factor * variable|^2` is the periodic data term.

        Both are turned by the blur's phase, which makes the factor real and the product quick.
        """
        stack, fidelity = self.posed.stack, self.posed.diagonal
        assert fidelity is not None and fidelity.seen.operator.symbol is not None
        symbol = fidelity.seen.operator.symbol
        size = math.prod(stack.shape)
        weights = (stack.doubled[..., 0] / (2 * size)).sqrt() * fidelity.scaling.contrast
        gain = fourier.power(symbol).sqrt()
        turn = torch.where(gain > _FAINT, symbol.conj() * gain.reciprocal(), 1)
        offset = fourier.to_spectrum(fidelity.data, len(stack.shape)) * turn * -weights
        return view_as_real(offset), for_reals(gain * stack.synthesis[..., 0] * (size * weights))

    def _sum(self, terms: Tensor) -> Tensor:
        return total(terms if self.part is None else terms[..., *self.part], batched=True)
