"""Files from telescopes, microscopes and cameras. Each output is read by its own library."""

import gzip
import json
import sys
from pathlib import Path

import numpy as np
import ome_types
import pytest
import rawpy
import tifffile
import zarr
from astropy.io import fits
from samples import BRIEF, UNTOUCHED, briefly, integers, noise, photo
from vendors import pose_as_nd2, write_czi, write_dng, write_lif, write_zarr

from tvrestore.files import formats, storage
from tvrestore.jobs import running

pytestmark = pytest.mark.usefixtures("always_encoded")


@pytest.fixture(params=[False, True], ids=["small", "large"])
def either_size(request, monkeypatch):
    if request.param:
        monkeypatch.setattr(running, "_TASK_SAMPLES", 100)
        monkeypatch.setattr(storage, "LARGE_BYTES", 1000)


def observation():
    science = fits.ImageHDU(integers((20, 24), "u2"), name="SCI")
    science.header.update(CTYPE1="RA---TAN", CRVAL1=250.42, OBJECT="M 13")
    science.header["HIERARCH ESO DET CHIP NAME"] = "long " * 5
    cube = np.float32(noise((2, 20, 24)))
    cube[:, :3] = np.nan
    return fits.HDUList(
        [
            fits.PrimaryHDU(),
            science,
            fits.ImageHDU(np.full((20, 24), 3, "f4"), name="ERR"),
            fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])]),
            fits.ImageHDU(cube, name="CUBE"),
        ]
    )


@pytest.mark.parametrize("suffix", [".fits", ".fits.gz"])
def test_fits_keeps_every_unit_and_card(cli, suffix, either_size):
    observation().writeto(f"a{suffix}", checksum=True)
    assert "ERR: copied" in cli("deblur", f"a{suffix}", *BRIEF).stderr
    output = Path(f"a_deblurred{suffix}")
    assert (output.read_bytes()[:2] == gzip.compress(b"")[:2]) == suffix.endswith("gz")
    with fits.open(f"a{suffix}") as before, fits.open(output, checksum=True) as after:
        for old, new, is_restored in zip(before, after, [0, 1, 0, 0, 1], strict=True):
            cards, kept = (
                [c.image for c in unit.header.cards if "SUM" not in c.keyword]
                for unit in (new, old)
            )
            assert cards[: len(kept)] == kept and new.verify_checksum() == 1
            assert {card[:7] for card in cards[len(kept) :]} == (
                {"HISTORY"} if is_restored else set()
            )
            expected = briefly(old.data) if is_restored else old.data
            if is_restored:
                np.testing.assert_allclose(new.data, expected, atol=1e-5)
            else:
                np.testing.assert_array_equal(new.data, expected)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_scaled_integers_and_blanks(cli, kind):
    stored = np.int16(photo(20, 24) * 2000)
    stored[:2] = -32768
    unit = kind(stored)
    unit.header.update(BSCALE=0.25, BZERO=1000.0, BLANK=-32768)
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto("a.fits")
    expected = briefly(np.where(stored == -32768, np.nan, np.float32(stored * 0.25 + 1000)))
    for flags, bits, step in (((), 16, 0.126), (("--dtype", "float32"), -32, 0.001)):
        cli("deblur", "a.fits", "-o", "b.fits", "--overwrite", *BRIEF, *flags)
        with fits.open("b.fits") as after:
            assert type(after[1]) is kind and after[1].header["BITPIX"] == bits
            np.testing.assert_allclose(after[1].data, expected, atol=step)


def test_other_formats_become_fits_and_fits_can_be_a_psf(cli):
    np.save("a.npy", integers((12, 14), "u2"))
    fits.writeto("psf.fits", np.ones((1, 1)).repeat(3, 0).repeat(3, 1))
    cli("deblur", "a.npy", "-o", "a.fits", "--psf", "psf.fits", "--max-iter", 1)
    cli("deblur", "a.npy", "-o", "b.fits", *UNTOUCHED)
    np.testing.assert_array_equal(fits.getdata("b.fits"), np.load("a.npy"))


