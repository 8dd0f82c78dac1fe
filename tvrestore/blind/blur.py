"""From a photograph of any size to an estimate of its blur."""

import dataclasses
from dataclasses import dataclass

import torch

from tvrestore.blind import trails, varying
from tvrestore.blind.colours import by_colour
from tvrestore.blind.estimate import BlurEstimate, without_kernel
from tvrestore.blind.photograph import Photograph
from tvrestore.blind.picture import luminance
from tvrestore.blind.sharpness import is_plain
from tvrestore.blind.single import KernelSearch
from tvrestore.imaging.tone import ToneCurve
from tvrestore.limits import MAX_ESTIMATED_SIDE, SMALLEST_ESTIMATED
from tvrestore.runtime.heap import reused_buffers
from tvrestore.runtime.threads import one_thread, plain_torch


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
    if request.is_subject and (estimate.kind == "none" or estimate.doubtful):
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
    curves = photograph.curves if curve is None else [curve]
    # Thresholds turn rounding into a different kernel, and rounding varies with the threads.
    with reused_buffers(), one_thread(), plain_torch(overview.device):
        longest = request.longest or MAX_ESTIMATED_SIDE
        search = KernelSearch(
            photograph, request.family, request.longest, curves, request.is_subject
        )
        single, lead, is_crisp, is_misled = search.outcome()
        is_shake = single.kind in ("shake", "motion") and lead > trails.CLEAR_LEAD
        if len(overview) == 3 and request.family != "shake" and not (is_shake or is_crisp):
            curve = single.curve if single.kind != "none" else curves[-1]
            if found := by_colour(photograph, curve, longest):
                return dataclasses.replace(found, runners_up=single.runners_up)
        insist = request.varying is True
        # Whatever misled the search for one kernel would mislead the search for many.
        is_hopeless = (is_misled and not insist) or min(overview.shape[1:]) < varying.SMALLEST
        if not request.varying or is_hopeless:
            return single
        fields = varying.FieldSearch(photograph, curves, longest, single, lead, insist)
        rolled = fields.of_roll(is_crisp) if request.family != "defocus" else None
        may_be_depth = request.family != "shake" and not (rolled and not rolled.doubtful)
        best = (fields.of_depth() if may_be_depth else None) or rolled or single
        return dataclasses.replace(best, runners_up=single.runners_up)
