"""The best kernel of each kind for one picture, with the evidence for it."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from tvrestore.blind import levelling, refitting, shapes, support, trails
from tvrestore.blind.evidence import Judge
from tvrestore.blind.fitting import Strategy
from tvrestore.blind.latent import EVEN
from tvrestore.blind.picture import ZOOM, Picture, is_burnt_out, resized
from tvrestore.blind.spectrum import Periodogram
from tvrestore.imaging.tone import ToneCurve
from tvrestore.operators import differences
from tvrestore.psf import specs
from tvrestore.runtime.caching import cached_property
from tvrestore.runtime.threads import side_by_side

_JUDGED_SIDE, _QUARTER_SIDE = 800, 448
_TIE = 0.002  # a smaller difference in lead means nothing
_WIDEST_DISK, _WIDE_SCALE = 64, 0.35  # a wider disk's zeros show only in a reduced copy


@dataclass(frozen=True)
class Candidate:
    """A kernel, sampled at `scale` times the picture's size, and its lead over no blur."""

    kind: str
    kernel: np.ndarray
    lead: float
    numbers: tuple[float, ...] = ()  # of its spec, for a named shape
    scale: float = 1.0
    confirmed: bool = False  # two starts of the search led to it
    misfit: float = 0.0  # of a disk to the picture's spectrum, as a share of the best Gaussian's
    is_averaged: bool = False  # It is the mean of two fits, and so more exact than one.

    @property
    def length(self) -> float:
        """The standard deviation along it, in the picture's pixels."""
        return float(support.spread(self.kernel)[1]) / self.scale

    @property
    def width(self) -> float:
        """And across it."""
        return float(support.spread(self.kernel)[0]) / self.scale

    def __str__(self) -> str:
        size = self.numbers[0] if self.numbers else self.length
        return f"{self.kind} {size:.1f} leads by {self.lead:.4f}" + " twice" * self.confirmed


