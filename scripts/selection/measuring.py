"""For one photograph: the terms of each family's best kernel, and what that kernel really gains."""

from unittest import mock

import numpy as np
import torch
from pairs import errors

import tvrestore
from selection.cases import Case
from tvrestore.blind import scoring, trails
from tvrestore.blind.estimate import without_kernel
from tvrestore.blind.picture import luminance
from tvrestore.blind.sharpness import CRISP, SOFT, is_plain
from tvrestore.blind.single import KernelSearch, described

# A kernel that scores this far under the best, or under no blur, is not worth restoring with.
HOPELESS, ASSUMED_GAIN = 14, -2.0


def measured(case: Case) -> dict:
    seen, candidates = torch.tensor(case.seen), []
    photograph = _as_the_estimator_sees(seen)
    if photograph is not None and not is_plain(luminance(photograph.overview).numpy()):
        selection = KernelSearch(photograph, "auto", None, photograph.curves).selection(
            photograph.overview, 1
        )
        starts = len(trails.STARTS) if selection.softness > SOFT else 2
        for family in ("disk", "gaussian", "line", "trail"):
            selection.tried(selection.enter(family, starts))
        if selection.softness > CRISP:
            selection.tried(selection.enter("levelled trail", 2))
        entries, before = selection.ranked("auto"), _psnr(case.seen, case.truth)
        for entry in entries:
            gain = ASSUMED_GAIN
            if entry.score > max(entries[0].score, scoring.MARGIN) - HOPELESS:
                finding = selection.finding(entry)
                restorer = tvrestore.Restorer(
                    described(finding.candidate, finding), texture=False, max_iter=20
                )
                gain = _psnr(restorer(seen).image.numpy(), case.truth) - before
            candidates.append({"terms": entry.terms, "gain": gain})
    return {"name": case.name, "scene": case.scene, "candidates": candidates}


def _as_the_estimator_sees(seen: torch.Tensor):
    target, nothing = "tvrestore.restore.blurs.estimated.estimate_blur", without_kernel("sharp")
    with mock.patch(target, return_value=nothing) as estimator:
        tvrestore.estimate_psf(seen)
    return estimator.call_args.args[0].without_overlays() if estimator.called else None


def _psnr(image: np.ndarray, truth: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean(errors(image / 255, truth / 255) ** 2) + 1e-5))
