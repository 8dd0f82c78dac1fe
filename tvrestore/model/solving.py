"""Run the engine on a posed problem, with the steps that suit its scaling."""

from dataclasses import dataclass
from typing import Literal

from tvrestore import optim
from tvrestore.model.logbook import Logbook
from tvrestore.model.posing import Posed
from tvrestore.optim.rules import Rule, Stiffening
from tvrestore.process import checkpoint, is_cancellable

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
_PERIODIC = Stiffening(norm=1.0, sigma=0.08, growth=1.3, last_sigma=3.0, relaxation=1.6)
_ROOMY = Stiffening(norm=1.0, sigma=0.8, growth=1.11, last_sigma=5.0, relaxation=1.62)


@dataclass(frozen=True)
class Effort:
    """How a problem is solved, and for how long."""

    method: str  # one of `METHODS`, or "auto"
    max_iter: int
    tol: float
    compile: bool | Literal["cached"] = False
    check_every: int = 5

    @property
    def is_relaxed(self) -> bool:
        return self.method in ("auto", "relaxed")


def run(posed: Posed, effort: Effort, logbook: Logbook | None = None) -> optim.Solution:
    """`tol` bounds an iteration's root-mean-square move, relative to the image's contrast."""
    checkpoint()
    rule, contrast = _rule(posed, effort.method), posed.fidelity.seen.contrast.detach()
    # It is popped, so that the solver holds the only reference and can let go of it.
    start = list(
        posed.warm_start(rule.sigma) if isinstance(rule, optim.Relaxed) else posed.cold_start()
    )
    return optim.solve(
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
        compile=logbook is None and effort.compile,
    )


def _rule(posed: Posed, method: str) -> Rule:
    fidelity = posed.fidelity
    rule = (
        METHODS.get(method) or METHODS["relaxed" if fidelity.blur.is_bounded else "nondecreasing"]
    )
    if not fidelity.blur.is_bounded and not rule.adaptive:
        return type(rule)()  # The norm of a user's operator has to be estimated.
    if rule is METHODS["relaxed"] and fidelity.is_diagonal:
        return _PERIODIC
    return _ROOMY if rule is METHODS["relaxed"] and fidelity.scaling.is_roomy else rule
