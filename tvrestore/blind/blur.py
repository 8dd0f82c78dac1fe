"""From a photograph of any size to an estimate of its blur."""

import dataclasses
import logging
import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tvrestore.blind import polishing, ringing, support, trails, varying
from tvrestore.blind.candidates import Candidate, Examination
from tvrestore.blind.colours import by_colour
from tvrestore.blind.estimate import RESTRAINT, TRUSTED_LENGTH, BlurEstimate, without_kernel
from tvrestore.blind.evidence import Judge
from tvrestore.blind.photograph import DETAIL_SIDE, Photograph
from tvrestore.blind.picture import ZOOM, luminance
from tvrestore.blind.sharpness import is_plain
from tvrestore.blind.verdict import SOFT, Finding, Selection
from tvrestore.imaging.tone import STRAIGHT, ToneCurve
from tvrestore.limits import MAX_ESTIMATED_SIDE, SMALLEST_ESTIMATED
from tvrestore.psf import specs
from tvrestore.runtime.heap import reused_buffers
from tvrestore.runtime.threads import cores, one_thread, plain_torch, side_by_side

_log = logging.getLogger(__name__)

_LONGEST = 161  # in the picture that is searched, which may be a reduced copy
_USUAL_CURVE = ToneCurve.power(2.2)
_SEEN_IN_OVERVIEW = 2.0  # the length from which a reduced copy shows a blur well
_UNSEEN_SIDE = 15  # and the side of a kernel that it may miss
_ROUGH = 0.9 * _SEEN_IN_OVERVIEW  # A trail that is shorter there is left to a window.
_GUARDING = 2.0
_POLISHED_SIDE = 700  # A smaller picture has too little to hold out.
_EXACT_DISK, _PER_MISFIT = 0.35, 2.0
_FULL_BUDGET = trails.SearchBudget()
# A short trail, in the richest window of a large picture, is found as well with less.
_DETAIL_BUDGET = trails.SearchBudget(
    dataclasses.replace(trails.POLISH, rounds=3, stiffest=8, sides=(DETAIL_SIDE, DETAIL_SIDE)),
    enough=2 * trails.CLEAR_LEAD,
)


@dataclass(frozen=True)
class Request:
    """What the user said of the blur. `longest` and `curve` are found when they are None."""

    family: str  # one of `arguments.FAMILIES`
    longest: int | None
    curve: ToneCurve | None
    varying: bool | str
    is_subject: bool = False  # The user drew a box round it, and so says that it is blurred.


def largest_side(longest: int | None) -> int:
    """No estimate's frame is larger. A named shape has a rim beyond its nominal size."""
    return max(longest or MAX_ESTIMATED_SIDE, 7) + 4


@torch.no_grad()
def estimate_blur(photograph: Photograph, request: Request) -> BlurEstimate:
    """It runs on the CPU: its many small steps branch on their results, which would idle a GPU."""
    if min(photograph.overview.shape[1:]) >= 3 * SMALLEST_ESTIMATED:
        photograph = photograph.without_overlays()
    if request.is_subject and not request.varying:
        photograph = photograph.without_rim()
    estimate = _estimate(photograph, dataclasses.replace(request, is_subject=False))
    if request.is_subject and estimate.kind == "none":
        again = _estimate(photograph, request)
        estimate = estimate if again.kind == "none" else again
    return dataclasses.replace(estimate, inside=photograph.inside)


def _estimate(photograph: Photograph, request: Request) -> BlurEstimate:
    overview, curve = photograph.overview, request.curve
    if min(overview.shape[1:]) < SMALLEST_ESTIMATED:
        small = without_kernel("sharp", "little or no blur found: the image is too small to tell")
        return dataclasses.replace(small, doubtful=True)
    if overview.mean(0).std() <= 1e-6 * overview.abs().max():
        return without_kernel("sharp")
    if request.family == "auto" and is_plain(luminance(overview).numpy()):
        return without_kernel("sharp", "little or no blur found: there is no detail to tell by")
    curves = [curve or STRAIGHT]
    if curve is None and photograph.may_have_curve:
        curves = [STRAIGHT, _USUAL_CURVE] if photograph.jpeg_step else [_USUAL_CURVE, STRAIGHT]
    # Thresholds turn rounding into a different kernel, and rounding varies with the threads.
    with reused_buffers(), one_thread(), plain_torch(overview.device):
        search = _Search(photograph, request.family, request.longest, curves, request.is_subject)
        both = None if photograph.details is None else search.at_two_sizes(photograph.details)
        is_crisp = both is None and photograph.details is not None
        if photograph.details is None:
            finding = search.selection(overview, photograph.factor).finding(request.family)
            single = search.checked(overview, finding)
        else:
            finding, single = both or (Finding(None), without_kernel("sharp"))
        lead = finding.candidate.lead if finding.candidate else 0.0
        is_shake = single.kind in ("shake", "motion") and lead > trails.CLEAR_LEAD
        if len(overview) == 3 and request.family != "shake" and not (is_shake or is_crisp):
            curve = single.curve if single.kind != "none" else curves[-1]
            if found := by_colour(photograph, curve, request.longest or MAX_ESTIMATED_SIDE):
                return dataclasses.replace(found, runners_up=single.runners_up)
        if not request.varying or min(overview.shape[1:]) < varying.SMALLEST:
            return search.polished(single)
        fields = varying.FieldSearch(
            photograph,
            curves,
            request.longest or MAX_ESTIMATED_SIDE,
            single,
            lead,
            insist=request.varying is True,
        )
        # Whatever misled the search for one kernel would mislead the search for many.
        is_misled = single.verdict == "sharp" and finding.candidate and not fields.insist
        rolled = fields.of_roll() if request.family != "defocus" and not is_misled else None
        may_be_depth = request.family != "shake" and not (rolled and not rolled.doubtful)
        best = (fields.of_depth() if may_be_depth else None) or rolled or search.polished(single)
        return dataclasses.replace(best, runners_up=single.runners_up)


