"""Run the engine on a posed problem, with the steps that suit its scaling."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tvrestore import optim
from tvrestore.model.logbook import Logbook
from tvrestore.model.posing import Posed
from tvrestore.optim.blocks import Blocks, total
from tvrestore.optim.rules import Annealed, Rule
from tvrestore.runtime.threads import checkpoint, is_cancellable

# `Posed` scales the blocks so that |A| = 1 and sigma = 1 is best, whatever the image and weight.
# The paper's fixed rules keep their steps 1% inside the limit, as its theorems ask.
# Each adaptive rule gets the ratio beta at which it settles near that sigma.
METHODS: dict[str, Rule] = {
    "relaxed": optim.Relaxed(norm=1.0),
    "fixed": optim.Fixed(norm=1.005),
    "decreasing": optim.Decreasing(tau0=1.0, beta=1.0),
    "extended": optim.Extended(tau0=1.0, beta=1.0),
    "nondecreasing": optim.NonDecreasing(tau0=0.5, beta=2.0),
    "padmm": optim.PADMM(norm=1.005),
}
# What "relaxed" becomes where the data term is solved exactly, and in a roomy image.
_PERIODIC = Annealed(
    norm=1.0, sigma=0.22, peak=26.0, rise=19, bend=1.7, last_sigma=3.0, relaxation=1.62
)
_ROOMY = Annealed(norm=1.0, sigma=0.89, peak=5.0, rise=17, last_sigma=5.0, relaxation=1.62)
# And in a sprint, whose last iteration is at the peak. It was tuned for the ripples that are left
# in flat parts as well as for PSNR, which hardly sees them.
_SPRINT = Annealed(norm=1.0, sigma=1.6, peak=2.8, rise=1, bend=2, last_sigma=2.8, relaxation=1.35)
# The step of the prox that gives a warm start's multipliers. It rounds off a norm's corner.
_ROUNDING, _SPRINT_ROUNDING = 2.5, 6.2


@dataclass(frozen=True)
class Effort:
    """How a problem is solved, and for how long."""

    method: str  # one of `METHODS`, or "auto"
    max_iter: int
    tol: float
    compile: bool = False
    check_every: int = 5
    is_sprint: bool = False  # the steps are chosen to be done in `max_iter`, with no test

    @classmethod
    def sprint(cls, iterations: int, compile: bool = False) -> "Effort":
        return cls("relaxed", iterations, 0.0, compile, is_sprint=True)

    @property
    def is_relaxed(self) -> bool:
        return self.method in ("auto", "relaxed")


def run(posed: Posed, effort: Effort, logbook: Logbook | None = None) -> optim.Solution:
    """`tol` bounds an iteration's root-mean-square move, relative to the image's contrast."""
    checkpoint()
    rule, contrast = _rule(posed, effort), posed.fidelity.seen.contrast.detach()
    # It is popped, so that the solver holds the only reference and can let go of it.
    start = list(_start(posed, rule, effort))
    solution = optim.solve(
        logbook.attach(rule, start[1]) if logbook else posed.problem,
        start.pop(0),
        rule,
        y0=start.pop(),
        max_iter=effort.max_iter,
        tol=effort.tol,
        scale=contrast.new_full(contrast.shape, posed.fidelity.move_size),
        check_every=effort.check_every,
        callback=logbook or (checkpoint if is_cancellable() and not effort.compile else None),
        keep_w=False,
        keep_y=False,
        compile=logbook is None and effort.compile,
    )
    if not effort.is_sprint:
        return solution
    is_finite = total(solution.x.detach(), batched=True).isfinite()
    status = torch.where(is_finite, optim.Status.CONVERGED, optim.Status.DIVERGED)
    return replace(solution, status=status)


def _start(posed: Posed, rule: Rule, effort: Effort) -> tuple[Tensor, Blocks]:
    if not isinstance(rule, optim.Relaxed):
        return posed.cold_start()
    return posed.warm_start(rule.sigma * (_SPRINT_ROUNDING if effort.is_sprint else _ROUNDING))


def _rule(posed: Posed, effort: Effort) -> Rule:
    if effort.is_sprint:
        return replace(_SPRINT, rise=max(effort.max_iter - 1, 1))
    fidelity, method = posed.fidelity, effort.method
    rule = (
        METHODS.get(method) or METHODS["relaxed" if fidelity.blur.is_bounded else "nondecreasing"]
    )
    if not fidelity.blur.is_bounded and not rule.adaptive:
        return type(rule)()  # The norm of a user's operator has to be estimated.
    if rule is METHODS["relaxed"] and fidelity.is_diagonal:
        return _PERIODIC
    return _ROOMY if rule is METHODS["relaxed"] and fidelity.scaling.is_roomy else rule
