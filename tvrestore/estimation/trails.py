"""The search for a camera's trail: several starts on a reduced copy, a climb, then full size."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tvrestore.estimation import support
from tvrestore.estimation.evidence import Judge
from tvrestore.estimation.picture import Picture
from tvrestore.estimation.shake import ZOOM, Strategy, refine, search

# Of about ninety strategies, each of these in turn found the most that those before it missed.
_PLAIN = Strategy(0.01, levelling=1, ridge=0.05, sparsity=0, thinning=0, momentum=0.8, margin=5)
_THIN = Strategy(0.01, capped=True, balance=1, emphasis=0.6, momentum=0.5, lightest=0.1)
_STARTS = (
    dataclasses.replace(_PLAIN, capped=True, balance=1, lightest=0.1, first_side=19),
    dataclasses.replace(_THIN, thinning=0.02, first_side=27),
    dataclasses.replace(
        _PLAIN,
        dear=0.04,
        fair=0.006,
        rounds=8,
        stiffest=30,
        least_edge=0.04,
        emphasis=0.6,
        ridge=2,
        lightest=0.05,
    ),
    dataclasses.replace(_PLAIN, capped=True, balance=1, first_side=19),
    dataclasses.replace(_THIN, ridge=0.03),
    dataclasses.replace(_PLAIN, rounds=7, faintest=0.06, first_side=9),
)
_POLISH = Strategy(
    0.004,
    0.0007,
    stiffest=30,
    least_edge=0.04,
    ridge=0.5,
    sparsity=0.003,
    thinning=0.005,
    momentum=0.5,
    faintest=0.03,
    lightest=0.01,
    sides=(420, 640),
)
_CLIMBS = (dataclasses.replace(_POLISH, sides=(300, 420)), _STARTS[0], _STARTS[1])
_SAME = 0.9  # the likeness of two kernels that are one trail
_CLEAR_LEAD = 0.012
# In nats. Each value of a kernel has to be coded too, or a cloud of them could fit the scene.
_PRICE = 1.0


@dataclass(frozen=True)
class Trail:
    """A kernel at a level of the pyramid, and its lead there."""

    kernel: np.ndarray
    level: int
    lead: float

    @property
    def merit(self) -> float:
        """A camera cannot jump, so a trail in pieces gets less credit for its lead."""
        return self.lead - 0.5 * abs(self.lead) * (1 - support.cohesion(self.kernel))

    @property
    def length(self) -> float:
        """The standard deviation along it, in pixels of the whole picture."""
        return float(support.spread(self.kernel)[1]) * ZOOM**self.level


def trial_level(shape: Sequence[int]) -> int:
    """The level at which starts are compared. A reduced copy is cheaper, and has less noise."""
    side = math.sqrt(math.prod(shape))
    return 0 if side <= 320 else 1 if side <= 450 else 2


def find_trail(
    pictures: Sequence[Picture], judges: Sequence[Judge], longest: int, starts: int, patience: int
) -> Trail:
    """The best trail in any of `pictures`, which are one picture under several tone curves.

    It gives up after `patience` starts if none of them has a lead.
    """
    level = trial_level(pictures[0].shape)

    def scored(kernel: np.ndarray) -> Trail:
        lead = max(judge.lead(kernel, ZOOM**-level) for judge in judges)
        return Trail(kernel, level, lead - _PRICE * np.count_nonzero(kernel) / judges[0].pixels)

    trails = [scored(search(picture, _STARTS[0], longest, level)) for picture in pictures]
    order = sorted(range(len(pictures)), key=lambda index: -trails[index].merit)
    for count, strategy in enumerate(_STARTS[1:starts], 1):
        best, *others = sorted(trails, key=lambda trail: -trail.merit)
        agreed = any(support.likeness(best.kernel, other.kernel) > _SAME for other in others)
        if count > 1 and agreed and best.lead > _CLEAR_LEAD:
            break
        if count >= patience and best.lead < _CLEAR_LEAD / 3:
            return best
        # Until one curve has shown a trail, they take turns.
        picture = pictures[order[0 if best.lead > _CLEAR_LEAD else count % len(order)]]
        trails.append(scored(search(picture, strategy, longest, level)))
    best = max(trails, key=lambda trail: trail.merit)
    leads = [judge.lead(best.kernel, ZOOM**-level) for judge in judges]
    picture = pictures[int(np.argmax(leads))]
    for strategy in _CLIMBS if best.lead > 0 else ():
        for _ in range(3):
            moved = scored(refine(picture, best.kernel, 1, strategy, longest, level))
            rising = moved.merit > 1.05 * best.merit
            best = max(best, moved, key=lambda trail: trail.merit)
            if not rising:
                break
    return best


def at_full_size(picture: Picture, kernel: np.ndarray, level: float, longest: int) -> np.ndarray:
    """A kernel from `level`, magnified and refined a level at a time."""
    steps = max(round(level), 1)
    for step in range(steps - 1, -1, -1):
        zoom = ZOOM ** (level / steps)
        kernel = refine(picture, kernel, zoom, _POLISH, longest, level * step / steps)
    return kernel
