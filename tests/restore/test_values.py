"""Values survive: light, units, backgrounds, defects, missing data and series."""

import functools
import json

import dask.array
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from samples import BRIEF, UNTOUCHED, integers, noise, photo, psnr, tensor
from scipy import ndimage
from skimage import data
from torchvision import tv_tensors

import tvrestore
from tvrestore.psf.specs import gaussian, motion
from tvrestore.transforms import Deblur

PLANE, VOLUME = (96, 96), (20, 48, 48)
BEAD = ndimage.gaussian_filter(np.pad([[[1.0]]], 5), 1.3)


def psf_for(shape):
    return gaussian(1.3) if len(shape) == 2 else BEAD


@functools.cache
def stars(shape=PLANE):
    """Blurred points of light, with the brightest at 1."""
    points, random = np.zeros(shape), np.random.default_rng(1)
    points[*(random.integers(7, n - 7, 5) for n in shape)] = random.uniform(0.4, 1, 5)
    light = ndimage.convolve(points, psf_for(shape))
    return light / light.max()


def counts(mean):
    return np.random.default_rng(2).poisson(mean).astype(np.uint16)


@functools.cache
def scene(shape=PLANE):
    """A photograph, or a slab of them, and what a camera saw of it."""
    sharp = np.broadcast_to(photo(*shape[-2:]), shape)
    return np.float32(ndimage.convolve(sharp, psf_for(shape)) + 0.004 * noise(shape)), sharp


