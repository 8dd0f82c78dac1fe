"""Each kind of image goes in and comes out as the same kind. Other libraries read the outputs."""

import re
import struct
import sys
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps
from samples import BRIEF, UNTOUCHED, briefly, integers, noise, photo, psnr

import tvrestore

pytestmark = pytest.mark.usefixtures("always_encoded")

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
PHOTO = (np.moveaxis(photo(40, 56, colour=True), 0, -1) * 255).astype(np.uint8)


def camera_tags(orientation=1):
    tags = Image.Exif()
    tags.update({271: "Maker", 274: orientation, 34665: {34855: 400}, 34853: {1: "N"}})
    return tags.tobytes()


def chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def grey_png(width, height, bits, rows, extra=b""):
    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, bits, 0, 0, 0, 0))
    return (
        b"\x89PNG\r\n\x1a\n"
        + header
        + extra
        + chunk(b"IDAT", zlib.compress(rows))
        + chunk(b"IEND", b"")
    )


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("shape", [(1, 1), (9, 7), (9, 7, 2), (9, 7, 3), (9, 7, 4)])
def test_png_keeps_its_values(cli, dtype, shape):
    pixels = integers(shape, dtype)
    Path("a.png").write_bytes(imagecodecs.png_encode(pixels))
    cli("deblur", "a.png", *UNTOUCHED)
    np.testing.assert_array_equal(imagecodecs.imread("a_deblurred.png"), pixels, strict=True)


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
@pytest.mark.parametrize("flags", [UNTOUCHED, BRIEF])
def test_png_keeps_few_bits_its_gamma_and_its_transparent_colour(cli, bits, flags):
    rows = np.pad(integers((6, bits)), ((0, 0), (1, 0))).tobytes()
    extra = chunk(b"gAMA", struct.pack(">I", 45455)) + chunk(b"tRNS", b"\0\1")
    Path("a.png").write_bytes(grey_png(8, 6, bits, rows, extra))
    cli("deblur", "a.png", "-o", "b.png", *flags)
    written = Path("b.png").read_bytes()
    assert written[24] == bits and chunk(b"gAMA", struct.pack(">I", 45455)) in written
    kept = np.s_[:] if flags is UNTOUCHED else np.s_[..., 1]
    np.testing.assert_array_equal(
        imagecodecs.imread("b.png")[kept], imagecodecs.imread("a.png")[kept]
    )


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        ("a.png", "P"),
        ("a.bmp", "P"),
        ("a.bmp", "1"),
        ("a.bmp", "L"),
        ("a.bmp", "RGB"),
        ("a.webp", "RGB"),
        ("a.webp", "RGBA"),
        ("a.tif", "P"),
        ("a.tif", "1"),
        ("a.tif", "CMYK"),
        ("a.tif", "LA"),
    ],
)
def test_pillows_lossless_files(cli, name, mode):
    picture = (
        Image.fromarray(integers((9, 7, 4))).convert("RGB" if mode == "P" else "RGBA").convert(mode)
    )
    picture.save(name, lossless=True, exact=True)
    cli("deblur", name, "-o", "out", *UNTOUCHED)
    with Image.open(f"out/{name}") as written:
        assert written.mode == ("RGB" if mode == "P" else mode)
        assert written.tobytes() == picture.convert(written.mode).tobytes()


