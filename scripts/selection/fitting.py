"""The weights under which the best score picks the best kernel: a cost-sensitive logit model."""

import zlib
from collections import defaultdict
from collections.abc import Collection

import numpy as np
from scipy import optimize, special

from tvrestore.blind.scoring import MARGIN, WEIGHTS

UNBLURRED = ("none", "ground")  # the kinds of case that any change harms
MAIN_JOB = ("lens", "gaussian", "handheld", "window")  # These kinds count twice.
FOLDS, RIDGE, TEMPERATURE, REGRET = 5, 0.05, 0.7, 3.0
# So that the ridge holds all weights alike.
UNITS = {"ripple": 5, "ripple of a disk": 5, "evenness": 5, "shortness of a streak": 3}


def kind_of(record: dict) -> str:
    return record["name"].split()[0]


def worth(gain: float, kind: str) -> float:
    """A loss counts for more than a gain, and the first decibel for more than the tenth."""
    gain = min(gain, -1) if kind in UNBLURRED else gain
    return max(2 * gain, -5) + max(5 * gain, -1) if gain < 0 else 3 * np.log1p(gain / 2)


def fitted(records: list[dict], free: Collection[str] = WEIGHTS) -> dict[str, float]:
    """The weights that are not `free` stay as they are."""
    units = np.array([UNITS.get(name, 1) for name in WEIGHTS])
    # The first choice of each case is to leave it alone. Missing choices get a hopeless offset.
    shape = len(records), 1 + max(len(record["candidates"]) for record in records)
    terms, worths, offsets = np.zeros((*shape, len(units))), np.zeros(shape), np.full(shape, -1e3)
    for row, record in enumerate(records):
        offsets[row, : 1 + len(record["candidates"])] = 0
        for column, one in enumerate(record["candidates"], 1):
            terms[row, column] = units * [one["terms"].get(name, 0) for name in WEIGHTS]
            worths[row, column] = worth(one["gain"], kind_of(record))
    regrets = worths.max(1, keepdims=True) - worths
    counts = np.array([1 + (kind_of(record) in MAIN_JOB) for record in records])

    def loss(weights):
        scores = terms @ weights + offsets
        # A poor choice has to lose by a margin that grows with its regret, to any good one.
        poor, good = scores + np.log1p(REGRET * regrets), scores - regrets / TEMPERATURE
        value = counts @ (special.logsumexp(poor, 1) - special.logsumexp(good, 1))
        pull = counts[:, None] * (special.softmax(poor, 1) - special.softmax(good, 1))
        return value + RIDGE * weights @ weights / 2, np.tensordot(pull, terms) + RIDGE * weights

    # The loss has other, poorer minima, so the fit starts from the present weights.
    start = np.array([*WEIGHTS.values()]) / units
    bounds = [
        (None, None) if name in free else (w, w) for name, w in zip(WEIGHTS, start, strict=True)
    ]
    best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    return dict(zip(WEIGHTS, (best * units).round(1).tolist(), strict=True))


def outcome(record: dict, weights: dict[str, float]) -> float | None:
    """The gain of the kernel that these weights choose, or None if they choose none."""

    def score(one):
        return sum(weights[name] * value for name, value in one["terms"].items())

    best = max(record["candidates"], key=score, default=None)
    return best["gain"] if best and score(best) > MARGIN else None


def held_out(records: list[dict], free: Collection[str] = WEIGHTS) -> list[float | None]:
    """The outcome of each case under weights that were fitted without its scene."""
    folds = [zlib.crc32(record["scene"].encode()) % FOLDS for record in records]
    weights = {
        fold: fitted([r for r, own in zip(records, folds, strict=True) if own != fold], free)
        for fold in set(folds)
    }
    return [outcome(r, weights[fold]) for r, fold in zip(records, folds, strict=True)]


def summary(records: list[dict], outcomes: list[float | None]) -> list[str]:
    kinds = defaultdict(list)
    for record, gain in zip(records, outcomes, strict=True):
        kinds[kind_of(record)].append(gain)
    lines = []
    for kind, own in kinds.items():
        gains, changed = np.array([gain or 0 for gain in own]), sum(g is not None for g in own)
        lines.append(
            f"{kind:10}{len(own):4} cases,{changed:4} changed,{(gains < -0.1).sum():3} lose; "
            f"mean {gains.mean():+.2f} dB"
        )
    return lines
