"""How a problem is solved: the one table of schedules, and the effort that a plan asks for.

A schedule sets penalties, steps and the stopping test. It changes how soon the solver arrives,
and not where. Every number here was measured to need the fewest iterations for its case.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

from tvrestore import optim
from tvrestore.optim.rules import Annealed, ConstantSteps, Rule

_RELAXED = optim.Relaxed(norm=1.0)


@dataclass(frozen=True)
class Schedule:
    """Penalties are relative to the gradient block's. The problem is scaled so that |A| = 1."""

    relaxed: Rule = _RELAXED  # what the method "relaxed" means here
    data_penalty: float = 0.05
    box_scale: float = 0.45  # of the block that holds the bounds
    move_size: float = 7.0  # per pixel: what `tol` is a share of
    check_every: int = 5  # iterations between stopping tests
    damping: float = 0.33  # of the Wiener start
    rounding: float = 2.5  # the step of the prox that gives the start's multipliers
    conjugate_steps: int = 8  # towards that start, for an operator that is not one convolution
    extra_margin: int = 0  # at most; opposite edges ring for long if they have no room to meet
    most: int | None = None  # iterations, unless the user gives a tolerance
    texture: str = "sliding"  # the second stage's method, which should cost less than the solve


_LARGE = Schedule(
    relaxed=Annealed(norm=1.0, sigma=0.89, peak=5.0, rise=17, last_sigma=5.0, relaxation=1.62),
    data_penalty=0.33,
    box_scale=0.72,
    move_size=12.0,
    extra_margin=64,
)
# A large photograph takes a set, small number of iterations, and the penalty peaks at the last.
# It was tuned for the ripples that are left in flat parts, as well as for PSNR.
_QUICK = replace(
    _LARGE,
    relaxed=Annealed(
        norm=1.0, sigma=1.6, peak=2.8, rise=1, bend=2, last_sigma=2.8, relaxation=1.35
    ),
    damping=0.18,
    rounding=6.2,
    texture="sparse",
)

SCHEDULES = {
    "standard": Schedule(),
    # A field's iterations are costly, and the last few change little.
    "field": Schedule(optim.Relaxed(norm=1.0, relaxation=1.82), move_size=10.0, rounding=1.4),
    # The margin that a wide kernel sees settles slowly. A softer data block lets it move, and a
    # finer test waits for it, as tiles need if they are to agree.
    "wide": Schedule(data_penalty=0.05 / 3, move_size=1.3),
    # An estimated kernel's own errors outweigh the last of that. Clipped lights would go on growing
    # past white for long after the rest has settled.
    "wide estimate": Schedule(data_penalty=0.05 / 3, move_size=4.0, most=60),
    # From the Wiener start, a volume's missing cone of frequencies still fills in slowly.
    "volume": Schedule(move_size=5.6),
    # A periodic Gaussian data term is solved exactly, so there is no data block.
    "periodic": Schedule(
        relaxed=Annealed(
            norm=1.0, sigma=0.18, peak=60.0, rise=19, bend=2.3, last_sigma=3.0, relaxation=1.75
        ),
        move_size=1.5,
        damping=0.37,
        rounding=5.8,
    ),
    # On large images the penalty grows at each iteration. This converges faster, except near the
    # border.
    "large": _LARGE,
    # Several shots fill in one another's zeros, so their start is soon found.
    "large burst": replace(_LARGE, conjugate_steps=4),
    "quick": _QUICK,
    # Each step towards a field's start costs as much as an iteration.
    "quick field": replace(_QUICK, conjugate_steps=4, damping=0.33, extra_margin=0),
}


@dataclass(frozen=True)
class Stages:
    """How an instrument's model is solved: as a row of problems, each weighted by the last."""

    penalties: tuple[float, ...]  # of the first stages; the last of them goes on
    prior_share: float  # of the step
    move_size: float  # as a share of each pixel's value plus its noise: what `tol` is a share of
    fewest: int = 30  # iterations
    has_hessian: bool = True
    # The iterations that come first, on grids that are 2, 4 and so on times coarser across.
    coarse_counts: tuple[int, ...] = ()
    count: int = 0  # a set number of iterations on the volume's own grid, if there is one

    def stages(self, is_warm: bool = False) -> Iterator[tuple[int, float]]:
        """The length and the penalty of each. The first are short, as their weights are rough."""
        yield from ((5, penalty) for penalty in self.penalties[:-1] if not is_warm)
        yield from itertools.repeat((10, self.penalties[-1]))


# A soft penalty acts as momentum, which a volume's missing cone of frequencies needs.
_VOLUME = Stages((0.5, 0.22, 0.11), prior_share=0.3, move_size=4.0)
STAGED = {
    "instrument plane": Stages((0.5, 0.3, 0.3), prior_share=0.5, move_size=1.0, fewest=60),
    "instrument volume": _VOLUME,
    # Second-order TV is half of a volume's time and memory, for 1 to 2 dB.
    "large instrument volume": replace(_VOLUME, has_hessian=False, move_size=6.0),
    # A large widefield stack loses about 1 dB by this, and takes a sixth of the time.
    "quick instrument volume": Stages(
        (0.3, 0.12, 0.06), 0.2, 0.0, has_hessian=False, coarse_counts=(20, 40), count=6
    ),
}

# The paper's rules, tuned for this scaling. The fixed ones keep their steps 1% inside the limit,
# as the theorems ask. An adaptive one gets the ratio beta at which its penalty settles near theirs.
PAPER_RULES: dict[str, Rule] = {
    "fixed": optim.Fixed(sigma=0.6, norm=1.005),
    "decreasing": optim.Decreasing(tau0=5.0, beta=0.25),
    "extended": optim.Extended(tau0=2.0, beta=0.25),
    "nondecreasing": optim.NonDecreasing(tau0=2.5, beta=0.15, psi=1.35),
    "padmm": optim.PADMM(sigma=0.6, norm=1.005),
}


@dataclass(frozen=True)
class Effort:
    """The schedule, the method and the limits of one solve."""

    schedule: str
    method: str | Rule
    max_iter: int
    tol: float
    compile: bool = False
    is_set_count: bool = False  # `max_iter` is the schedule's own, and not the user's limit

    def rule(self, has_unit_norm: bool, relaxed: Rule | None = None) -> Rule:
        """Without `has_unit_norm`, a rule that needs the norm of A is left to estimate it.

        `relaxed` stands in for the schedule's own rule.
        """
        if isinstance(self.method, Rule):
            rule = self.method
            lacks_norm = isinstance(rule, ConstantSteps) and rule.norm is None
            return rule.with_norm(1.005) if lacks_norm and has_unit_norm else rule
        rule = PAPER_RULES.get(self.method) or relaxed or SCHEDULES[self.schedule].relaxed
        if isinstance(rule, Annealed) and (self.is_set_count or self.max_iter <= rule.rise):
            rule = replace(rule, rise=max(self.max_iter - 1, 1))
        return rule if has_unit_norm else rule.with_norm(None)