class Examination:
    """One picture, under each of the tone curves that it may have."""

    def __init__(
        self,
        pictures: Sequence[Picture],
        longest: int,
        jpeg_step: float,
        budget: trails.SearchBudget,
    ) -> None:
        """The likeliest curve comes last."""
        self.pictures, self.longest, self.jpeg_step = pictures, longest, jpeg_step
        self.level, self.budget = trails.trial_level(pictures[0].shape), budget
        self.scale = ZOOM**-self.level
        place = pictures[0].edges.best(_JUDGED_SIDE)[1]
        self.parts = [picture.part(place) for picture in pictures]
        self._refined: dict[tuple, np.ndarray] = {}

    @cached_property
    def judges(self) -> list[Judge]:
        return side_by_side(lambda part: Judge(part, self.scale, self.longest), self.parts)

    @cached_property
    def finder(self) -> trails.Finder:
        return trails.Finder(self.pictures, self.judges, self.longest, self.budget)

    @cached_property
    def round_fit(self) -> shapes.RoundFit:
        return shapes.round_blurs(self._periodogram(1.0), min(self.longest, _WIDEST_DISK))

    def _periodogram(self, scale: float) -> Periodogram:
        """With the noise that JPEG took out, or its empty bands would pass for a blur's."""
        part = self.parts[-1]
        bare = _without_lights(part, scale) if is_burnt_out(part) else None
        bare = bare or Periodogram.of(resized(part.light, scale)[None, None, None], 256, 9)
        floor = float(part.noise.mean()) * (1 + (0.5 * self.jpeg_step / part.grain) ** 2) * scale**2
        return dataclasses.replace(bare, power=bare.power + (floor if self.jpeg_step else 0))

    def lead(self, kernel: np.ndarray, scale: float = 1.0) -> float:
        """Under the curve that suits the kernel best."""
        return max(self._leads(kernel, scale))

    def _leads(self, kernel: np.ndarray, scale: float = 1.0) -> list[float]:
        return side_by_side(lambda judge: judge.lead(kernel, scale), self.judges)

    def named(self, kind: str, *numbers: float) -> Candidate:
        kernel = specs.SHAPES[kind](*numbers)
        return Candidate(kind, kernel, self.lead(kernel), numbers)

    @cached_property
    def disk(self) -> Candidate:
        def of(fit: shapes.RoundFit, scale: float) -> Candidate:
            named = self.named("disk", fit.radius / scale)
            return dataclasses.replace(named, misfit=fit.disk_misfit)

        found = of(self.round_fit, 1.0)
        if self.longest > _WIDEST_DISK and found.misfit > 0.3:
            reduced = self._periodogram(_WIDE_SCALE)
            wide = of(shapes.round_blurs(reduced, int(self.longest * _WIDE_SCALE)), _WIDE_SCALE)
            if wide.lead > max(found.lead, 0) and wide.misfit < 1:
                return wide
        return found

    @cached_property
    def line(self) -> Candidate:
        """A pattern search from the cepstrum's guesses, of which the shorter is the safer."""
        # A longer line has so little of the picture to be judged on that its lead means nothing.
        longest = min(self.longest, int(math.sqrt(math.prod(self.parts[0].shape))) // 6)
        guesses = shapes.line_blurs(self._periodogram(1.0), longest)
        short, long = (self.named("motion", *guess) for guess in guesses)
        best = long if long.lead > max(2 * short.lead, 0) else short
        for step in (0.6, 0.25) if best.lead > 0.005 else ():
            for along, turn in ((step, 0.0), (0.0, math.degrees(step / best.numbers[0]))):
                length, angle = best.numbers
                moves = (
                    self.named("motion", max(length + way * along, 2), (angle + way * turn) % 180)
                    for way in (-1, 1)
                )
                best = max(best, *moves, key=lambda line: line.lead)
        return best

    def trail(self, starts: Sequence[Strategy], patience: int) -> Candidate:
        return self._of_trail(self.finder.best(starts, patience))

    @property
    def first_trail(self) -> Candidate:
        return self._of_trail(self.finder.first())

    def _of_trail(self, found: trails.Trail) -> Candidate:
        return Candidate("shake", found.kernel, found.merit, (), self.scale, found.confirmed)

    def _suited(self, kernel: np.ndarray, scale: float) -> tuple[int, float]:
        """Which curve suits a kernel best, and its lead there."""
        leads = self._leads(kernel, scale)
        return int(np.argmax(leads)), max(leads)

    def at_full_size(self, trail: Candidate) -> Candidate:
        if (key := (trail.kernel.shape, trail.kernel.tobytes())) not in self._refined:
            self._refined[key] = self._refine(trail)
        return dataclasses.replace(
            trail, kernel=self._refined[key], scale=1.0, is_averaged=not self.level
        )

    def _refine(self, trail: Candidate) -> np.ndarray:
        """Level by level. Fine detail that the reduced copy disowns is left out."""
        index, lead = self._suited(trail.kernel, trail.scale)
        picture, judge, polish = self.pictures[index], self.judges[index], self.budget.polish
        kernel, *finer = trails.refinements(picture, trail.kernel, self.level, self.longest, polish)
        kernel = next((k for k in finer[::-1] if judge.lead(k) > 0.7 * lead - 0.001), kernel)
        return kernel if self.level else refitting.averaged_with_refit(picture, kernel)

    def by_quarter(self, kernel: np.ndarray) -> list[float]:
        """The kernel's lead in each quarter of the picture that has the room and edges to tell."""
        picture = self.pictures[self._suited(kernel, 1.0)[0]]
        if min(picture.shape) < max(4 * max(kernel.shape), 96):
            return []
        halves = [(slice(0, n // 2), slice(n // 2, n)) for n in picture.shape]
        quarters = [picture.part((rows, columns)) for rows, columns in itertools.product(*halves)]
        scores = [quarter.edges.best(_QUARTER_SIDE) for quarter in quarters]
        least = 0.3 * max(score for score, _ in scores)
        parts = [
            q.part(at) for q, (score, at) in zip(quarters, scores, strict=True) if score > least
        ]
        return side_by_side(lambda p: Judge(p, self.scale, max(kernel.shape)).lead(kernel), parts)

    def curve_for(self, kernel: np.ndarray, glare: bool) -> ToneCurve:
        """The likelier curve, unless the other, or one between them, does clearly better."""
        curves = [picture.curve for picture in self.pictures]
        if len(curves) == 1:
            return curves[0]
        leads = self._leads(kernel)
        between = ToneCurve.power(round((curves[0].gamma + curves[1].gamma) / 2, 1))
        if glare and max(leads) < -_TIE:  # Lights have spoilt the comparison.
            return curves[-1] if self.jpeg_step else between
        part = self.parts[0]
        third = Picture(part.values, part.clipped, between, part.grain)
        slack = _TIE + 0.15 * abs(max(leads))
        scores = {
            curves[-1]: leads[-1] + slack,
            curves[0]: leads[0],
            between: Judge(third, self.scale, self.longest).lead(kernel),
        }
        return max(scores, key=scores.__getitem__)


def _without_lights(picture: Picture, scale: float) -> Periodogram:
    """The rim of a clipped light is sharp whatever the blur, so the slopes fade out round it."""
    light, clipped = picture.at(scale)
    gain = torch.from_numpy(levelling.away_from(clipped.numpy())) ** 2
    slopes = torch.stack(differences.gradient(light, EVEN)) * gain
    own = Periodogram.of(slopes[None, None], 256, 9)
    power = 2 * own.power / (own.radius**2 + 1e-4) / gain.square().mean().clamp_min(1e-3)
    return dataclasses.replace(own, power=power)