def test_czi_becomes_ome_tiff_with_every_scene(cli, either_size):
    pixels = integers((2, 2, 2, 3, 10, 12), "u2")
    write_czi("a.czi", pixels)
    cli("deblur", "a.czi", *UNTOUCHED)
    with tifffile.TiffFile("a_deblurred.ome.tif") as file:
        assert [series.axes for series in file.series] == ["TCZYX"] * 2
        np.testing.assert_array_equal([series.asarray() for series in file.series], pixels)
        described = ome_types.from_xml(file.ome_metadata).images[1].pixels
    assert [channel.name for channel in described.channels] == ["DAPI", "µ<b>"]
    assert (described.physical_size_z, described.physical_size_x) == pytest.approx((0.3, 0.1))
    assert "a_deblurred" not in cli("deblur", ".", "-o", "again", *UNTOUCHED).stderr


def test_a_lif_stack_is_restored_by_its_own_optics_which_its_output_keeps(cli):
    write_lif("a.lif", integers((2, 4, 10, 12)))
    first = cli("deblur", "a.lif", "--max-iter", 1, "--json")
    again = cli("deblur", "a_deblurred.ome.tif", "--psf", "optics", "--max-iter", 1, "--json")
    for done in (first, again):
        assert [plane["psf"] for plane in json.loads(done.stdout)["planes"]] == [
            "confocal, NA 1.3, 520 nm, index 1.46, pinhole 1 AU",
            "confocal, NA 1.3, 620 nm, index 1.46, pinhole 0.84 AU",
        ]
        assert "0.05 x 0.05 x 0.2 µm" in done.stderr
    cli("deblur", "a.lif", "-o", "same.tif", *UNTOUCHED)
    np.testing.assert_array_equal(tifffile.imread("same.tif"), integers((2, 4, 10, 12)))


def test_nd2_positions_become_images(cli, monkeypatch):
    pixels = integers((2, 3, 2, 8, 9), "u2")
    pose_as_nd2(monkeypatch, pixels, "PZCYX")
    cli("deblur", "a.nd2", "-o", "a.ome.tif", *UNTOUCHED)
    np.testing.assert_array_equal(tifffile.imread("a.ome.tif", series=1), pixels[1].swapaxes(0, 1))
    done = cli("deblur", "a.nd2", "--psf", "optics", "--max-iter", 1)
    assert "channel DIA: left as it is, for want of the emission wavelength" in done.stderr
    unchanged = tifffile.imread("a_deblurred.ome.tif") == pixels[0].swapaxes(0, 1)
    assert unchanged[1].all() and not unchanged[0].all()


@pytest.mark.parametrize(
    ("version", "dtype"), [("0.4", None), ("0.5", None), ("0.4", "float32"), ("0.5", "float32")]
)
def test_zarr_gets_a_new_pyramid_and_keeps_its_labels(cli, version, dtype, either_size):
    pixels = integers((2, 20, 27))
    write_zarr("a.ome.zarr", version, pixels)
    cli("deblur", "a.ome.zarr/", *BRIEF, *["--dtype", dtype] * bool(dtype))
    before, after = zarr.open_group("a.ome.zarr"), zarr.open_group("a_deblurred.ome.zarr")
    assert dict(after.attrs) == dict(before.attrs, tvrestore=after.attrs["tvrestore"])
    assert after["0"].chunks == (1, 8, 8)
    np.testing.assert_allclose(after["0"], [briefly(one, dtype=dtype) for one in pixels], atol=0.01)
    means = after["0"][..., :26].reshape(2, 10, 2, 13, 2).mean((2, 4))
    np.testing.assert_allclose(after["1"][..., :13], means, atol=0.5)
    np.testing.assert_array_equal(after["labels/cells"], pixels > 99)
    assert formats.read_image(Path("a_deblurred.ome.zarr")).series[0].microns == (None, 0.1, 0.1)


