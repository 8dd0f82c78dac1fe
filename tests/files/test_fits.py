"""FITS against its standard and the surveys' customs. Astropy reads every output."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from samples import BRIEF, UNTOUCHED, briefly, integers, noise, photo, psnr
from scipy import ndimage

from tvrestore.files import formats

SHARP = photo(64, 64) * 1000
SEEN = np.float32(ndimage.gaussian_filter(SHARP, 1) + 3 * noise(SHARP.shape))
BAD = np.zeros(SHARP.shape, bool)
BAD[20:30, 20:24] = BAD[:, 40] = True


def write(name, *planes):
    units = (fits.ImageHDU(values, fits.Header(*cards), label) for label, values, *cards in planes)
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(name)


@pytest.mark.parametrize(
    "plane",
    [
        ("MSK", np.int16(BAD * 2048)),
        ("1-1.E.FLG", np.int32(BAD * 4)),
        ("MASK", np.uint8(~BAD)),
        ("MASK", np.int32(BAD + 32 * (SHARP > 300)), {"MP_BAD": 0, "HIERARCH MP_DETECTED": 5}),
        ("WGT", np.float32(~BAD) / 50),
        ("ERR", np.float32(np.where(BAD, np.nan, 3))),
        ("EXTRA", np.int16(BAD * 8)),
        ("EXTRA", np.float32(~BAD) / 50),
    ],
    ids=lambda plane: plane[0],
)
def test_a_mask_or_weight_is_copied_and_obeyed_by_name_or_by_content(cli, plane):
    spoilt = np.where(BAD, 50_000, SEEN)
    write("a.fits", ("SCI", spoilt), plane)
    assert f"{plane[0]} marks 104 bad pixels" in cli("deblur", "a.fits", *BRIEF).stderr
    np.testing.assert_array_equal(fits.getdata("a_deblurred.fits", 2), plane[1])
    expected = briefly(spoilt, mask=~BAD)
    np.testing.assert_allclose(fits.getdata("a_deblurred.fits", 1), expected, rtol=1e-5)


def test_two_images_of_unknown_name_are_both_restored_each_with_its_own_flags(cli):
    flags = np.int16(BAD)
    write("a.fits", ("A.SCI", SEEN), ("B.SCI", SEEN), ("A.FLG", flags), ("B.FLG", flags.T.copy()))
    cli("deblur", "a.fits", *BRIEF)
    for index, bad in ((1, BAD), (2, BAD.T)):
        np.testing.assert_array_equal(fits.getdata("a_deblurred.fits", index) == SEEN, bad)


@pytest.mark.parametrize(("name", "power"), [("ERR", 1), ("VAR", 2), ("WHT", -2)])
def test_a_variance_plane_smooths_the_noisy_part_more(cli, name, power):
    sigma = np.where(np.arange(64) < 20, 60.0, 3.0) * np.ones((64, 1))
    seen = np.float32(ndimage.gaussian_filter(SHARP, 1) + sigma * noise(SHARP.shape))
    write("a.fits", ("SCI", seen), (name, np.float32(sigma**power)))
    write("b.fits", ("SCI", seen))
    cli("deblur", "a.fits", "b.fits", "--psf", "gaussian:1", "--weight", 3e-4)
    with_it, without = (psnr(fits.getdata(f"{n}_deblurred.fits"), SHARP) for n in "ab")
    assert with_it > without + 5


def test_a_stacked_colour_file_may_keep_its_bayer_card(cli):
    pixels, cards = integers((3, 12, 14), "u2"), {"BAYERPAT": "GRBG", "ROWORDER": "TOP-DOWN"}
    fits.writeto("a.fit", pixels, fits.Header(cards))
    cli("deblur", "a.fit", *BRIEF)
    cli("deblur", "a.fit", "-o", "a.png", *BRIEF)
    expected = briefly(pixels, channel_axis=0)
    np.testing.assert_array_equal(fits.getdata("a_deblurred.fit"), expected)
    shown = formats.read_image(Path("a.png")).series[0].pixels
    np.testing.assert_array_equal(shown, np.moveaxis(expected, 0, -1))


@pytest.mark.parametrize(
    ("order", "in_png", "in_tiff"), [("TOP-DOWN", 1, 1), ("BOTTOM-UP", -1, -1), (None, -1, 1)]
)
def test_a_picture_is_upright_and_an_array_keeps_its_order(cli, order, in_png, in_tiff):
    pixels = integers((3, 12, 14))
    fits.writeto("a.fits", pixels, fits.Header({"ROWORDER": order} if order else {}))
    for suffix in ("png", "tif", "npy"):
        cli("deblur", "a.fits", "-o", f"a.{suffix}", *UNTOUCHED)
    with Image.open("a.png") as shown:
        np.testing.assert_array_equal(shown, np.moveaxis(pixels, 0, -1)[::in_png])
    np.testing.assert_array_equal(tifffile.imread("a.tif"), pixels[:, ::in_tiff])
    np.testing.assert_array_equal(np.load("a.npy"), pixels)
    cli("deblur", "a.png", "-o", "b.fits", *UNTOUCHED)
    cli("deblur", "b.fits", "-o", "b.png", *UNTOUCHED)
    assert Path("b.png").read_bytes() == Path("a.png").read_bytes()


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("dtype", ["u2", "i4", "f4"])
def test_the_range_and_the_checksums_are_renewed(cli, kind, dtype):
    unit = kind(SEEN.astype(dtype), fits.Header({"DATAMIN": 5, "DATAMAX": 6}))
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto("a.fits", checksum=True)
    cli("deblur", "a.fits", *BRIEF)
    with fits.open("a_deblurred.fits", checksum=True) as after:
        after.verify("exception")
        header, values = after[1].header, after[1].data
        assert (header["DATAMIN"], header["DATAMAX"]) == pytest.approx((values.min(), values.max()))
    with fits.open("a_deblurred.fits", disable_image_compression=True) as stored:
        assert [(one.verify_checksum(), one.verify_datasum()) for one in stored] == [(1, 1)] * 2
        assert "ZDATASUM" not in stored[1].header
