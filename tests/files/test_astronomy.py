"""XISF, SER and Bayer mosaics. The files are put together here, from their specifications."""

import base64
import hashlib
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
from astropy.io import fits
from samples import BRIEF, UNTOUCHED, integers, photo

from tvrestore.files import formats
from tvrestore.files.storage import mapped

COLOURS = np.uint16(photo(24, 30, colour=True) * [[[4000]], [[2500]], [[1000]]])
PACK = {"zlib": zlib.compress, "lz4hc": imagecodecs.lz4_encode, "zstd": imagecodecs.zstd_encode}


def pixels(name):
    return np.array(mapped(formats.read_image(Path(name)).series[0].pixels))


def xisf(planes, codec=None, children="", normal=False, inline=False):
    block = (np.moveaxis(planes, 0, -1) if normal else planes).tobytes()
    facts = (
        f'geometry="{":".join(map(str, planes.shape[::-1]))}"' + ' pixelStorage="Normal"' * normal
    )
    kind = {"u": "UInt", "f": "Float"}[planes.dtype.kind]
    facts += f' sampleFormat="{kind}{8 * planes.itemsize}"'
    facts += ' colorSpace="RGB"' * (len(planes) == 3)
    if codec:
        facts += f' compression="{codec}+sh:{len(block)}:{planes.itemsize}"'
        block = PACK[codec](b"".join(block[n :: planes.itemsize] for n in range(planes.itemsize)))
    facts += f' checksum="sha-1:{hashlib.sha1(block).hexdigest()}"'
    facts += ' location="embedded"' if inline else f' location="attachment:4096:{len(block)}"'
    children += f'<Data encoding="base64">{base64.b64encode(block).decode()}</Data>' * inline
    xml = f'<xisf xmlns="http://www.pixinsight.com/xisf"><Image {facts}>{children}</Image></xisf>'
    header = b"XISF0100" + struct.pack("<II", len(xml.encode()), 0) + xml.encode()
    Path("a.xisf").write_bytes(header if inline else header.ljust(4096, b"\0") + block)


@pytest.mark.parametrize("planes", [COLOURS, np.float32(COLOURS[:1] / 4000)], ids=["rgb", "grey"])
@pytest.mark.parametrize(
    "layout", [{}, *({"codec": c} for c in PACK), {"normal": True}, {"inline": True}], ids=str
)
def test_xisf_becomes_fits_with_its_keywords(cli, planes, layout):
    cards = {"OBJECT": "'M 31 ''ü'''", "EXPTIME": "30.5", "NAXIS1": "7", "FLIPPED": "T"}
    xisf(
        planes,
        children="".join(
            f'<FITSKeyword name="{k}" value="{v}" comment=""/>' for k, v in cards.items()
        ),
        **layout,
    )
    cli("deblur", "a.xisf", *UNTOUCHED)
    values, header = fits.getdata("a_deblurred.fits", header=True)
    np.testing.assert_array_equal(values, planes.squeeze())
    assert [header[key] for key in cards] == [r"M 31 '\xfc'", 30.5, 30, True]


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b[:-1] + b"x", lambda b: b[:60]])
def test_a_damaged_xisf_is_refused(cli, damage):
    xisf(COLOURS)
    Path("a.xisf").write_bytes(damage(Path("a.xisf").read_bytes()))
    assert "damaged" in cli("deblur", "a.xisf", *BRIEF, status=1).stderr


def ser(frames, colour=0, bits=16):
    numbers = struct.pack("<7i", 0, colour, 0, frames.shape[2], frames.shape[1], bits, len(frames))
    header = (b"LUCAM-RECORDER" + numbers + b"an observer").ljust(178, b"\0")
    Path("a.ser").write_bytes(header + frames.tobytes() + b"12345678" * len(frames))


@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u2"])
def test_ser_keeps_its_header_times_and_byte_order(cli, dtype, always_encoded):
    frames = (COLOURS // (16 if dtype == "u1" else 1)).astype(dtype)
    ser(frames, bits=8 if dtype == "u1" else 12)
    np.testing.assert_array_equal(pixels("a.ser"), frames)
    cli("deblur", "a.ser", *UNTOUCHED)
    assert Path("a_deblurred.ser").read_bytes() == Path("a.ser").read_bytes()
    Path("a.ser").write_bytes(Path("a.ser").read_bytes()[:900])
    assert "truncated" in cli("deblur", "a.ser", "-o", "b.ser", *BRIEF, status=1).stderr


def test_ser_colours_come_in_the_right_order(cli):
    frames = integers((2, 8, 10, 3))
    ser(frames[..., ::-1], colour=101, bits=8)
    np.testing.assert_array_equal(pixels("a.ser"), frames)
    assert (
        "uint8 or uint16" in cli("deblur", "a.ser", *BRIEF, "--dtype", "float32", status=1).stderr
    )


def mosaic(pattern):
    cells = np.array(["RGB".index(colour) for colour in pattern]).reshape(2, 2)
    return np.take_along_axis(COLOURS, np.tile(cells, (12, 15))[None], 0)[0]


@pytest.mark.parametrize(
    ("stored", "cards"),
    [
        ("RGGB", {"BAYERPAT": "RGGB"}),
        ("GRBG", {"BAYERPAT": "RGGB", "XBAYROFF": 1, "ROWORDER": "TOP-DOWN"}),
        ("GBRG", {"BAYERPAT": "RGGB", "ROWORDER": "BOTTOM-UP"}),
        ("GBRG", {"BAYERPAT": "RGGB"}),  # The greens show that it was turned over.
    ],
)
@pytest.mark.parametrize("unit", [fits.ImageHDU, fits.CompImageHDU])
def test_a_fits_mosaic_becomes_three_colours(cli, stored, cards, unit):
    header = fits.Header(cards | {"OBJECT": "M42"})
    fits.HDUList([fits.PrimaryHDU(), unit(mosaic(stored), header)]).writeto("a.fits")
    assert (
        f"Bayer mosaic ({stored})"
        in cli("deblur", "a.fits", *UNTOUCHED, "--dtype", "uint16").stderr
    )
    colours, header = fits.getdata("a_deblurred.fits", header=True)
    np.testing.assert_allclose(colours.mean((1, 2)), COLOURS.mean((1, 2)), rtol=0.02)
    assert header["OBJECT"] == "M42" and "BAYERPAT" not in header


def test_mosaics_in_ser_and_xisf_are_interpolated_alike(cli):
    ser(mosaic("GRBG")[None], colour=9)
    xisf(mosaic("GRBG")[None], children='<ColorFilterArray pattern="GRBG" width="2" height="2"/>')
    np.testing.assert_array_equal(np.moveaxis(pixels("a.ser")[0], -1, 0), pixels("a.xisf"))
    np.testing.assert_array_equal(pixels("a.xisf")[0, ::2, 1::2], COLOURS[0, ::2, 1::2])