def wedge(shape=PLANE):
    return np.broadcast_to(np.add(*np.ogrid[: shape[-2], : shape[-1]]) < shape[-1] // 2, shape)


@functools.cache
def usual(shape):
    return tvrestore.deblur(scene(shape)[0], psf_for(shape))


def loss(restored, hole):
    """In dB, away from the hole, against the image that has none."""
    far, sharp = ~ndimage.binary_dilation(hole, iterations=2), scene(hole.shape)[1]
    return psnr(usual(hole.shape)[far], sharp[far]) - psnr(restored[far], sharp[far])


def through_tiff(cli, image, *flags, **tiff):
    tifffile.imwrite("in.tif", image, **tiff)
    np.save("psf.npy", psf_for(image.shape))
    done = cli("deblur", "in.tif", "-o", "out.tif", "--overwrite", "--psf", "psf.npy", *flags)
    return tifffile.imread("out.tif"), done


@pytest.mark.parametrize("flags", [(), ("--noise", "poisson", "--tile", 32, "--max-iter", 100)])
def test_clipping_is_said_and_a_wider_type_keeps_the_light(cli, flags):
    beads = counts(50_000 * stars() + 100)
    cut, done = through_tiff(cli, beads, "--json", *flags, ome=True)
    assert "--dtype" in done.stderr and "of the light" in done.stderr
    assert json.loads(done.stdout)["clipped"] == (cut == 65535).sum() > 0
    whole, done = through_tiff(cli, beads, "--dtype", "float32", *flags, ome=True)
    assert whole.dtype == "f4" and whole.max() > 100_000 and "clipped" not in done.stderr
    assert (whole - 100).sum() == pytest.approx((beads - 100.0).sum(), rel=0.03)
    assert 'Type="float"' in tifffile.tiffcomment("out.tif")


def test_the_functions_count_and_warn_of_clipping():
    beads = counts(50_000 * stars() + 100)
    with pytest.warns(tvrestore.RestorationWarning, match="dtype"):
        tvrestore.deblur(beads, "gaussian:1.3", max_iter=30)
    cut, whole = (
        tvrestore.Restorer("gaussian:1.3", max_iter=30, dtype=dtype)(torch.tensor(beads))
        for dtype in (None, torch.float32)
    )
    assert cut.clipped > 0 == whole.clipped and whole.image.dtype == torch.float32


def test_another_type_keeps_units_and_opacity_or_is_refused(cli):
    pixels = integers((12, 14, 4))
    Image.fromarray(pixels).save("a.png")
    cli("deblur", "a.png", "-o", "a.tif", "--dtype", "uint16", *UNTOUCHED)
    assert np.array_equal(tifffile.imread("a.tif"), pixels * [1, 1, 1, 257])
    assert ".tif" in cli("deblur", "a.png", "--dtype", "float32", *BRIEF, status=1).stderr
    assert "dtype" in cli("deblur", "a.png", "--dtype", "complex", status=2).stderr
    with pytest.raises(ValueError, match="almost nothing"):
        tvrestore.deblur(photo(), "disk:1", dtype="uint8")


@pytest.mark.parametrize(("shape", "peak"), [(PLANE, 0.9), (PLANE, 1e-9), (VOLUME, 0.02)])
def test_units_change_nothing_and_light_is_kept(shape, peak):
    sky = np.float32(peak * (stars(shape) + 0.02 * noise(shape)))
    small, large = (tvrestore.deblur(sky * k, psf_for(shape)) / k for k in (1, 1e4))
    assert abs(small - large).max() < 0.01 * large.max() and small.max() > 1.2 * peak
    assert small.sum() == pytest.approx(sky.sum(), rel=0.03)


@pytest.mark.parametrize(
    ("shape", "slope", "options"),
    [(PLANE, 0, {}), (PLANE, 8, {"tile": 32}), (VOLUME, 5, {}), (PLANE, 0, {"background": 1000})],
)
def test_stars_get_no_moat(shape, slope, options):
    level = 1000 + slope * np.arange(shape[-1])
    sky = np.float32(level + 8000 * stars(shape) + 10 * noise(shape))
    restore = functools.partial(tvrestore.deblur, sky, psf_for(shape), max_iter=40)
    above = restore(**options) - level
    assert above.min() > -40 and above.max() > 12_000
    assert (restore(background=None) - level).min() < -60


@pytest.mark.parametrize("name", ["camera", "astronaut", "coffee", "rocket", "text", "moon"])
def test_a_photograph_has_no_background(name):
    pixels = np.atleast_3d(getattr(data, name)()[::3, ::3])
    found, none = (
        tvrestore.deblur(pixels, "disk:1", channel_axis=-1, max_iter=3, background=level)
        for level in ("auto", None)
    )
    assert np.array_equal(found, none)


@pytest.mark.parametrize(
    ("shape", "value", "width", "options"),
    [
        (PLANE, 4, 1, {}),
        (PLANE, -1, 1, {"tile": 32}),
        (PLANE, 4, 2, {}),
        (VOLUME, 3, 1, {}),
    ],
)
def test_hot_and_dead_pixels_grow_no_rings(shape, value, width, options):
    bad = np.zeros(shape, bool)
    bad[..., 5::19, 7::23] = True
    bad = ndimage.maximum_filter(bad, width)
    seen = tensor(np.where(bad, value, scene(shape)[0]) * 1000)
    result = tvrestore.Restorer(psf_for(shape), **options)(seen)
    assert result.defects == bad.sum() and loss(result.image.numpy() / 1000, bad) < 0.3


@pytest.mark.parametrize(
    ("true", "given"),
    [(gaussian(0.4),) * 2, (gaussian(0.8), gaussian(2)), (motion(9, 0),) * 2, (motion(7, 30),) * 2],
)
def test_a_star_is_no_hot_pixel(true, given):
    points = np.zeros(PLANE)
    points[10::25, 10::25] = np.geomspace(100, 1e6, 16).reshape(4, 4)
    sky = counts(ndimage.convolve(points, true) / 20 + 30)
    assert tvrestore.Restorer(given, max_iter=1)(torch.tensor(sky)).defects == 0


@pytest.mark.parametrize(
    ("shape", "mark", "options"),
    [
        (PLANE, np.nan, {}),
        (PLANE, -np.inf, {"tile": 32}),
        (PLANE, -3.4e38, {"nodata": -3.4e38}),
        (VOLUME, np.nan, {}),
        (PLANE, 7, {"mask": ~wedge()}),
    ],
)
def test_missing_data_are_left_out_and_come_back(shape, mark, options):
    hole = wedge(shape)
    seen = np.where(hole, np.float32(mark), scene(shape)[0])
    restored = tvrestore.deblur(seen, psf_for(shape), **options)
    np.testing.assert_array_equal(restored[hole], seen[hole])
    assert type(restored) is np.ndarray and loss(restored, hole) < 0.3


@pytest.mark.parametrize(
    "wrap", [lambda a: a, lambda a: dask.array.from_array(a, 40, asarray=False)]
)
def test_a_masked_array_keeps_its_mask(wrap):
    seen = np.ma.array(np.where(wedge(), 9, scene()[0]), mask=wedge())
    restored = tvrestore.deblur(wrap(seen), gaussian(1.3), tile=32)
    restored = restored.compute() if hasattr(restored, "compute") else restored
    assert np.array_equal(restored.mask, wedge()) and (restored.data[wedge()] == 9).all()
    assert loss(restored.data, wedge()) < 0.3


def test_under_bounds_of_ones_own_a_sky_in_the_unit_range_is_not_rescaled():
    sky = counts(100 + 5000 * stars())
    sky = np.float64(sky / sky.max())
    bright, dim = (
        tvrestore.deblur(level * sky, psf_for(PLANE), weight=level * 0.01, bounds=(-9, 9))
        for level in (1, 0.5)
    )
    np.testing.assert_allclose(dim, bright / 2, atol=1e-6)


def test_nothing_but_holes_comes_back_as_it_was():
    assert np.isnan(tvrestore.deblur(np.full((40, 40), np.nan))).all()


@pytest.mark.parametrize("way", ["tag", "flag", "file"])
def test_files_mark_missing_data(cli, way):
    seen = np.where(wedge(), 0, scene()[0] * 30_000 + 1).astype(np.uint16)
    Image.fromarray(~wedge()).save("mask.png")
    flags = {"flag": ("--nodata", 0), "file": ("--mask", "mask.png")}.get(way, ())
    tags = [(42113, "s", 0, "0", True)] * (way == "tag")
    restored, _ = through_tiff(cli, seen, *flags, extratags=tags)
    assert loss((restored - 1.0) / 30_000, wedge()) < 0.3 and not restored[wedge()].any()
    assert way == "file" or restored[~wedge()].all()


def test_a_mask_of_another_shape_is_named(cli):
    np.save("a.npy", photo(20, 30))
    np.save("m.npy", np.ones((30, 20)))
    assert "m.npy: it has" in cli("deblur", "a.npy", "--mask", "m.npy", *BRIEF, status=1).stderr


def time_lapse():
    fading = np.array([[1, 0.9, 0.8, 0.01], [8, 8, 7, 7]]).T[..., None, None]
    return counts(300 * fading * ndimage.gaussian_filter(photo(48, 48), 1.3) + 20)


def test_a_series_has_one_weight_for_each_channel(cli):
    tifffile.imwrite("a.tif", time_lapse(), imagej=True, metadata={"axes": "TCYX"})

    def weights(*flags):
        done = cli("deblur", "a.tif", "--psf", "gaussian:1.3", "--json", "--overwrite", *flags)
        return np.reshape([plane["weight"] for plane in json.loads(done.stdout)["planes"]], (4, 2))

    shared, own = weights(), weights("--per-plane")
    assert (shared == shared[0]).all() and len(np.unique(own)) > 4
    assert shared[0, 0] in own[:3, 0] and shared[0, 1] in own[:, 1]


def test_a_series_has_one_blur_and_its_saved_copy_gives_the_same(cli):
    tifffile.imwrite("a.tif", time_lapse()[:, 1], imagej=True, metadata={"axes": "TYX"})
    done = cli("deblur", "a.tif", "--psf", "defocus", "--json", "--save-psf", "psf.tif")
    assert len({plane["psf"] for plane in json.loads(done.stdout)["planes"]}) == 1
    cli("deblur", "a.tif", "--psf", "psf.tif", "-o", "b.tif")
    assert np.array_equal(tifffile.imread("b.tif"), tifffile.imread("a_deblurred.tif"))


def test_arrays_of_many_axes_lazy_ones_and_videos_are_series():
    frames, options = time_lapse()[:, 0], {"psf": "gaussian:1.3", "max_iter": 10}
    shared = tvrestore.deblur(frames.reshape(2, 1, 2, 48, 48), **options).reshape(frames.shape)
    own = tvrestore.deblur(frames, per_plane=True, **options)
    assert np.array_equal(own[3], tvrestore.deblur(frames[3], **options))
    assert [np.array_equal(a, b) for a, b in zip(own, shared, strict=True)].count(True) == 1
    lazy = tvrestore.deblur(dask.array.from_array(frames, 3), **options).compute()
    video = Deblur(**options)(tv_tensors.Video(torch.tensor(frames)[:, None]))
    for other in (lazy, video[:, 0].numpy()):
        np.testing.assert_allclose(other, shared, atol=1)
    with pytest.raises(ValueError, match="channel_axis"):
        tvrestore.deblur(np.zeros((20, 20, 3)), "disk:1")