@dataclass(frozen=True)
class _Search:
    photograph: Photograph
    family: str
    longest: int | None
    curves: Sequence[ToneCurve]  # the likeliest comes last
    is_subject: bool = False

    def selection(
        self,
        values: Tensor,
        factor: int,
        most: int = MAX_ESTIMATED_SIDE,
        budget: trails.SearchBudget = _FULL_BUDGET,
    ) -> Selection:
        """For values that are `factor` times smaller than the image."""
        side, limit = min(values.shape[1:]), min(self.longest or most, most) // factor
        limit = min(limit, side // 2) if self.longest else min(limit, _LONGEST, side // 3)
        pictures = [self.photograph.picture(values, curve) for curve in self.curves]
        step = self.photograph.jpeg_step / factor**2
        return Selection(Examination(pictures, max(limit, 3), step, budget), self.is_subject)

    def at_two_sizes(self, details: Tensor) -> tuple[Finding, BlurEstimate] | None:
        """A long blur shows in the overview, and a short one only in a full-size window.

        Returns what the overview shows, and the estimate; or None if both are plainly sharp.
        """
        overview, factor = self.photograph.overview, self.photograph.factor
        detail, family = self.photograph.richest(details), self.family
        views = [
            (overview, factor, MAX_ESTIMATED_SIDE, _FULL_BUDGET),
            (detail, 1, _UNSEEN_SIDE * factor, _DETAIL_BUDGET),
        ]
        far, near = side_by_side(lambda view: self.selection(*view), views)
        if family == "auto" and far.is_crisp_with(near):
            return None

        def from_afar() -> None:
            if not far.short_at_a_glance(family, _ROUGH):
                far.work_on_trail(family, refined=False)
                far.work_on_shapes(family)
            near.work_on_shapes(family)

        if cores() > 1:
            side_by_side(operator.call, [lambda: near.work_on_trail(family, True), from_afar])
        coarse = far.short_at_a_glance(family, _ROUGH) or far.finding(family, _ROUGH)
        if coarse.candidate is None or coarse.candidate.length < _SEEN_IN_OVERVIEW:
            fine = near.finding(self.family)
            if coarse.is_rough and not fine.candidate:
                coarse = far.finding(self.family)
            if fine.candidate or not coarse.candidate or coarse.doubtful:
                # Noise makes a window's edges look sharp, and a soft background the overview's.
                both = 0.9 * math.sqrt(fine.softness * coarse.softness)
                softness = max(fine.softness, both)
                return coarse, self.checked(detail, dataclasses.replace(fine, softness=softness))
        enlarged = self._enlarged(coarse.candidate, coarse.curve, detail)
        return coarse, self.checked(overview, coarse, enlarged)

    def _enlarged(self, found: Candidate, curve: ToneCurve, detail: Tensor) -> Candidate:
        """The overview's kernel at full size. A window refines it, if the overview still agrees."""
        photograph, factor = self.photograph, self.photograph.factor
        if found.numbers:
            return _magnified(found, factor)
        window, whole = (photograph.picture(v, curve) for v in (detail, photograph.overview))
        level, longest = math.log(factor, ZOOM), self.longest or MAX_ESTIMATED_SIDE
        kernels = list(trails.refinements(window, found.kernel, level, longest))
        far = Judge(whole.part(whole.edges.best(DETAIL_SIDE)[1]), 1.0, max(found.kernel.shape))
        least = far.lead(kernels[0], factor) - 0.2 * abs(found.lead)
        holding = kernels[:1] + [k for k in kernels[1:] if far.lead(k, factor) > least]
        close = Judge(window, 1.0, max(max(kernel.shape) for kernel in holding))
        return dataclasses.replace(found, kernel=max(holding, key=close.lead))

    def polished(self, estimate: BlurEstimate) -> BlurEstimate:
        """Noise can hide a short trail from the search, or leave only a part of it."""
        photograph, is_found = self.photograph, estimate.kind != "none"
        is_short = support.spread(estimate.kernel.numpy())[1] <= TRUSTED_LENGTH
        is_missed = estimate.verdict == "not_found" and self.family == "auto"
        is_wanted = (estimate.kind == "shake" and is_short) or is_missed
        if not is_wanted or min(photograph.overview.shape[1:]) * photograph.factor < _POLISHED_SIDE:
            return estimate
        curve = estimate.curve if is_found else self.curves[-1]
        whole = photograph.picture(photograph.overview, curve)
        pictures = [(whole.halved(), 2), (whole, 1)]
        if photograph.details is not None:
            window = photograph.picture(photograph.richest(photograph.details), curve)
            pictures = [(whole, photograph.factor), (window, 1)]
        start = estimate.kernel.numpy() if is_found else specs.gaussian(SOFT * 1.5)
        kernel = polishing.polished(pictures, start)
        if kernel is None or max(kernel.shape) > (self.longest or MAX_ESTIMATED_SIDE):
            return estimate
        found = _described(Candidate("shake", kernel, 0.0), Finding(None, curve=curve))
        # It has no glare: a short trail's errors stay too close to a light to leave a halo.
        return dataclasses.replace(
            found,
            doubtful=estimate.doubtful,
            rang=estimate.rang,
            restraint=estimate.restraint * RESTRAINT,
            runners_up=estimate.runners_up,
        )

    def checked(
        self, values: Tensor, finding: Finding, enlarged: Candidate | None = None
    ) -> BlurEstimate:
        """Try the finding on the values that it came from, before trusting it."""
        factor = self.photograph.factor if values is self.photograph.overview else 1
        others = (_described(_magnified(one, factor), Finding(one)) for one in finding.runners_up)
        return dataclasses.replace(self._tried(values, finding, enlarged), runners_up=tuple(others))

    def _tried(self, values: Tensor, finding: Finding, enlarged: Candidate | None) -> BlurEstimate:
        if finding.candidate is None:
            return without_kernel("not_found" if finding.softness >= SOFT else "sharp")
        picture = self.photograph.picture(values, finding.curve)
        ripple, sharpens = ringing.trial(picture, finding.candidate.kernel)
        if finding.glare:  # The ripples of the lights will be held down.
            ripple /= _GUARDING
        _log.debug("ringing %.3f", ripple)
        is_refuted = ripple > ringing.RUINOUS or (not sharpens and finding.softness < SOFT)
        if is_refuted and self.family == "auto":
            return without_kernel("rings" if finding.softness >= SOFT else "sharp")
        bars = sum(ripple > bar for bar in (ringing.NOTICEABLE, ringing.RUINOUS))
        estimate = _described(enlarged or finding.candidate, finding)
        # The worse a lens's disk explains the spectrum, the more its errors would be amplified.
        unexplained = min(max(finding.candidate.misfit - _EXACT_DISK, 0) * _PER_MISFIT, 2)
        doubts = max(bars, unexplained) + bool(enlarged) - finding.candidate.is_averaged / 2
        restraint = RESTRAINT ** (doubts + (finding.glare and bool(enlarged)))
        return dataclasses.replace(estimate, rang=bars > 0, restraint=restraint)


def _magnified(candidate: Candidate, factor: int) -> Candidate:
    """From a picture that is `factor` times smaller than the image, with no refining."""
    if candidate.numbers:
        numbers = (candidate.numbers[0] * factor, *candidate.numbers[1:])
        return dataclasses.replace(candidate, numbers=numbers)
    kernel = support.magnified(candidate.kernel, factor / candidate.scale, MAX_ESTIMATED_SIDE)
    return dataclasses.replace(candidate, kernel=kernel, scale=1.0)


def _described(candidate: Candidate, finding: Finding) -> BlurEstimate:
    kernel = candidate.kernel
    is_solid = candidate.width > 3 and (kernel > 0).mean() > 0.5
    name = "free-form defocus" if is_solid else "camera shake"
    description = f"{name}, {kernel.shape[1]} x {kernel.shape[0]} px"
    if candidate.numbers:
        numbers = ",".join(f"{round(number, 2):.4g}" for number in candidate.numbers)
        description = f"{candidate.kind}:{numbers}"
        kernel = specs.from_spec(description)
    return BlurEstimate(
        torch.from_numpy(kernel),
        candidate.kind,
        description,
        finding.doubtful,
        curve=finding.curve,
        glare=finding.glare,
    )
