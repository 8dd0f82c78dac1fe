"""Scenes of lights: their streaks show the blur, and what only looks like them is left alone."""

import numpy as np
import pytest
import torch
from evaluate import shifted_psnr
from scipy import ndimage
from selection import cases
from simulation import as_jpeg, exposed, town, trail
from skimage import data

import tvrestore
from tvrestore.blind import sharpness, streaks, support
from tvrestore.blind.picture import Picture
from tvrestore.imaging.tone import ToneCurve
from tvrestore.psf.specs import disk, motion


def photographed(kernel, seed=0):
    light = (town(340, seed) / 255) ** 2.2
    light *= 1 + 5 * ((light - 0.85) / 0.15).clip(0, 1)
    return exposed(np.dstack([light] * 3), kernel, 90)


def detail_of(pixels):
    values = torch.tensor(pixels).permute(2, 0, 1) / 255
    return streaks.fine_detail(Picture(values, (values > 0.95).any(0), ToneCurve.power(2.2), 0.004))


@pytest.mark.parametrize(
    "kernel", [trail(15, 2), motion(11, 40), disk(3)], ids=["trail", "line", "disk"]
)
def test_the_streak_of_the_lights_is_the_kernel(kernel):
    found = streaks.light_streak(detail_of(photographed(kernel)[0]), 41)
    assert support.likeness(found, kernel) > 0.9


def test_a_few_lights_give_one_even_streak_and_no_copies_of_it():
    random, light, kernel = np.random.default_rng(4), np.zeros((420, 420)), trail(41, 4)
    light[*random.integers(30, 390, (2, 14))] = random.uniform(10, 40, 14)
    seen = exposed(np.dstack([ndimage.gaussian_filter(light, 0.6) + 0.002] * 3), kernel, 90)[0]
    found = streaks.light_streak(detail_of(seen), 101)
    assert support.likeness(found, kernel) > 0.95 and support.evenness(found) > 0.6


def test_a_shaken_town_gains_and_a_sharp_one_is_unchanged():
    seen, truth = photographed(trail(15, 2), 1)
    after, before = (
        shifted_psnr(one[..., 1] / 255, truth[..., 1] / 255)
        for one in (tvrestore.deblur(seen, channel_axis=-1), seen)
    )
    assert after > before + 2
    sharp = as_jpeg(truth, 90)
    assert np.array_equal(tvrestore.deblur(sharp, channel_axis=-1), sharp)


def test_lights_are_points_and_a_portrait_is_not():
    assert streaks.is_of_points(detail_of(photographed(trail(15, 2))[0]))
    assert not streaks.is_of_points(detail_of(ndimage.gaussian_filter(data.astronaut(), (1, 1, 0))))


def test_evenness_tells_a_line_from_a_peak_in_a_cloud():
    cloud = np.full((9, 9), 0.5 / 81)
    cloud[4, 4] += 0.5
    assert support.evenness(np.eye(9) / 9) == pytest.approx(1) and support.evenness(cloud) < 0.1


def test_white_print_on_black_has_sharp_edges_though_all_are_clipped():
    sign = next(cases.signs())[:200, :200]
    sign = np.where(sign > 128, 255, 0).astype(np.uint8)
    assert sharpness.edge_widths(sign / 255, sign == 255).softness < sharpness.CRISP
    assert np.array_equal(tvrestore.deblur(sign), sign)


def test_galaxies_are_not_taken_for_stars():
    field = as_jpeg(data.hubble_deep_field()[200:584, 300:684], 92)
    assert tvrestore.estimate_psf(np.moveaxis(field, -1, 0))[0].kind == "none"
