"""The one score by which every candidate kernel is compared with the others, and with no blur.

It is a weighted sum of terms, and leaving the picture alone scores 0. The weights are those under
which the best score most often picks the kernel that gains most, over photographs whose sharp
twins are known. `scripts/fit_selection.py` fits them.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from tvrestore.blind import support
from tvrestore.blind.candidates import Candidate
from tvrestore.blind.sharpness import EdgeWidths

WEIGHTS = {
    # Each family's head start. The more freedom it has, the more it must prove.
    "disk": 9.1,
    "gaussian": 1.0,
    "line": -1.4,
    "trail": -5.0,
    "levelled trail": -9.7,
    "streak": 0.0,
    # The picture: its typical edges are soft, and so are its sharpest.
    "soft edges": 13.6,
    "no sharp edges": 3.8,
    # Sharp edges in a blurred picture are lights, which only levelling sees past.
    "levelled without need": -8.4,
    # The spectrum: how poorly it shows the zeros of a disk.
    "disk misfit": -11.1,
    "disk misfit, for a Gaussian": 9.1,
    # The judge sees little of a Gaussian, so the spectrum and the edges have to agree on its width.
    "width mismatch": -12.8,
    # A path that is as wide as it is long is a poor copy of a round blur.
    "roundness of a path": -6.5,
    "lead of a path": 6.4,
    # A real blur helps in all regions alike. A caption or a pattern helps in a few.
    "agreement": 3.1,
    # A long path can be fitted to any fence or staircase.
    "long path in a one-way scene": -7.1,
    # Sharp photographs have a small blur of their own, from their lens and their sampling.
    "shortness": -11.4,
    # A failed search leaves a peak in a faint cloud. Lights that agree leave an even streak.
    "evenness": 122.0,
    # Lamps and letters have a size of their own.
    "shortness of a streak": -65.0,
    # In a trial restoration, beyond what a true kernel leaves.
    "ripple": -38.2,
    "ripple of a disk": -14.4,
}
# A kernel is used from the first score, trusted from the second, and ends the search from the last.
MARGIN, TRUSTED, DECISIVE = 1.0, 5.0, 12.0

# Outside these ranges, a measurement says no more.
_SOFTNESS, _NARROW, _MISFIT = (0.1, 1.05), (0.3, 0.8), (0.3, 2.0)
_FAINT_LEAD, _MOST_LEAD, _SHORT, _SHORT_STREAK = 0.001, 0.05, 2.0, 1.5
_LENS_MISFIT = 1.3  # Real lenses often fit no better than this, so worse counts no more.
_STREAKED = 0.5  # A straight shake makes any scene somewhat one-way.
_ONE_WAY = 0.14
_MOST_EVENNESS = 0.65
PATHS = ("line", "trail", "levelled trail", "streak")


@dataclass(frozen=True)
class Scene:
    """What a picture shows before any kernel is tried."""

    widths: EdgeWidths
    disk_misfit: float  # as a share of the best Gaussian's
    isotropy: float  # the energy of its slopes in the weakest direction, over the strongest
    is_denoised: bool  # JPEG has taken its noise out.

    @property
    def is_one_way(self) -> bool:
        """Whether its edges run one way more than shake would make them."""
        return self.isotropy < _ONE_WAY


def terms_of(family: str, candidate: Candidate, scene: Scene) -> dict[str, float]:
    """All but those of `ripple_terms`, which take a trial restoration."""
    length = max(candidate.length, _SOFTNESS[0])
    terms = {family: 1.0}
    if family in PATHS:
        one_way = (math.log(scene.isotropy + 0.01) / 2) ** 2
        terms["long path in a one-way scene"] = max(one_way * math.log(length) - _STREAKED, 0)
        most = _MOST_EVENNESS if family == "streak" else support.USUAL_EVENNESS
        terms["evenness"] = min(support.evenness(candidate.kernel), most) - support.USUAL_EVENNESS
    if family == "streak":  # A blurred light passes for a sharp edge, so edges have no say.
        return terms | {"shortness of a streak": max(math.log(_SHORT_STREAK / length), 0)}
    radius = length if family in PATHS else math.hypot(length, length)
    terms |= {
        "soft edges": _log(scene.widths.softness, *_SOFTNESS),
        "no sharp edges": _log(scene.widths.narrow, *_NARROW),
        "agreement": math.asinh(2 * candidate.agreement),
        "shortness": max(math.log(_SHORT / radius), 0),
    }
    misfit = _log(scene.disk_misfit, *_MISFIT)
    if family == "disk":
        terms["disk misfit"] = min(misfit, math.log(_LENS_MISFIT))
    if family == "gaussian":
        least, most = (
            max(width, _SOFTNESS[0]) for width in (scene.widths.narrow, scene.widths.usual)
        )
        terms["disk misfit, for a Gaussian"] = max(misfit, 0)
        terms["width mismatch"] = max(math.log(least / length), math.log(length / most), 0)
        if scene.is_denoised:  # The judge sees a Gaussian only by where the scene sinks into noise.
            terms["agreement"] = max(terms["agreement"], 0)
    if family in PATHS:
        # A camera cannot jump, so a path in pieces has been fitted to a pattern.
        lead = min(candidate.lead, _MOST_LEAD) * support.cohesion(candidate.kernel) ** 2
        terms["lead of a path"] = math.asinh(lead / _FAINT_LEAD)
        terms["roundness of a path"] = (
            support.spread(candidate.kernel)[0] / candidate.scale / length
        )
    if family == "levelled trail":
        terms["levelled without need"] = terms["no sharp edges"]
    return terms


def ripple_terms(family: str, ripple: float) -> dict[str, float]:
    """A disk that rings has the wrong radius, where a trail may have only a wrong detail."""
    return {"ripple": ripple, "ripple of a disk": ripple * (family == "disk")}


def score(terms: Mapping[str, float]) -> float:
    return float(sum(WEIGHTS[name] * value for name, value in terms.items()))


def _log(value: float, least: float, most: float) -> float:
    return math.log(min(max(value, least), most))
