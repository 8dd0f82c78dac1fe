"""The search for a camera's trail: several starts on a reduced copy, a climb, then full size."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tvrestore.estimation import support
from tvrestore.estimation.evidence import Judge
from tvrestore.estimation.fitting import Strategy
from tvrestore.estimation.picture import ZOOM, Picture
from tvrestore.estimation.shake import refine, search

# A free kernel can grow a faint tail, and a thin one keeps clear of print and brickwork.
_FREE = Strategy(0.01, levelling=1, ridge=0.05, sparsity=0, thinning=0, momentum=0.8, margin=5)
_THIN = Strategy(0.01, capped=True, balance=1, emphasis=0.6, momentum=0.5, lightest=0.1)
_SLOW = replace(_FREE, dear=0.04, fair=0.006, rounds=8, stiffest=30, least_edge=0.04, ridge=2)
# Of about ninety strategies, each of these in turn found the most that those before it missed.
STARTS = (
    replace(_FREE, capped=True, balance=1, lightest=0.1, first_side=19),
    replace(_THIN, thinning=0.02, first_side=27),
    replace(_SLOW, emphasis=0.6, lightest=0.05),
    replace(_FREE, capped=True, balance=1, first_side=19),
    replace(_THIN, ridge=0.03),
    replace(_FREE, rounds=7, faintest=0.06, first_side=9),
)
_FINE = Strategy(0.004, 0.0007, stiffest=30, least_edge=0.04, ridge=0.5, momentum=0.5)
_CLIMBS = (replace(_FINE, sparsity=0.003, thinning=0.005, faintest=0.03), *STARTS[:2])
POLISH = replace(
    _FINE, fair=3e-4, levelling=0.85, sparsity=0, thinning=0.003, faintest=0.035, sides=(800, 800)
)
_SAME = 0.9  # the correlation of two kernels that are one trail
CLEAR_LEAD = 0.012
# In nats. Each value of a kernel has to be coded too, or a cloud of them could fit the scene.
_PRICE = 1.0


@dataclass(frozen=True)
class Trail:
    """A kernel at the trial level. It is `confirmed` if two starts led to it."""

    kernel: np.ndarray
    merit: float
    confirmed: bool = False


def trial_level(shape: Sequence[int]) -> int:
    """The level at which starts are compared. A reduced copy is cheaper, and has less noise."""
    side = math.sqrt(math.prod(shape))
    return 0 if side <= 320 else 1 if side <= 450 else 2


def merit(kernel: np.ndarray, judges: Sequence[Judge]) -> float:
    """The lead of a kernel at the judges' scale, less what it lacks of being one thin path."""
    lead = max(judge.lead(kernel, judge.scale) for judge in judges)
    lead -= _PRICE * np.count_nonzero(kernel) / judges[0].pixels
    return lead - 0.5 * abs(lead) * (1 - support.cohesion(kernel))


def find_trail(
    pictures: Sequence[Picture],
    judges: Sequence[Judge],
    longest: int,
    starts: Sequence[Strategy],
    patience: int,
) -> Trail:
    """The best trail in one picture under any of its tone curves, the likeliest of which is last.

    It gives up after `patience` starts if none of them has a lead.
    """
    level = trial_level(pictures[0].shape)

    def scored(kernel: np.ndarray) -> Trail:
        return Trail(kernel, merit(kernel, judges))

    def suited_to(trail: Trail) -> Picture:
        return pictures[int(np.argmax([j.lead(trail.kernel, j.scale) for j in judges]))]

    trails: list[Trail] = []
    picture = pictures[-1]
    for count, strategy in enumerate(starts, 1):
        trails.append(scored(search(picture, strategy, longest, level)))
        best, *others = sorted(trails, key=lambda trail: -trail.merit)
        confirmed = any(support.are_alike(best.kernel, other.kernel, _SAME) for other in others)
        if confirmed and best.merit > CLEAR_LEAD:
            break
        if count >= patience and best.merit < CLEAR_LEAD / 4:
            break
        # Until a trail has shown which curve suits it, the other curve gets one start in three.
        picture = (
            suited_to(best) if best.merit > CLEAR_LEAD else pictures[0 if count % 3 == 1 else -1]
        )
    if best.merit <= 0:
        return best
    picture = suited_to(best)
    for strategy in _CLIMBS:
        for _ in range(3):
            moved = scored(refine(picture, best.kernel, 1, strategy, longest, level))
            rising = moved.merit > 1.05 * best.merit
            best = max(best, moved, key=lambda trail: trail.merit)
            if not rising:
                break
    # Letters that repeat along a line leave a faint copy of themselves beside the trail.
    bare = scored(support.tight(support.pruned(best.kernel, 0.12, 0.2)))
    if np.count_nonzero(bare.kernel) < np.count_nonzero(best.kernel) / 2.5:
        best = bare if bare.merit > 0.8 * best.merit else best
    return Trail(best.kernel, best.merit, confirmed)


def refinements(
    picture: Picture, kernel: np.ndarray, level: float, longest: int
) -> Iterator[np.ndarray]:
    """A kernel from `level` at full size: only magnified, then refined on each finer level."""
    steps = max(round(level), 1)
    length = support.spread(kernel)[1] * ZOOM**level
    yield support.magnified(kernel, ZOOM**level, longest)
    for step in range(steps - 1, -1, -1):
        at = level * step / steps
        kernel = refine(picture, kernel, ZOOM ** (level / steps), POLISH, longest, at)
        if support.spread(kernel)[1] * ZOOM**at < 0.7 * length:
            return  # Noise, or the camera's own sharpening, is drawing it towards no blur.
        yield support.magnified(kernel, ZOOM**at, longest) if step else support.tight(kernel)
