"""The choice among the candidates for one picture: a kernel, or the reason for having none."""

import functools
import logging
from dataclasses import astuple, dataclass, replace

import numpy as np

from tvrestore.blind import levelling, support, trails
from tvrestore.blind.candidates import Candidate, Examination
from tvrestore.blind.picture import has_lights, is_burnt_out, is_night, luminance
from tvrestore.blind.sharpness import EdgeWidths, edge_widths, skew
from tvrestore.blind.streaks import light_streaks
from tvrestore.imaging.tone import STRAIGHT, ToneCurve
from tvrestore.psf import specs

_log = logging.getLogger(__name__)

# Edge widths, in pixels. A good lens gives up to the first, and a soft one up to the second.
_CRISP, SOFT = 0.5, 0.92
_GLANCED = 1.3  # With softer edges, a short trail may be only a piece of the blur.
_SOFT_AT_NIGHT = 0.75  # Light streaks are sharp, and bring the median down.
# Sharp photographs read as Gaussians of 0.3 to 0.75 pixels, from their lens and their sampling.
_LEAST_SIGMA, _LEAST_RADIUS, _LEAST_LENGTH = 0.85, 1.5, 1.35
_COMPACT = 3.0  # a shorter trail is much like a Gaussian, which the judge cannot see
# Leads, in nats per pixel.
_FAINT, _MODERATE, _CLEAR = 0.002, 0.005, trails.CLEAR_LEAD
_SURE_MISFIT, _GOOD_MISFIT, _MOST_MISFIT = 0.35, 0.5, 0.8
_WORST_DISK = -0.02
_LEAST_COPIES, _WORST_STREAK = 7, -0.008
_LEAST_COHESION, _ALIKE = 0.85, 0.8
# A real lens fits the spectrum about as well as a Gaussian does, and is by far the likelier.
_LENS_MISFIT = 1.1
_WIDEST_LENS = 3.2  # in edge widths
_SKEWED = 0.025


@dataclass(frozen=True)
class Finding:
    """`candidate` is at full size. Without one, the `softness` of the edges tells why."""

    candidate: Candidate | None
    softness: float = 0.0
    curve: ToneCurve = STRAIGHT
    doubtful: bool = False
    glare: bool = False
    is_rough: bool = False  # a trail that was too short to be worth refining
    runners_up: tuple[Candidate, ...] = ()


