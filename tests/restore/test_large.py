"""Tiles, files that stay on disk, and volumes."""

import json

import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from samples import BRIEF, captured, integers, noise, photo, psnr, tensor
from scipy import ndimage

import tvrestore
from tvrestore.operators.fourier import fast_size
from tvrestore.psf.specs import from_spec
from tvrestore.restore import tiling

BEAD = ndimage.gaussian_filter(np.pad([[[1.0]]], [(4, 4), (3, 3), (3, 3)]), (1.6, 1, 1))


@given(
    st.integers(1, 400),
    st.integers(1, 400),
    st.integers(1, 40),
    st.integers(16, 200),
    st.booleans(),
)
def test_cores_cover_each_pixel_once(height, width, kernel, tile, periodic):
    covered = np.zeros((height, width), int)
    for part in tiling.cut((1, height, width), (kernel, kernel), tile, periodic).tiles():
        covered[part.core] += 1
        assert all(
            w.start <= c.start and c.stop <= w.stop
            for c, w in zip(part.core, part.window, strict=True)
        )
    assert (covered == 1).all()


@given(st.integers(1, 25), st.integers(0, 900), st.integers(50, 1100), st.integers(0, 900))
def test_a_window_grows_to_fill_its_canvas(margin, before, length, after):
    core, size = slice(before, before + length), before + length + after
    (least,), (grown,) = (
        tiling.Tiling((size,), (1,), (20,), margin=own).around((core,)).window
        for own in (None, (margin,))
    )
    assert 0 <= grown.start <= least.start and least.stop <= grown.stop <= size
    assert grown.stop - grown.start in (size, fast_size(least.stop - least.start + margin) - margin)


@pytest.mark.parametrize("side", [5_000, 15_000, 50_000])
def test_a_tiles_size_does_not_grow_with_the_image(side):
    windows = [tile.window for tile in tiling.cut((3, side, side), (17, 17), "auto").tiles()]
    assert max(span.stop - span.start for window in windows for span in window) < 1000


@pytest.mark.parametrize(
    ("spec", "tile", "options"),
    [
        ("gaussian:1.5", 64, {}),
        ("motion:25,0", 32, {}),
        ("disk:3", 64, {"boundary": "periodic"}),
        ("disk:3", 100, {"noise": "poisson"}),
    ],
)
def test_tiled_agrees_with_whole(spec, tile, options):
    blurred, _ = captured(photo(90, 360), from_spec(spec))
    if "boundary" in options:
        blurred = ndimage.convolve(photo(90, 360), from_spec(spec), mode="wrap")
        blurred += 0.005 * noise(blurred.shape)
    image = tensor(blurred * 900)
    whole, tiled = (tvrestore.Restorer(spec, tile=t, **options)(image) for t in (None, tile))
    assert tiled.weight == whole.weight and 50 < psnr(tiled.image / 900, whole.image / 900) < 200


def test_a_tiled_history_speaks_of_the_whole_image():
    blurred, sharp = map(tensor, captured(photo(40, 200), from_spec("disk:2")))
    result = tvrestore.Restorer("disk:2", tile=50)(blurred, reference=sharp)
    assert float(result.history["psnr"][-1]) == pytest.approx(psnr(result.image, sharp), abs=1e-3)


@pytest.fixture
def everything_is_large(monkeypatch):
    for name in (
        "files.storage.LARGE_BYTES",
        "files.tiff.reading.LARGE_BYTES",
        "jobs.running._TASK_SAMPLES",
    ):
        monkeypatch.setattr(f"tvrestore.{name}", 5000)


