"""What is taken back from a restoration whose kernel was only estimated."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

import tvrestore
from tvrestore.imaging.tempering import Tempering
from tvrestore.imaging.tone import STRAIGHT, ToneCurve
from tvrestore.psf.specs import disk, motion

CURVE = ToneCurve.power(2.2)


def photographed(scene, kernel):
    light = ndimage.convolve(CURVE.to_light(torch.tensor(scene)).numpy(), kernel, mode="nearest")
    return (255 * CURVE.to_values(torch.tensor(light))).round().byte()


def restored(seen, kernel, restraint):
    estimate = tvrestore.BlurEstimate(
        torch.tensor(kernel), "shake", "", curve=CURVE, restraint=restraint
    )
    return tvrestore.Restorer(estimate)(seen).image.numpy() / 255


@pytest.fixture
def untempered(monkeypatch):
    return lambda: monkeypatch.setattr(Tempering, "applied", lambda _, image: image)


def test_a_kernel_that_is_too_wide_draws_no_dark_line_inside_a_dark_shape(untempered):
    scene = np.pad(np.full((60, 60), 0.2), 30, constant_values=0.85)
    seen = photographed(scene, disk(2.85))
    result = restored(seen, disk(3), 100)
    assert result.min() > 0.17
    assert np.mean((result - scene) ** 2) < 0.6 * np.mean((seen.numpy() / 255 - scene) ** 2)
    untempered()
    assert restored(seen, disk(3), 100).min() < 0.1


def test_a_wrong_trail_leaves_fewer_ripples_beside_an_edge(untempered):
    scene = np.pad(np.full((40, 40), 0.8), 70, constant_values=0.45)
    seen, beside = photographed(scene, motion(15, 0)), np.s_[70:110, 30:52]
    ripples = restored(seen, motion(17, 0), 30)[beside].std()
    untempered()
    assert ripples < 0.5 * restored(seen, motion(17, 0), 30)[beside].std()


def test_the_right_kernel_loses_almost_nothing(untempered):
    scene = data.camera()[60:220, 160:320] / 255
    seen = photographed(scene, disk(3))
    error = np.mean((restored(seen, disk(3), 1) - scene) ** 2)
    untempered()
    assert error < 1.03 * np.mean((restored(seen, disk(3), 1) - scene) ** 2)


def test_a_tile_agrees_with_the_whole_picture_away_from_its_edge():
    sharp = torch.tensor(data.camera()[:300, :300] / 255)[None, None]
    soft = torch.tensor(ndimage.gaussian_filter(sharp.numpy(), (0, 0, 2, 2)))
    frame, window = np.s_[0:300, 0:300], np.s_[31:300, 50:281]
    whole = Tempering(soft, frame, STRAIGHT, 24, 0.2).applied(sharp)[..., *window]
    tile = Tempering(soft[..., *window], window, STRAIGHT, 24, 0.2).applied(sharp[..., *window])
    assert torch.allclose(tile[..., 40:, 40:-40], whole[..., 40:, 40:-40])
