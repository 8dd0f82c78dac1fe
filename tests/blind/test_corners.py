"""Crisp corners spare a sharp picture the search for a roll, and never a rolled one."""

from unittest import mock

import numpy as np
import pytest
import torch
from samples import noise
from simulation import mosaic, rolled

import tvrestore
from tvrestore.blind import roll, varying
from tvrestore.blind.picture import Picture
from tvrestore.imaging.tone import STRAIGHT

SHARP = mosaic(1200, 1600, 1)[..., 1].reshape(300, 4, 400, 4).mean((1, 3)) / 255


def has_two_crisp_corners(grey):
    values = torch.tensor(grey, dtype=torch.float32)[None]
    return varying.has_two_crisp_corners(Picture(values, values[0] >= 1, STRAIGHT, 0.004))


@pytest.mark.parametrize(("degrees", "expected"), [(0, True), (1.5, False), (4, False)])
def test_a_roll_about_the_middle_smears_every_corner(degrees, expected):
    assert has_two_crisp_corners(rolled(SHARP, degrees, 0)) is expected


def test_the_grain_of_a_sky_is_not_crisp():
    seen = rolled(SHARP, 4, 0)
    seen[:110] = 0.7 + 0.01 * noise(seen[:110].shape)
    assert not has_two_crisp_corners(seen)


def test_a_large_sharp_photograph_is_not_searched_for_a_roll():
    with mock.patch.object(roll, "refine", side_effect=AssertionError("searched")):
        (estimate,) = tvrestore.estimate_psf(np.moveaxis(mosaic(2400, 3200, 1), -1, 0))
    assert estimate.kind == "none"
