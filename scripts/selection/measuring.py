"""For one photograph: each family's best kernel, what it really gains, and the terms of its score.

Finding and trying the kernels is slow, so the trials are kept. The terms are worked out from them.
"""

import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch
from pairs import errors

import tvrestore
from selection.cases import Case
from tvrestore.blind import scoring, trails
from tvrestore.blind.candidates import Candidate
from tvrestore.blind.estimate import without_kernel
from tvrestore.blind.picture import luminance
from tvrestore.blind.sharpness import CRISP, SOFT, is_plain
from tvrestore.blind.single import KernelSearch, described
from tvrestore.blind.verdict import Selection

# A kernel that scores this far under the best, or under no blur, is not worth restoring with.
HOPELESS, HOPELESS_GAIN = 14, -3.0
_FINEST_ERROR = 1e-5  # 50 dB


class Trial(NamedTuple):
    family: str
    candidate: Candidate
    ripple: float
    gain: float  # dB


def trials(case: Case) -> list[Trial]:
    if (selection := _selection(case)) is None:
        return []
    starts = len(trails.STARTS) if selection.softness > SOFT else 2
    families = dict.fromkeys(("disk", "gaussian", "line", "trail"), starts)
    families |= {"levelled trail": 2} if selection.softness > CRISP else {}
    families |= {"streak": 1} if selection.plain.may_have_streaks else {}
    entries = [selection.tried(selection.enter(*one)) for one in families.items()]
    least = max(*(entry.score for entry in entries), scoring.MARGIN) - HOPELESS
    before, found = _psnr(case.seen, case.truth), []
    for entry in entries:
        gain = HOPELESS_GAIN
        if entry.score > least or (entry.family == "streak" and 1.2 < entry.candidate.length < 15):
            finding = selection.finding(entry)
            estimate = described(finding.candidate, finding)
            with warnings.catch_warnings(action="ignore"):  # of clipped lights
                image = tvrestore.deblur(case.seen, estimate, texture=False, max_iter=20)
            gain = _psnr(image, case.truth) - before
        found.append(Trial(entry.family, entry.candidate, entry.terms["ripple"], gain))
    return found


def record(case: Case, tried: list[Trial]) -> dict:
    """What `fitting` needs to know of a case."""
    scene = _selection(case).scene if tried else None
    candidates = [
        {
            "terms": scoring.terms_of(one.family, one.candidate, scene)
            | scoring.ripple_terms(one.family, one.ripple),
            "gain": one.gain,
        }
        for one in tried
    ]
    return {"name": case.name, "scene": case.scene, "candidates": candidates}


def _psnr(image: np.ndarray, truth: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean(errors(image / 255, truth / 255) ** 2) + _FINEST_ERROR))


def _selection(case: Case) -> Selection | None:
    """For the picture as the estimator is shown it, unless it would not be searched."""
    target, nothing = "tvrestore.restore.blurs.estimated.estimate_blur", without_kernel("sharp")
    with mock.patch(target, return_value=nothing) as estimator:
        tvrestore.estimate_psf(torch.tensor(case.seen))
    if not estimator.called:
        return None
    photograph = estimator.call_args.args[0].without_overlays()
    if is_plain(luminance(photograph.overview).numpy()):
        return None
    search = KernelSearch(photograph, "auto", None, photograph.curves)
    return search.selection(photograph.overview, 1)