@pytest.mark.parametrize(
    "settings",
    [
        {"byteorder": ">"},
        {"compression": "zlib", "rowsperstrip": 7},
        {"tile": (32, 48), "planarconfig": "separate"},
        None,
    ],
    ids=["raw", "strips", "tiles", "npy"],
)
def test_a_large_file_is_never_held_whole(cli, settings, everything_is_large, monkeypatch):
    pixels, name = integers((70, 190, 3), "u2"), "a.npy" if settings is None else "a.tif"
    axis = 0 if settings and "planarconfig" in settings else -1
    pixels = np.moveaxis(pixels, -1, axis)
    if settings is None:
        np.save(name, pixels)
    else:
        tifffile.imwrite(name, pixels, photometric="rgb", **settings)
    with monkeypatch.context() as patch:
        patch.setattr(tifffile.TiffPageSeries, "asarray", None)
        record = json.loads(cli("deblur", name, "--tile", 64, "--json", *BRIEF).stdout)
    expected = tvrestore.deblur(
        pixels, "gaussian:1", channel_axis=axis, weight=1e-3, max_iter=5, tol=0, tile=64
    )
    np.testing.assert_array_equal(
        (tifffile.imread if settings else np.load)(record["output"]), expected
    )
    assert record["tiles"] == 3


def test_a_long_stack_is_restored_a_few_planes_at_a_time(cli, everything_is_large):
    stack = integers((7, 40, 40), "u2")
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "TYX"})
    cli("deblur", "a.tif", "-o", "b.tif", *BRIEF)
    expected = tvrestore.Restorer("gaussian:1", 1e-3, max_iter=5, tol=0)(
        torch.from_numpy(stack[:, None])
    ).image
    np.testing.assert_allclose(tifffile.imread("b.tif"), expected[:, 0], atol=1)


def volume():
    sharp = np.zeros((24, 30, 30))
    sharp[8:12, 6:24, 10:14] = sharp[15:19, 12:20, 6:24] = 0.8
    return captured(sharp + 0.05, BEAD)


@pytest.mark.parametrize("model", ["gaussian", "poisson", "impulse"])
def test_a_volume_is_sharpened_along_z(model):
    blurred, sharp = volume()
    assert psnr(tvrestore.deblur(blurred, BEAD, noise=model), sharp) > psnr(blurred, sharp) + 3


@pytest.mark.parametrize("dialect", ["ome", "imagej", "flag"])
def test_voxel_spacing_comes_from_the_file_or_a_flag(cli, dialect):
    stack = np.float32([volume()[0], volume()[0][::-1] / 2]).swapaxes(0, 1)
    settings = {
        "ome": {
            "ome": True,
            "metadata": {
                "axes": "ZCYX",
                "PhysicalSizeZ": 300,
                "PhysicalSizeZUnit": "nm",
                "PhysicalSizeY": 0.1,
                "PhysicalSizeX": 0.1,
            },
        },
        "imagej": {
            "imagej": True,
            "resolution": (10, 10),
            "metadata": {"axes": "ZCYX", "spacing": 0.3, "unit": "um"},
        },
        "flag": {"metadata": {"axes": "ZCYX"}},
    }
    tifffile.imwrite("a.tif", stack, **settings[dialect])
    np.save("psf.npy", BEAD)
    flag = ("--spacing", "3,1,1") if dialect == "flag" else ()
    cli("deblur", "a.tif", "-o", "b.tif", "--psf", "psf.npy", "--weight", 0.002, *flag)
    spaced, cubic = (
        tvrestore.deblur(stack[:, 1], BEAD, weight=0.002, spacing=s) for s in ((3, 1, 1), None)
    )
    assert psnr(tifffile.imread("b.tif")[:, 1], spaced) > 80 > psnr(spaced, cubic)


def test_ambiguous_axes_ask_for_a_flag(cli):
    np.save("psf.npy", BEAD)
    np.save("a.npy", noise((2, 5, 8, 8)))
    tifffile.imwrite("b.tif", integers((5, 8, 8)), imagej=True, metadata={"axes": "TYX"})
    np.save("bands.npy", noise((20, 20, 7)))
    for name, psf, axes in (
        ("a.npy", "psf.npy", "TZYX"),
        ("b.tif", "psf.npy", "ZYX"),
        ("bands.npy", "disk:1", "YXC"),
    ):
        job = ("deblur", name, "--psf", psf, "--max-iter", 2)
        assert "--axes" in cli(*job, status=1).stderr
        cli(*job, "--axes", axes)