class Selection:
    """Weighs the kinds of blur against one another."""

    def __init__(self, plain: Examination, is_said_to_be_soft: bool) -> None:
        self._shortest_refined = 0.0
        self.plain = plain
        self.picture = picture = plain.pictures[0]
        self.widths = edge_widths(luminance(picture.values).numpy(), picture.clipped.numpy())
        if is_said_to_be_soft:  # Thin strokes, as in print, read as sharper than they are.
            self.widths = EdgeWidths(*(max(width, SOFT) for width in astuple(self.widths)))
        self.is_soft = self.widths.usual >= SOFT
        self.is_all_soft = self.widths.narrow > 0.6  # not a sharp subject on a soft ground
        # A straight trail leaves the edges along it sharp.
        self.softness = max(self.widths.usual, (self.widths.usual + self.widths.widest_way) / 2)
        self.is_saturated = has_lights(picture.clipped)
        self.is_night = is_night(picture.values, picture.clipped)
        _log.debug("%s", self.widths)

    @functools.cached_property
    def levelled(self) -> Examination:
        return Examination(
            [levelling.levelled(self.picture)], self.plain.longest, 0, self.plain.budget
        )

    def work_on_shapes(self, family: str) -> None:
        """Do steps of `finding` ahead of it, which then has their results at hand."""
        if family != "shake":
            _ = self.plain.disk
        if family != "defocus":
            _ = self.plain.line

    def work_on_trail(self, family: str, refined: bool) -> None:
        """The same. It does not wait on `work_on_shapes`, so each can have a core."""
        if family != "defocus":
            trail = self.plain.trail(trails.STARTS[:2], 1)
            if refined and trail.confirmed and trail.lead > _CLEAR:
                self.plain.at_full_size(trail)

    def is_crisp_with(self, window: "Selection") -> bool:
        """Whether a reduced copy and a full-size window both have edges too sharp to search."""
        return self.softness < _CRISP and window.softness < (_CRISP + SOFT) / 2

    def short_at_a_glance(self, family: str, length: float) -> Finding | None:
        """A rough trail under `length`, if the first start leaves no doubt of one."""
        if family == "defocus" or self.softness > _GLANCED:
            return None
        trail = self.plain.first_trail
        is_short = trail.lead > _CLEAR and trail.length < length
        return Finding(trail, self.softness, is_rough=True) if is_short else None

    def finding(self, family: str, shortest_refined: float = 0.0) -> Finding:
        self._shortest_refined, self._tried = shortest_refined, list[Candidate]()
        finding = self._finding(family)
        if family != "shake":
            sigma = max(self.plain.round_fit.sigma, 0.8 * self.widths.narrow, 0.5)
            # The judge cannot see a Gaussian, which so ties with no blur.
            self._tried += [
                self.plain.disk,
                Candidate("gaussian", specs.gaussian(sigma), 0, (sigma,)),
            ]
        others = (
            c for c in self._tried if not finding.candidate or c.kind != finding.candidate.kind
        )
        return replace(finding, runners_up=tuple(sorted(others, key=lambda c: -c.lead)))

    def _finding(self, family: str) -> Finding:
        if family == "defocus":
            return self._defocus()
        if family == "shake":
            return self._shake(insist=True) or Finding(None)
        disk, misfit = self.plain.disk, self.plain.disk.misfit
        if is_burnt_out(self.picture) and self.is_all_soft:  # The judge would reject any.
            disk = replace(disk, lead=max(disk.lead, 0))
        _log.debug("%s, misfit %.2f; %s", disk, misfit, self.plain.round_fit)
        is_gaussian, rival, least = self._is_gaussian(), None, 0.0
        fits = misfit < (_MOST_MISFIT if is_gaussian or disk.lead > _FAINT else _GOOD_MISFIT)
        # The discs of a soft background fit the spectrum too, but they spoil the sharp subject.
        fits = fits and disk.lead > _WORST_DISK
        if fits and disk.numbers[0] >= _LEAST_RADIUS and self.widths.usual > _CRISP:
            if misfit < _SURE_MISFIT and disk.lead > _FAINT:
                return self._found(disk)
            rival, least = disk, max(2 * disk.lead + _MODERATE, _CLEAR)
            if disk.lead < -_FAINT and misfit > _GOOD_MISFIT:
                least = _FAINT  # It has the size, but the lens has another shape.
        elif is_gaussian and self.plain.round_fit.lens_misfit < _LENS_MISFIT and self._lens:
            rival = self._lens
            is_likely = self.plain.round_fit.lens_misfit < 1
            least = _CLEAR if is_likely else max(rival.lead, 0) + 1.5 * _FAINT
        elif is_gaussian:
            rival = self.plain.named("gaussian", self.plain.round_fit.sigma)
            least = max(rival.lead, 0) + 1.5 * _FAINT
        shake = self._shake(least)
        if rival is None and self._lens and self.softness > _GLANCED:
            trail = shake.candidate if shake else None
            if trail is None or _is_blob(trail):
                return self._found(self._lens, doubtful=True)
        return shake or (self._found(rival) if rival else Finding(None, self.softness))

    @functools.cached_property
    def _lens(self) -> Candidate | None:
        """A disk whose zeros are partly filled, if the edges are all soft enough for it."""
        fit = self.plain.round_fit
        # Clipped lights spoil the spectrum of a night scene.
        is_allowed = self.is_soft and self.is_all_soft and not self.is_night
        if not (is_allowed and _LEAST_RADIUS <= fit.lens_radius < _WIDEST_LENS * self.widths.usual):
            return None
        return replace(self.plain.named("disk", fit.lens_radius), misfit=fit.disk_misfit)

    def _is_gaussian(self) -> bool:
        """The judge cannot see a Gaussian, so the spectrum and the edges have to agree on it."""
        # Among many lights, the widest edges are their glow.
        most = 2 * self.widths.narrow if is_burnt_out(self.picture) else self.widths.usual
        width = min(self.widths.usual, most)
        least = max(_LEAST_SIGMA, 0.55 * width)
        return self.is_soft and self.is_all_soft and self.plain.round_fit.sigma >= least

    def _defocus(self) -> Finding:
        disk, misfit = self.plain.disk, self.plain.disk.misfit
        if misfit < _MOST_MISFIT or disk.lead > _MODERATE:
            return self._found(disk)
        sigma = self.plain.round_fit.sigma
        # Noise and clipping can hide a blur from the spectrum, but not from the edges.
        by_edges = min(0.8 * self.widths.narrow, self.plain.longest / 8)
        gaussian = self.plain.named("gaussian", max(sigma, by_edges, 0.5))
        return self._found(gaussian, doubtful=sigma < _LEAST_SIGMA)

    def _shake(self, rival: float = 0.0, insist: bool = False) -> Finding | None:
        """The best line or trail, if its lead is enough. A round blur sets a `rival` lead."""
        is_crisp = self.softness < _CRISP and not insist
        patience = 1 if is_crisp else 6 if insist or (self.is_soft and not rival) else 2
        line = self.plain.line
        # Levelling raises faint textures too, which in a sharp picture could pass for a blur.
        is_soft = self.softness > (_SOFT_AT_NIGHT if self.is_night else SOFT)
        may_level = insist or (is_soft and (self.is_saturated or not rival))
        trail, source = self._trail(patience, may_level, line)
        self._tried += [line, trail]
        least = rival or self._least_lead(trail)
        # In a soft picture any long line gains a little, so the free search has to second it.
        seconded = 0.7 < line.length / max(trail.length, 1) < 1.4
        # A free-form kernel has hundreds of values to fit with, so a line wins ties.
        to_beat = max(least, _MODERATE if seconded else 2 * _CLEAR, 0.85 * trail.lead)
        if line.lead > to_beat and line.length > _LEAST_LENGTH:
            return self._found(line)
        is_safe = trail.lead > _CLEAR or self._is_safe(trail, source)
        if trail.lead > least and trail.length > _LEAST_LENGTH and is_safe:
            finding = self._trail_found(trail, source, unanimous=is_crisp)
            is_safe = not is_crisp and self._is_safe(finding.candidate or trail, source)
            if is_safe or not finding.doubtful:
                return finding
        if self.is_night and not rival and (streak := self._streak()):
            return self._found(streak, doubtful=True)
        return replace(self._trail_found(trail, source), doubtful=True) if insist else None

    def _trail(
        self, patience: int, may_level: bool, line: Candidate
    ) -> tuple[Candidate, Examination]:
        """From the picture as it is or, if that leaves doubt, from a levelled copy."""
        trail = self.plain.trail(trails.STARTS, patience)
        _log.debug("%s; %s", trail, line)
        if not may_level or max(trail.lead, line.lead) > (1 if trail.confirmed else 2) * _CLEAR:
            return trail, self.plain
        other = self.levelled.trail(trails.STARTS[:2], 2)
        _log.debug("levelled: %s", other)
        if support.are_alike(trail.kernel, other.kernel, _ALIKE):
            trail, other = (replace(one, confirmed=True) for one in (trail, other))
        # Lights mislead the plain judge, so it decides only when it has a clear case.
        if trail.lead > _CLEAR:
            better = trails.scored(other.kernel, self.plain.judges).merit > trail.lead
        else:
            to_beat = max(trails.scored(trail.kernel, self.levelled.judges).merit, 0.7 * trail.lead)
            better = other.lead > to_beat
        return (other, self.levelled) if better else (trail, self.plain)

    def _is_safe(self, trail: Candidate, source: Examination) -> bool:
        """Whether to use a trail on weak evidence. The longer it is, the more harm it could do."""
        # At night the lights spoil most starts, so a second one can hardly be asked for.
        excused = trail.length < 2 * _COMPACT or (self.is_night and source is not self.plain)
        return support.cohesion(trail.kernel) > _LEAST_COHESION and (trail.confirmed or excused)

    def _least_lead(self, trail: Candidate) -> float:
        """The softer the edges, the less it takes to believe in a blur."""
        leads = [_CLEAR, _MODERATE, 1.5 * _FAINT, 0 if trail.length < _COMPACT else _FAINT]
        leads = leads if self.is_all_soft else [max(lead, 1.5 * _FAINT) for lead in leads]
        return float(np.interp(self.softness, [_CRISP, 0.8, 1.0, 1.3], leads))

    def _streak(self) -> Candidate | None:
        """A mark that many lights have drawn alike, and that the rest of the picture allows."""
        marks = [
            Candidate("shake", streak.kernel, self.levelled.lead(streak.kernel))
            for streak in light_streaks(self.plain.pictures[-1], self.plain.longest, 2)
            if streak.copies >= _LEAST_COPIES and max(streak.kernel.shape) <= self.plain.longest
        ]
        _log.debug("streaks: %s", ", ".join(map(str, marks)))
        allowed = [mark for mark in marks if mark.lead > _WORST_STREAK and mark.length > _COMPACT]
        return max(allowed, key=lambda mark: mark.lead, default=None)

    def _trail_found(
        self, trail: Candidate, source: Examination, unanimous: bool = False
    ) -> Finding:
        if trail.length < self._shortest_refined:
            return Finding(trail, self.softness, is_rough=True)
        full = source.at_full_size(trail)
        if full.lead < _MODERATE and full.length < _COMPACT:
            # The judge has not vouched for the round part of a blob, and some of it is the lens.
            kernel = support.narrowed(full.kernel, 0.9 * full.width)
            return self._found(replace(full, kernel=kernel), doubtful=True)
        votes = source.by_quarter(full.kernel)
        _log.debug("by quarter: %s", np.round(votes, 4))
        share = np.mean([lead > 0 for lead in votes] or [full.lead > _CLEAR])
        return self._found(full, doubtful=bool(share < 1 if unanimous else share <= 0.5))

    def _found(self, candidate: Candidate, doubtful: bool = False) -> Finding:
        # Only a trail's lead says how exact it is, since the judge cannot see a round blur well.
        is_round = candidate.kind in ("disk", "gaussian")
        at_risk = self.is_saturated and not candidate.numbers
        at_risk = at_risk or (self.is_night and (doubtful or not is_round))
        glare = at_risk and (doubtful or self.plain.lead(candidate.kernel) < 0.6 * _CLEAR)
        curve = self.plain.curve_for(candidate.kernel, glare)
        if is_round and self.plain.jpeg_step and is_burnt_out(self.picture):
            curve = self.plain.pictures[-1].curve  # Among lights, neither judge nor edges can tell.
        elif is_round:
            curve = self._by_edges(curve)
        return Finding(candidate, self.softness, curve, doubtful, glare)

    def _by_edges(self, curve: ToneCurve) -> ToneCurve:
        """The judge sees little of a round blur's tone curve, but a missed one skews every edge."""
        steepest = max(self.plain.pictures, key=lambda picture: picture.curve.gamma).curve
        if not curve.is_straight or steepest.is_straight:
            return curve
        part = self.plain.parts[0]
        grey = luminance(part.values).numpy()
        is_skewed = skew(grey, part.clipped.numpy(), max(self.widths.usual, 1)) > _SKEWED
        return steepest if is_skewed else curve


def _is_blob(trail: Candidate) -> bool:
    """Whether a trail is small, roundish and weakly supported, and so a poor copy of a disk."""
    return trail.lead < _CLEAR and trail.length < min(_COMPACT, 2.5 * trail.width)
