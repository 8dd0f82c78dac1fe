"""The choice among the candidates for one picture: a kernel, or the reason for having none."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tvrestore.camera.tone import ToneCurve
from tvrestore.estimation import lamps
from tvrestore.estimation.candidates import Candidate, Examination
from tvrestore.estimation.picture import Picture, luminance
from tvrestore.estimation.sharpness import edge_widths
from tvrestore.estimation.streaks import light_streaks

_log = logging.getLogger(__name__)

# Edge widths. A good lens gives up to the first, and a soft one up to the second.
_CRISP, _SOFT = 0.5, 0.92
# Sharp photographs read as Gaussians of 0.3 to 0.75 pixels, from their lens and their sampling.
_LEAST_SIGMA, _LEAST_RADIUS, _LEAST_LENGTH = 0.85, 1.5, 1.35
_COMPACT = 3.0  # a shorter trail is much like a Gaussian, which the judge cannot see
# Leads, in nats per pixel.
_FAINT, _FAIR, _CLEAR = 0.002, 0.005, 0.012
_SURE_MISFIT, _MOST_MISFIT = 0.35, 0.8
_LEAST_COPIES, _WORST_STREAK = 7, -0.015
_LAMPS = 2e-4  # the share of clipped pixels from which a picture has lamps


@dataclass(frozen=True)
class Finding:
    """`candidate` is at full size. Without one, the picture is either sharp or `blurred`."""

    candidate: Candidate | None
    blurred: bool = True
    curve: ToneCurve | None = None
    doubtful: bool = False


class Inquiry:
    """Weighs the kinds of blur against one another."""

    def __init__(self, pictures: Sequence[Picture], longest: int, jpeg_step: float) -> None:
        self.plain = Examination(pictures, longest, jpeg_step)
        self.picture = picture = pictures[0]
        self.widths = edge_widths(luminance(picture.values).numpy(), picture.clipped.numpy())
        self.is_soft = self.widths.usual >= _SOFT
        self.has_lamps = float(picture.clipped.float().mean()) > _LAMPS
        _log.debug("%s", self.widths)

    def finding(self, family: str) -> Finding:
        if family == "defocus":
            return self._defocus()
        if family == "shake":
            return self._shake(insist=True) or Finding(None)
        disk, misfit = self.plain.disk()
        _log.debug("%s, misfit %.2f; %s", disk, misfit, self.plain.round_fit)
        fits = misfit < _SURE_MISFIT or (misfit < _MOST_MISFIT and disk.lead > _FAIR)
        is_disk = fits and disk.numbers[0] >= _LEAST_RADIUS and self.widths.usual > _CRISP
        if is_disk and misfit < _SURE_MISFIT and disk.lead > _FAINT:
            return self._found(disk)
        sigma = self.plain.round_fit.sigma
        round_blur = disk if is_disk else None
        if not is_disk and sigma >= _LEAST_SIGMA and self.is_soft:
            round_blur = self.plain.named("gaussian", sigma)
        shake = self._shake(rival=round_blur)
        if shake or round_blur:
            return shake or self._found(round_blur)
        return Finding(None, blurred=self.is_soft or self.widths.widest_way > 1.1)

    def _defocus(self) -> Finding:
        disk, misfit = self.plain.disk()
        sigma = self.plain.round_fit.sigma
        if misfit < 1 or disk.lead > _FAIR:
            return self._found(disk, doubtful=misfit >= _MOST_MISFIT)
        sigma = max(sigma, 0.8 * self.widths.narrow, 0.5)
        return self._found(self.plain.named("gaussian", sigma), doubtful=sigma < _LEAST_SIGMA)

    def _shake(self, rival: Candidate | None = None, insist: bool = False) -> Finding | None:
        """The best line or trail, if it beats no blur and the `rival` by enough."""
        is_crisp = self.widths.usual < _CRISP and self.widths.widest_way < _SOFT
        patience = 6 if insist else 1 if is_crisp else 3 if rival or not self.is_soft else 6
        source = self.plain
        trail, line = source.trail(6, patience), source.line()
        _log.debug("%s; %s", trail, line)
        if (
            max(trail.lead, line.lead) < _CLEAR
            and (not is_crisp or insist)
            and (self.has_lamps or not rival)
        ):
            night = self._levelled()
            other = night.trail(2, 2)
            _log.debug("levelled: %s", other)
            if other.lead > max(trail.lead, 0) + _FAINT or (
                other.lead > _FAINT and other.length > 1.3 * trail.length and trail.lead < _FAIR
            ):
                source, trail = night, other
        # The softer the edges, the less it takes to believe in a blur.
        least = _FAINT if self.is_soft else _FAIR if self.widths.usual > _CRISP else _CLEAR
        if rival:
            least = max(rival.lead, 0) + (_FAIR if rival.kind == "disk" else 1.5 * _FAINT)
        elif self.widths.usual > 1.1 and trail.length < _COMPACT:
            least = 0
        # A free-form kernel has hundreds of values to fit with, so a line wins ties.
        if line.lead > max(least, _CLEAR, 0.9 * trail.lead):
            return self._found(line)
        if trail.lead > least and trail.length > _LEAST_LENGTH:
            return self._found(source.at_full_size(trail), source)
        if self.has_lamps and not rival and (streak := self._streak()):
            return Finding(streak, curve=self.plain.pictures[-1].curve, doubtful=True)
        return self._found(source.at_full_size(trail), source, doubtful=True) if insist else None

    def _levelled(self) -> Examination:
        return Examination([lamps.levelled(self.picture)], self.plain.longest, 0)

    def _streak(self) -> Candidate | None:
        """A mark that many lamps have drawn alike, and that the rest of the picture allows."""
        streaks = light_streaks(self.plain.pictures[-1], self.plain.longest, 2)
        repeated = [streak.kernel for streak in streaks if streak.copies >= _LEAST_COPIES]
        if not repeated:
            return None
        night = self._levelled()
        best = max((Candidate("shake", k, night.lead(k)) for k in repeated), key=lambda c: c.lead)
        _log.debug("streak: %s", best)
        return best if best.lead > _WORST_STREAK and best.length > _COMPACT else None

    def _found(
        self, candidate: Candidate, source: Examination | None = None, doubtful: bool = False
    ) -> Finding:
        """Choose the curve, and let the picture's quarters vote on the kernel."""
        plain, source = self.plain, source or self.plain
        leads = [judge.lead(candidate.kernel) for judge in plain.judges]
        # The likelier curve keeps its place unless the other does clearly better.
        slack = 0.002 + 0.15 * abs(max(leads))
        index = len(leads) - 1 if leads[-1] + slack >= leads[0] else 0
        _log.debug("by curve: %s", np.round(leads, 4))
        if candidate.kind == "shake" and min(self.picture.shape) >= 6 * max(candidate.kernel.shape):
            votes = source.agreement(
                source.pictures[min(index, len(source.pictures) - 1)], candidate.kernel
            )
            _log.debug("by quarter: %s", np.round(votes, 4))
        return Finding(candidate, True, plain.pictures[index].curve, doubtful)
