"""The model of the camera, and the filters that guard a photograph, against other code."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from samples import noise
from scipy import ndimage
from simulation import as_jpeg
from skimage import color, data

from tvrestore.files import formats
from tvrestore.imaging import chroma, jpeg
from tvrestore.imaging.tone import SRGB, ToneCurve
from tvrestore.jobs.planes import Planes
from tvrestore.operators import neighbourhoods

VALUES = torch.linspace(0, 1.5, 301, dtype=torch.float64)


def test_the_srgb_curve_is_the_standard_one():
    grey = VALUES[:201]
    expected = color.rgb2xyz(np.repeat(grey.numpy()[:, None], 3, 1))[:, 1]
    np.testing.assert_allclose(SRGB.to_light(grey), expected, atol=1e-5)


@given(st.floats(1.1, 3))
def test_a_curve_is_undone_and_knows_its_slope(gamma):
    curve, values = ToneCurve.power(gamma), VALUES.clone().requires_grad_()
    light = curve.to_light(values)
    torch.testing.assert_close(curve.to_values(light), values)
    torch.testing.assert_close(torch.autograd.grad(light.sum(), values)[0], curve.slope(values))


@pytest.mark.parametrize("quality", [50, 75, 90])
def test_the_pixels_of_a_cropped_jpeg_show_the_step_in_its_table(quality, tmp_path):
    Image.fromarray(data.coffee()).save(tmp_path / "a.jpg", quality=quality)
    (series,) = formats.read_image(tmp_path / "a.jpg").series
    cropped = np.moveaxis(as_jpeg(data.coffee(), quality), -1, 0)[:, 3:, 5:] / 255
    step = Planes.of(series, 2).table_step
    assert jpeg.step_from_pixels(cropped) == pytest.approx(step, rel=0.2) and step > 0


def test_a_picture_that_was_never_a_jpeg_shows_no_step():
    assert jpeg.step_from_pixels(ndimage.gaussian_filter(data.camera(), 1)[None] / 255) == 0


@given(st.integers(1, 12), st.integers(1, 12), st.integers(0, 9))
def test_neighbourhoods_agree_with_scipy(height, width, reach):
    values = noise((1, 2, height, width))
    for ours, theirs in (
        (neighbourhoods.least_within, ndimage.minimum_filter),
        (neighbourhoods.most_within, ndimage.maximum_filter),
        (neighbourhoods.mean_within, ndimage.uniform_filter),
    ):
        expected = theirs(values, 2 * reach + 1, mode="nearest", axes=(2, 3))
        np.testing.assert_allclose(ours(torch.tensor(values), reach), expected, atol=1e-12)


def test_the_chroma_filter_drops_blotches_but_keeps_luma_and_edges():
    clean = np.full((3, 40, 40), 0.25)
    clean[:, :, 20:] = np.array([0.8, 0.6, 0.3])[:, None, None]
    blotches = 0.03 * noise(clean.shape)
    blotches -= np.tensordot(jpeg.LUMA, blotches, 1)
    error = chroma.guided_by_luma(torch.tensor(clean + blotches)[None], 3)[0].numpy() - clean
    assert error.std() < blotches.std() / 4
    np.testing.assert_allclose(np.tensordot(jpeg.LUMA, error, 1), 0, atol=1e-9)
