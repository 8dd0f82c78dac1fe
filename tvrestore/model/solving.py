"""Run the engine on a posed problem, with the steps that suit its scaling."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from tvrestore import optim
from tvrestore.model.posing import Posed
from tvrestore.optim.rules import Rule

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
_CHECK_EVERY = 5


@dataclass(frozen=True)
class Effort:
    """How a problem is solved, and for how long."""

    method: str  # one of `METHODS`, or "auto"
    max_iter: int
    tol: float
    compile: bool = False


def run(
    posed: Posed,
    effort: Effort,
    record: Callable[[optim.State], dict[str, Tensor]] | None = None,
) -> optim.Solution:
    """`tol` bounds an iteration's root-mean-square move, relative to the image's contrast."""
    contrast, is_bounded = posed.fidelity.seen.contrast.detach(), posed.fidelity.blur.is_bounded
    rule = METHODS.get(effort.method) or METHODS["relaxed" if is_bounded else "nondecreasing"]
    if not is_bounded and not rule.adaptive:
        rule = type(rule)()  # The norm of a user's operator has to be estimated.
    return optim.solve(
        posed.problem,
        posed.start,
        rule,
        y0=posed.stack.zeros(posed.fidelity.data),
        max_iter=effort.max_iter,
        tol=effort.tol,
        scale=contrast.new_full(contrast.shape, posed.fidelity.move_size),
        check_every=_CHECK_EVERY,
        record=record or False,
        keep_w=False,
        compile=effort.compile,
    )
