"""From a photograph of any size to an estimate of its blur."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from tvrestore.camera.tone import STRAIGHT, ToneCurve
from tvrestore.estimation import support, trails
from tvrestore.estimation.candidates import Candidate
from tvrestore.estimation.estimate import BlurEstimate, without_kernel
from tvrestore.estimation.evidence import Judge
from tvrestore.estimation.picture import Picture
from tvrestore.estimation.shake import ZOOM
from tvrestore.estimation.verdict import Finding, Inquiry
from tvrestore.kernels import specs
from tvrestore.limits import MAX_ESTIMATED_SIDE, SMALLEST_ESTIMATED
from tvrestore.model.memory import reused_buffers

_LONGEST = 161  # in the picture that is searched, which may be a reduced copy
_GRAIN = 0.004  # of the range of values: about one count in 255
_USUAL_CURVE = ToneCurve.power(2.2)
_SEEN_IN_OVERVIEW = 2.0  # the length from which a reduced copy shows a blur well
_DETAIL_SIDE = 512


@dataclass(frozen=True)
class Photograph:
    """One image as the estimator is shown it, on the CPU and on the [0, 1] scale."""

    overview: Tensor  # (C, h, w), `factor` times smaller than the image
    factor: int
    details: Tensor | None  # (count, C, h, w) at full size, if the overview is not
    white: float  # the value from which a pixel may be clipped
    jpeg_step: float
    may_have_curve: bool

    def picture(self, values: Tensor, curve: ToneCurve) -> Picture:
        grain = _GRAIN * min(float(self.overview.max() - self.overview.min()), 1)
        return Picture(values, (values >= self.white).any(0), curve, grain)


def largest_side(longest: int | None) -> int:
    """No estimate's frame is larger. A named shape has a rim beyond its nominal size."""
    return max(longest or MAX_ESTIMATED_SIDE, 7) + 4


@torch.no_grad()
def estimate_blur(
    photograph: Photograph, family: str, longest: int | None, curve: ToneCurve | None
) -> BlurEstimate:
    """`longest` and `curve` are found when they are None.

    It runs on the CPU: its many small steps branch on their results, which would idle a GPU.
    """
    overview = photograph.overview
    if min(overview.shape[1:]) < SMALLEST_ESTIMATED:
        small = without_kernel("sharp", "little or no blur found: the image is too small to tell")
        return dataclasses.replace(small, doubtful=True)
    if overview.mean(0).std() <= 1e-6 * overview.abs().max():
        return without_kernel("sharp")
    curves = [curve or STRAIGHT]
    if curve is None and photograph.may_have_curve:
        curves.insert(photograph.jpeg_step > 0, _USUAL_CURVE)
    with reused_buffers(), _one_thread():
        finding = _find(photograph, family, longest, curves)
    if finding.candidate is None:
        return without_kernel("not_found" if finding.blurred else "sharp")
    return _estimate(finding.candidate, finding)


def _find(
    photograph: Photograph, family: str, longest: int | None, curves: list[ToneCurve]
) -> Finding:
    def inquire(values: Tensor, limit: int, jpeg_step: float) -> Finding:
        side = min(values.shape[1:])
        limit = min(limit, _LONGEST, side // 3) if longest is None else min(limit, side // 2)
        pictures = [photograph.picture(values, curve) for curve in curves]
        return Inquiry(pictures, max(limit, 3), jpeg_step).finding(family)

    factor, limit = photograph.factor, longest or MAX_ESTIMATED_SIDE
    if photograph.details is None:
        return inquire(photograph.overview, limit, photograph.jpeg_step)
    detail = max(
        photograph.details,
        key=lambda window: photograph.picture(window, STRAIGHT).edges.best(_DETAIL_SIDE)[0],
    )
    coarse = inquire(photograph.overview, limit // factor, photograph.jpeg_step / factor**2)
    if coarse.candidate is None or coarse.candidate.length < _SEEN_IN_OVERVIEW:
        fine = inquire(detail, min(limit, 15 * factor), photograph.jpeg_step)
        if fine.candidate or not coarse.candidate:
            return dataclasses.replace(fine, blurred=fine.blurred or coarse.blurred)
    return dataclasses.replace(coarse, candidate=_enlarged(photograph, detail, coarse, limit))


def _enlarged(photograph: Photograph, detail: Tensor, coarse: Finding, longest: int) -> Candidate:
    """The overview's kernel at full size. A window refines it, if the overview still agrees."""
    found, factor = coarse.candidate, photograph.factor
    assert found is not None
    if found.numbers:
        numbers = (found.numbers[0] * factor, *found.numbers[1:])
        return dataclasses.replace(found, numbers=numbers)
    kernel = support.magnified(found.kernel, factor, longest)
    window, whole = (photograph.picture(v, coarse.curve) for v in (detail, photograph.overview))
    level = math.log(factor, ZOOM)
    refined = trails.at_full_size(window, found.kernel, level, longest)
    close = Judge(window, 1.0, max(*kernel.shape, *refined.shape))
    far = Judge(whole.part(whole.edges.best(_DETAIL_SIDE)[1]), 1.0, max(found.kernel.shape))
    holds = far.lead(refined, factor) > far.lead(found.kernel) - 0.2 * abs(found.lead)
    if holds and close.lead(refined) > close.lead(kernel):
        kernel = refined
    return dataclasses.replace(found, kernel=support.tight(kernel))


def _estimate(candidate: Candidate, finding: Finding) -> BlurEstimate:
    kernel = candidate.kernel
    description = f"camera shake, {kernel.shape[1]} x {kernel.shape[0]} px"
    if candidate.numbers:
        numbers = ",".join(f"{round(number, 2):.4g}" for number in candidate.numbers)
        description = f"{candidate.kind}:{numbers}"
        kernel = specs.from_spec(description)
    return BlurEstimate(
        torch.from_numpy(kernel), candidate.kind, description, finding.doubtful, curve=finding.curve
    )


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Thresholds turn rounding into a different kernel, and rounding varies with the threads."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