def test_an_interrupted_zarr_never_looks_complete_and_the_old_one_stays(cli, monkeypatch):
    write_zarr("a.zarr", "0.4", integers((2, 20, 27)))
    cli("deblur", "a.zarr", "-o", "b.zarr", *BRIEF)
    cli("deblur", "a.zarr", "-o", "b.zarr", "--overwrite", *UNTOUCHED)

    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("tvrestore.files.pyramids.means", fail)
    cli("deblur", "a.zarr", "-o", "b.zarr", "--overwrite", *BRIEF, status=1)
    assert sorted(path.name for path in Path().iterdir()) == ["a.zarr", "b.zarr"]
    np.testing.assert_array_equal(zarr.open_group("b.zarr")["0"], integers((2, 20, 27)))


def test_a_tiff_becomes_a_zarr(cli):
    pixels = integers((3, 2, 8, 600), "u2")
    tifffile.imwrite("a.tif", pixels, imagej=True, metadata={"axes": "ZCYX"})
    cli("deblur", "a.tif", "-o", "a.zarr", *UNTOUCHED)
    group = zarr.open_group("a.zarr")
    assert [axis["name"] for axis in group.attrs["multiscales"][0]["axes"]] == list("czyx")
    assert np.array_equal(group["0"], pixels.swapaxes(0, 1)) and group["1"].shape[-1] == 300


def test_raw_is_balanced_turned_and_deblurred_in_linear_light(cli):
    write_dng("a.dng", photo(48, 64) ** 2)
    record = json.loads(cli("deblur", "a.dng", *BRIEF, "--json").stdout)
    with rawpy.imread("a.dng") as raw:
        developed = raw.postprocess(
            gamma=(2.4, 12.92),
            no_auto_bright=True,
            use_camera_wb=True,
            output_bps=16,
            adjust_maximum_thr=0,
        )
    with tifffile.TiffFile("a_deblurred.tif") as file:
        page, pixels = file.pages.first, file.asarray()
        assert page.tags.valueof(271) == "Maker" and page.tags.valueof(274, 1) == 1
    assert pixels.shape == (64, 48, 3) and record["gamma"] == 2.4
    assert pixels[..., 0].mean() == pytest.approx(pixels[..., 1].mean(), rel=0.03)
    np.testing.assert_array_equal(pixels, briefly(developed, channel_axis=-1, linear_light=True))


def test_cut_and_mislabelled_files_fail_alone(cli):
    observation().writeto("a.fits")
    observation().writeto("b.fits.gz")
    write_czi("c.czi", integers((1, 1, 2, 3, 40, 40), "u2"))
    write_lif("d.lif", integers((2, 4, 40, 40)))
    write_dng("e.dng", photo(48, 64))
    for path in Path().iterdir():
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3 - 100])
    Path("f.nd2").write_text("notes")
    Path("g.nd2").write_bytes(b"\xda\xce\xbe\x0a" + bytes(400))
    np.save("h.npy", photo(9, 9))
    done = cli("deblur", ".", "-o", "out", *BRIEF, status=1)
    errors = [line for line in done.stderr.splitlines() if "error" in line]
    assert len(errors) == 7 and all("truncated" in e or "named as ND2" in e for e in errors), errors
    assert [path.name for path in Path("out").iterdir()] == ["h.npy"]


def test_a_header_past_the_limits_is_refused_at_once(cli):
    header = fits.PrimaryHDU(np.zeros((2, 2), "i2")).header
    header.update(NAXIS1=90_000, NAXIS2=90_000)
    Path("a.fits").write_text(header.tostring())
    assert "past the limit" in cli("deblur", "a.fits", *BRIEF, status=1).stderr


def test_a_missing_extra_gives_the_install_command(cli, monkeypatch):
    observation().writeto("a.fits")
    for name in [name for name in sys.modules if name.startswith("tvrestore.files.fits")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "astropy.io", None)
    assert "pip install '.[fits]'" in cli("deblur", "a.fits", *BRIEF, status=1).stderr
