"""The relaxed iteration, written over its own state. It gives the same iterates as `optim.solve`.

An iteration mostly waits for memory, and this form moves a third less. In the Fourier metric A^T A
is diagonal, so the multiplier can be held as `y = q + A c`, where c is a multiple of the last x.
This is the Douglas-Rachford form, in which q needs no second copy:

    x_k     = prox_(tau g)(u_k - tau (A^T q + A^T A c))
    z       = q + A (c + sigma x_k)
    q       = z + relaxation * (prox_(sigma f*)(z - sigma b) - z)
    c       = (relaxation - 1) sigma x_k
    u_(k+1) = u_k + relaxation / 2 * (x_k - u_k)

x and u are held as spectra, which saves scaling them for each transform. Autograd, tracing and the
compiler cannot follow such writes, so they get `optim.solve`.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from tvrestore.model.functions import DiagonalQuadratic
from tvrestore.model.multipliers import Multipliers, is_usual
from tvrestore.model.posing import Posed
from tvrestore.optim import Relaxed, Rule, Solution, Status
from tvrestore.optim.blocks import Blocks, squared_norm, take_rows, tensors_in
from tvrestore.optim.ledger import Ledger
from tvrestore.optim.rules import Annealed
from tvrestore.runtime.tracing import is_opaque, may_write_into


def applies(posed: Posed, rule: Rule, start: list[Blocks]) -> bool:
    if not (isinstance(rule, Relaxed) and type(rule) in (Relaxed, Annealed) and is_usual(posed)):
        return False
    is_writable = all(map(may_write_into, tensors_in((posed.problem, *start))))
    return is_writable and rule.norm is not None and rule.relaxation > 1 and not is_opaque(start[0])


@dataclass
class _Iteration:
    x: Tensor
    u: Tensor
    q: Multipliers
    g: DiagonalQuadratic | None
    gram: Tensor  # A^T A
    synthesis: Tensor  # from the variable of `optim.solve` to x
    relaxation: float
    carried: float = 0.0  # c over x

    @classmethod
    def of(cls, posed: Posed, start: list[Blocks], relaxation: float) -> "_Iteration":
        synthesis, g = posed.stack.synthesis, posed.problem.g
        q = Multipliers.of(posed, start.pop())
        x = start.pop() * synthesis
        scaled = None
        if isinstance(g, DiagonalQuadratic):
            scaled = DiagonalQuadratic(g.curvature, g.pull * synthesis)
        return cls(x, x.clone(), q, scaled, posed.gram(), synthesis, relaxation)

    def next_x(self, tau: float) -> Tensor:
        x = torch.addcmul(self.u, self.gram, self.x, value=-tau * self.carried)
        x = self.q.add_adjoint(x, -tau)
        if self.g:
            x.add_(self.g.pull, alpha=tau).div_(torch.add(1, self.g.curvature, alpha=tau))
        return x

    def finish(self, x: Tensor, sigma: float) -> None:
        """The rest of the iteration that gave x."""
        self.q.add_forward(torch.add(x, self.x, alpha=self.carried / sigma), sigma)
        self.q.relax(sigma, self.relaxation)
        self.u.lerp_(x, self.relaxation / 2)
        self.x, self.carried = x, (self.relaxation - 1) * sigma

    def finish_and_measure(self, x: Tensor, tau: float, sigma: float, limit: Tensor) -> Tensor:
        """Returns the move as `optim` measures it, or a part of it that is already over `limit`."""
        step = (x - self.u).div_(self.synthesis)
        moved = squared_norm(step, batched=True) * (self.relaxation**2 / 4 / tau)
        if (moved > limit.square()).all():
            self.finish(x, sigma)
            return moved.sqrt()
        before, c = self.q.copy(), self.x * self.carried
        self.finish(x, sigma)
        change = self.q.squared_change(before, c.sub_(x, alpha=self.carried))
        return torch.add(moved, change, alpha=1 / sigma).sqrt()

    def variable(self, x: Tensor) -> Tensor:
        """As `optim.solve` holds it."""
        return x / self.synthesis


def solve(
    posed: Posed,
    rule: Rule,
    start: list[Blocks],
    *,
    max_iter: int,
    tol: float,
    scale: Tensor,
    look: Callable[[int, Callable[[], Tensor]], bool],
    may_shrink: bool,
) -> Solution:
    """`start` holds the first x and y, and is emptied. The limits are those of `optim.solve`.

    `look` is given each iteration's number and a way to get its x. It ends the solve with True.
    """
    iteration, ledger = _Iteration.of(posed, start, rule.overshoot), Ledger(scale)
    ending = Status.MAX_ITER
    for k, (tau, sigma) in enumerate(itertools.islice(_steps(rule), max_iter), start=1):
        x = iteration.next_x(tau)
        if look(k, functools.partial(iteration.variable, x)):
            ending = Status.STOPPED
            break
        if tol > 0 and (k % posed.schedule.check_every == 0 or k == max_iter):
            moved = iteration.finish_and_measure(x, tau, sigma, tol * scale) / scale
            if ledger.close(moved, tol, k, (iteration.variable(x), None, None, None)):
                if not ledger.running.any():
                    return ledger.solution({})
                if may_shrink:
                    iteration, scale, x = take_rows((iteration, scale, x), ledger.shrink())
        elif k < max_iter:
            iteration.finish(x, sigma)
    ledger.close_rest(ending, k, (iteration.variable(x), None, None, None))
    return ledger.solution({})


def _steps(rule: Rule) -> Iterator[tuple[float, float]]:
    """Each iteration's tau and sigma. They depend on no image, so the host works them out."""
    one = torch.ones((), dtype=torch.float64, device="cpu")
    tau, sigma = rule.first_steps(lambda: one, one)
    for count in itertools.count():
        tau, sigma = rule.scheduled(tau, sigma, count * one)
        yield float(tau), float(sigma)
