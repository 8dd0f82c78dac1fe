"""A large photograph with a rough kernel, which is restored at half its size."""

import numpy as np
import pytest
import torch
from samples import psnr
from simulation import exposed, mosaic, trail

import tvrestore
from tvrestore.imaging.tone import ToneCurve
from tvrestore.restore import scheduling

KERNEL = trail(21, 1)
SEEN, TRUTH = (
    torch.tensor(one).permute(2, 0, 1)
    for one in exposed((mosaic(221, 421) / 255) ** 2.2, KERNEL, None)
)
ROUGH = tvrestore.BlurEstimate(
    torch.tensor(KERNEL), "shake", "", curve=ToneCurve.power(2.2), restraint=30
)


@pytest.fixture(autouse=True)
def all_count_as_large(monkeypatch):
    monkeypatch.setattr(scheduling, "_LARGE_PIXELS", 1)


def test_it_gains_most_of_what_full_size_does_and_a_tolerance_turns_it_off():
    half, full = (tvrestore.Restorer(ROUGH, tol=tol)(SEEN) for tol in ("auto", 0.002))
    assert (half.plan[0]["luma_step"], full.plan[0]["luma_step"]) == (2, 1)
    before, one, other = (
        psnr(image / 255, TRUTH / 255) for image in (SEEN, half.image, full.image)
    )
    assert one - before > 0.7 * (other - before) > 3


def test_the_finest_detail_stays_as_it_was_photographed():
    rows, columns = np.indices(SEEN.shape[1:])
    grain = torch.tensor((rows + columns) % 2 * 2 - 1)
    grainy = (SEEN.clamp(40, 220) + 3 * grain).byte()
    restored = tvrestore.Restorer(ROUGH)(grainy).image
    assert float((restored * grain).float().mean()) == pytest.approx(3, abs=0.2)


def test_tiles_with_odd_corners_agree_and_the_log_ends_on_the_result():
    whole = tvrestore.Restorer(ROUGH)(SEEN).image
    tiled = tvrestore.Restorer(ROUGH, tile=135)(SEEN, TRUTH)
    assert tiled.plan[0]["tiles"][1] > 1 and psnr(tiled.image / 255, whole / 255) > 45
    logged = float(tiled.history["psnr"][-1])
    assert logged == pytest.approx(psnr(tiled.image / 255, TRUTH / 255), abs=0.05)


def test_it_never_reads_from_the_device():
    images = torch.empty(2, 3, 61, 251, device="meta")
    result = tvrestore.Restorer(ROUGH, 0.01, tile=60)(images)
    assert result.image.shape == images.shape and result.image.is_meta