TIFFS = {
    "big-endian": (integers((9, 7), "u2"), {"byteorder": ">"}),
    "signed": (integers((9, 7), "i2"), {"compression": "lzw"}),
    "wide": (integers((9, 7), "u4"), {"bigtiff": True}),
    "half": (noise((9, 7)).astype("f2"), {}),
    "double": (1e4 * noise((9, 7)), {"compression": "zstd"}),
    "planar": (integers((3, 9, 7), "u2"), {"photometric": "rgb", "planarconfig": "separate"}),
    "tiled": (
        integers((40, 20, 3), "u2"),
        {"photometric": "rgb", "tile": (16, 16), "compression": "zlib"},
    ),
    "bands": (
        noise((9, 7, 6)).astype("f4"),
        {"photometric": "minisblack", "planarconfig": "contig"},
    ),
    "premultiplied": (
        integers((9, 7, 4), "u2"),
        {"photometric": "rgb", "extrasamples": ["assocalpha"]},
    ),
    "inverted": (integers((9, 7)), {"photometric": "miniswhite"}),
    "lab": (integers((9, 7, 3)), {"photometric": "cielab"}),
    "4 bits": (integers((9, 8)) >> 4, {"bitspersample": 4}),
    "12 bits": (integers((9, 8), "u2") >> 4, {"bitspersample": 12}),
    "pages": (integers((5, 9, 7)), {"metadata": None, "description": "scan 5"}),
    "imagej": (
        integers((2, 3, 2, 9, 7), "u2"),
        {
            "imagej": True,
            "resolution": (4, 4),
            "metadata": {"axes": "TZCYX", "spacing": 0.7, "unit": "um"},
        },
    ),
}


@pytest.mark.parametrize("kind", TIFFS)
def test_tiff_keeps_its_values_and_its_make(cli, kind):
    pixels, settings = TIFFS[kind]
    tifffile.imwrite("a.tif", pixels, **settings)
    cli("deblur", "a.tif", "-o", "same.tif", *UNTOUCHED)
    cli("deblur", "a.tif", "-o", "b.tif", *BRIEF)
    np.testing.assert_array_equal(tifffile.imread("same.tif"), pixels, strict=True)
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("b.tif") as after:
        for name in (
            "photometric",
            "bitspersample",
            "planarconfig",
            "extrasamples",
            "resolution",
            "dtype",
            "compression",
        ):
            assert getattr(after.pages.first, name) == getattr(before.pages.first, name)
        assert (after.series[0].axes, after.series[0].shape) == (
            before.series[0].axes,
            pixels.shape,
        )
        assert (after.imagej_metadata or {}).items() >= (before.imagej_metadata or {}).items()
        assert not np.array_equal(after.asarray(), pixels)


def test_every_plane_of_an_ome_stack_is_restored_under_its_own_description(cli):
    stack, single = integers((2, 3, 2, 12, 10), "u2"), integers((8, 9), "u2")
    with tifffile.TiffWriter("a.ome.tif") as file:
        sizes = {"PhysicalSizeX": 0.1, "PhysicalSizeZ": 0.4, "Channel": {"Name": ["α", "β"]}}  # noqa: RUF001
        file.write(stack, metadata={"axes": "TZCYX", **sizes})
        file.write(single)
    xml = tifffile.tiffcomment("a.ome.tif")
    uuid = xml.split('UUID="')[1].split('"')[0]
    linked = xml.replace(
        'PlaneCount="12"/>', f'PlaneCount="12"><UUID FileName="a.ome.tif">{uuid}</UUID></TiffData>'
    )
    tifffile.tiffcomment("a.ome.tif", linked.encode())
    cli("deblur", "a.ome.tif", "-o", "b.ome.tif", *BRIEF)
    with tifffile.TiffFile("b.ome.tif") as file:
        kept = re.sub("<AnnotationRef.*?/>|<StructuredAnn.*Annotations>", "", file.ome_metadata)
        assert kept == xml and file.series[0].axes == "TZCYX"
        planes = [*file.asarray(series=0).reshape(-1, 12, 10), file.asarray(series=1)]
    for plane, source in zip(planes, [*stack.reshape(-1, 12, 10), single], strict=True):
        np.testing.assert_allclose(plane, briefly(source), atol=1)


