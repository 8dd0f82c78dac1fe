"""AVIF, JPEG XL, JPEG 2000, GIF and PNM come back as what they were."""

from pathlib import Path

import imagecodecs
import netpbmfile
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageSequence
from samples import BRIEF, UNTOUCHED, briefly, photo, psnr

from tvrestore.files.pictures import jpegxl

pytestmark = pytest.mark.usefixtures("always_encoded")

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
COLOUR = np.moveaxis(photo(32, 40, colour=True), 0, -1)
CLEAR = np.dstack([COLOUR, np.linspace(0.2, 1, 40) * np.ones((32, 1))])


def levels(values, bits):
    return np.ascontiguousarray((values * (2**bits - 1)).round(), "u1" if bits <= 8 else "u2")


@pytest.mark.parametrize(
    ("suffix", "encode"),
    [
        (".avif", lambda p, bits: imagecodecs.avif_encode(p, 100, bitspersample=bits, speed=10)),
        (".jxl", lambda p, bits: imagecodecs.jpegxl_encode(p, lossless=True, bitspersample=bits)),
        (
            ".jp2",
            lambda p, bits: imagecodecs.jpeg2k_encode(p, codecformat="JP2", bitspersample=bits),
        ),
        (
            ".j2k",
            lambda p, bits: imagecodecs.jpeg2k_encode(p, codecformat="J2K", bitspersample=bits),
        ),
    ],
)
@pytest.mark.parametrize(("values", "bits"), [(CLEAR, 8), (CLEAR, 10), (COLOUR[..., 1], 12)])
def test_depth_and_alpha_are_kept(cli, suffix, encode, values, bits):
    pixels = levels(values, bits)
    Path(f"a{suffix}").write_bytes(encode(pixels, bits))
    cli("deblur", f"a{suffix}", *UNTOUCHED)
    after = imagecodecs.imread(f"a_deblurred{suffix}")
    assert (after.shape, after.dtype) == (pixels.shape, pixels.dtype)
    assert psnr(after / (2**bits - 1), pixels / (2**bits - 1)) > (38 if "av" in suffix else 200)


@pytest.mark.parametrize("suffix", [".avif", ".jp2"])
@pytest.mark.parametrize("bits", [8, 16])
def test_a_colour_profile_is_kept(cli, suffix, bits):
    tifffile.imwrite("a.tif", levels(COLOUR, bits), iccprofile=PROFILE)
    cli("deblur", "a.tif", "-o", f"a{suffix}", *UNTOUCHED)
    cli("deblur", f"a{suffix}", *UNTOUCHED)
    assert PROFILE in Path(f"a_deblurred{suffix}").read_bytes()
    with Image.open(f"a_deblurred{suffix}") as picture:
        assert psnr(np.array(picture) / 255, COLOUR) > 33


@pytest.mark.parametrize("suffix", [".gif", ".avif"])
def test_frames_and_their_timing_are_kept(cli, suffix):
    first, second = (Image.fromarray(levels(np.roll(COLOUR, k, 1), 8)) for k in (0, 9))
    first.save(f"a{suffix}", save_all=True, append_images=[second], duration=[40, 90])
    cli("deblur", f"a{suffix}", *UNTOUCHED)
    with Image.open(f"a_deblurred{suffix}") as picture:
        frames = [
            (np.array(f.convert("RGB")), f.info["duration"])
            for f in ImageSequence.Iterator(picture)
        ]
        assert "loop" not in picture.info
    assert [duration for _, duration in frames] == [40, 90]
    assert psnr(frames[1][0] / 255, np.array(second) / 255) > 30


def test_a_gif_keeps_its_transparency(cli):
    Image.fromarray(levels(np.dstack([COLOUR, CLEAR[..., 3] > 0.5]), 8)).save("a.gif")
    cli("deblur", "a.gif", *BRIEF)
    with Image.open("a_deblurred.gif") as picture:
        assert np.array_equal(np.array(picture.convert("RGBA"))[..., 3] > 0, CLEAR[..., 3] > 0.5)


@pytest.mark.parametrize("shape", [(3, 32, 40, 3), (9, 300), (64, 64, 2)])
@pytest.mark.parametrize("lossless", [True, False])
def test_a_jpeg_xl_header_is_read(shape, lossless):
    data = imagecodecs.jpegxl_encode(np.zeros(shape, "u2"), lossless=lossless, usecontainer=False)
    data = bytes(data)[bytes(data).index(b"\xff\x0a") :]
    is_animated = len(shape) == 4
    size = shape[is_animated : 2 + is_animated]
    header = jpegxl.header_of(data)
    assert (header.size, header.bits, header.is_animated) == (size, 16, is_animated)
    assert header.is_lossy != lossless


def test_a_jpeg_xl_keeps_its_colour_encoding(cli):
    def colour(name):
        return jpegxl.header_of(jpegxl.codestream_of(Path(name).read_bytes())).colour

    Path("linear.jxl").write_bytes(imagecodecs.jpegxl_encode(levels(COLOUR, 16), lossless=True))
    netpbmfile.imwrite("a.ppm", levels(COLOUR, 16))
    cli("deblur", "linear.jxl", *UNTOUCHED)
    cli("deblur", "a.ppm", "-o", "srgb.jxl", *UNTOUCHED)
    assert colour("linear_deblurred.jxl") == colour("linear.jxl") != colour("srgb.jxl") == (1, 1)
    np.testing.assert_array_equal(imagecodecs.imread("srgb.jxl"), levels(COLOUR, 16))


@pytest.mark.parametrize(
    ("kind", "top", "values"),
    [
        ("P6", 65535, COLOUR),
        ("P5", 1000, COLOUR[..., 0] / 2),
        ("P2", 15, COLOUR[..., 0]),
        ("P4", 1, COLOUR[..., 0]),
        ("P7", 255, CLEAR),
    ],
)
def test_pnm_keeps_its_kind_and_its_maximum(cli, kind, top, values):
    pixels = (values * top).round().astype("u1" if top < 256 else "u2")
    netpbmfile.imwrite("a.pnm", pixels, magicnumber=kind, maxval=top)
    is_deep = top > 255
    cli("deblur", "a.pnm", *(BRIEF if is_deep else UNTOUCHED))
    with netpbmfile.NetpbmFile("a_deblurred.pnm") as file:
        expected = briefly(pixels, channel_axis=-1 if kind == "P6" else None) if is_deep else pixels
        assert (file.magicnumber, file.maxval) == (kind, top)
        np.testing.assert_array_equal(file.asarray(), expected)