def test_pages_of_mixed_sizes_keep_their_order(cli):
    pages = [integers(shape, seed=i) for i, shape in enumerate([(9, 7), (5, 6, 3), (9, 7)])]
    for page in pages:
        tifffile.imwrite("a.tif", page, append=True, metadata=None)
    cli("deblur", "a.tif", "-o", "b.tif", *UNTOUCHED)
    with tifffile.TiffFile("b.tif") as file:
        assert [page.asarray().tolist() for page in file.pages] == [page.tolist() for page in pages]
    assert "cannot hold 3 images" in cli("deblur", "a.tif", "-o", "b.png", *BRIEF, status=1).stderr


@pytest.mark.parametrize("name", ["a.png", "a.webp"])
def test_every_frame_of_an_animation_is_restored(cli, name):
    first, second = Image.fromarray(PHOTO), Image.fromarray(255 - PHOTO)
    first.save(name, save_all=True, append_images=[second], duration=80, lossless=True)
    cli("deblur", name, "-o", "out", *BRIEF)
    with Image.open(f"out/{name}") as written:
        written.seek(1)
        np.testing.assert_allclose(
            np.asarray(written)[..., :3], briefly(255 - PHOTO, channel_axis=-1), atol=1
        )


@pytest.mark.parametrize(
    "array",
    [
        noise((9, 7)),
        np.asfortranarray(integers((9, 7, 3))),
        integers((5, 9, 7), "i8"),
        noise((9, 7)).astype(">f4"),
        noise((9, 7)) > 0,
    ],
)
def test_npy_keeps_its_values(cli, array):
    np.save("a.npy", array)
    cli("deblur", "a.npy", *UNTOUCHED)
    np.testing.assert_array_equal(np.load("a_deblurred.npy"), array, strict=True)


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
def test_jpeg_adds_no_visible_loss(cli, mode):
    Image.fromarray(PHOTO).convert(mode).save("a.jpg", quality=90, comment="hello")
    cli("deblur", "a.jpg", *UNTOUCHED)
    with Image.open("a.jpg") as before, Image.open("a_deblurred.jpg") as after:
        assert (after.mode, after.info["comment"]) == (mode, b"hello")
        assert psnr(np.asarray(after) / 255, np.asarray(before) / 255) > 43


@pytest.mark.parametrize("source", ["a.jpg", "a.png", "a.tif"])
@pytest.mark.parametrize("target", ["b.jpg", "b.png", "b.tif", "b.webp"])
def test_profile_exif_and_resolution_carry_over(cli, source, target):
    Image.fromarray(PHOTO).save(source, icc_profile=PROFILE, exif=camera_tags(), dpi=(300, 300))
    said = cli("deblur", source, "-o", target, *BRIEF).stderr
    with Image.open(target) as written:
        tags = written.getexif()
        assert written.info["icc_profile"] == PROFILE
        assert (tags[271], tags.get_ifd(34665)[34855], tags.get_ifd(34853)[1]) == (
            "Maker",
            400,
            "N",
        )
        if target == "b.webp":
            assert "cannot hold the resolution" in said
        else:
            assert written.info["dpi"] == pytest.approx((300, 300), abs=0.01)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("target", ["b.png", "b.bmp"])
def test_a_motion_angle_is_as_seen_on_screen(cli, orientation, target):
    def shown(name):
        with Image.open(name) as picture:
            return np.asarray(ImageOps.exif_transpose(picture))

    Image.fromarray(PHOTO).save("a.png", exif=camera_tags(orientation))
    cli("deblur", "a.png", "-o", target, "--psf", "motion:7,30", "--weight", 0.01)
    np.testing.assert_array_equal(
        shown(target), tvrestore.deblur(shown("a.png"), "motion:7,30", weight=0.01, channel_axis=-1)
    )


@pytest.mark.parametrize("target", ["png", "bmp"])
def test_hidden_colour_does_not_bleed(cli, target):
    alpha = np.full((40, 56, 1), 200, np.uint8)
    alpha[10:30, 20:40] = 0
    for name, hidden in (("a", 0), ("b", 255)):
        Image.fromarray(np.dstack([np.where(alpha, PHOTO, hidden), alpha])).save(f"{name}.png")
        cli("deblur", f"{name}.png", "-o", f"{name}2.{target}", "--psf", "disk:2")
    a, b = (np.asarray(Image.open(f"{name}2.{target}")) for name in "ab")
    np.testing.assert_array_equal(a[..., 3:], alpha)
    np.testing.assert_array_equal(a[alpha[..., 0] > 0], b[alpha[..., 0] > 0])
    assert (b[10:30, 20:40, :3] == 255).all()


@pytest.mark.parametrize(
    ("pixels", "settings", "target", "loss"),
    [
        (integers((9, 7), "u2"), {}, "b.jpg", "uint16"),
        (900 * noise((9, 7)), {}, "b.png", "float64"),
        (integers((9, 7, 4)), {"photometric": "rgb"}, "b.jpg", "transparency"),
        (integers((9, 7, 4)), {"photometric": "separated"}, "b.png", "CMYK"),
    ],
)
def test_what_a_format_cannot_hold_is_reported(cli, pixels, settings, target, loss):
    tifffile.imwrite("a.tif", pixels, **settings)
    assert f"cannot hold {loss}" in cli("deblur", "a.tif", "-o", target, *BRIEF).stderr
    with Image.open(target) as written:
        assert written.size == (7, 9)


@pytest.mark.parametrize("name", ["фото 写真 [1].JPG", "no extension", "UPPER.PNG"])
def test_content_decides_the_format(cli, name):
    Image.fromarray(PHOTO).save(name, "PNG")
    cli("deblur", name, "-o", "out", *UNTOUCHED)
    np.testing.assert_array_equal(imagecodecs.png_decode(Path("out", name).read_bytes()), PHOTO)


def test_heic_with_and_without_its_extra(cli, monkeypatch):
    pillow_heif.from_pillow(Image.fromarray(PHOTO)).save(
        "a.heic", quality=-1, chroma=444, exif=camera_tags(6)
    )
    cli("deblur", "a.heic", *UNTOUCHED)
    before, after = (
        np.asarray(pillow_heif.open_heif(name)) / 255 for name in ("a.heic", "a_deblurred.heic")
    )
    assert psnr(before, after) > 40
    monkeypatch.delitem(sys.modules, "tvrestore.files.heic")
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    assert "tvrestore[heic]" in cli("deblur", "a.heic", "-o", "b.png", *BRIEF, status=1).stderr


@pytest.mark.parametrize(
    "name", ["a.png", "a.jpg", "a.tif", "a.webp", "a.bmp", "a.npy", "stack.tif"]
)
def test_a_truncated_file_gets_one_line(cli, name):
    if name == "a.npy":
        np.save(name, PHOTO)
    elif name == "stack.tif":
        tifffile.imwrite(name, integers((6, 30, 30)), metadata=None)
    else:
        Image.fromarray(PHOTO).save(name)
    Path(name).write_bytes(Path(name).read_bytes()[: Path(name).stat().st_size * 2 // 3])
    (line,) = cli("deblur", name, *BRIEF, status=1).stderr.splitlines()
    assert name in line and "truncated" in line and len(list(Path().iterdir())) == 1


def test_huge_headers_and_pickles_are_refused(cli):
    Path("a.png").write_bytes(grey_png(10**6, 10**6, 8, b"\0"))
    with Path("a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    tifffile.imwrite("a.tif", integers((4, 4)), metadata=None)
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        for code in (256, 257, 278):
            file.pages.first.tags[code].overwrite(10**6)
    for name in ("a.png", "a.npy", "a.tif"):
        assert "past the limit" in cli("deblur", name, *BRIEF, status=1).stderr
    np.save("objects.npy", np.array([[{}]]), allow_pickle=True)
    assert "pickled" in cli("deblur", "objects.npy", *BRIEF, status=1).stderr
