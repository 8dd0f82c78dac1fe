"""A picture's colours mean the same in the output, or the command says that they do not."""

import io
import struct
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms
from samples import BRIEF, photo
from vendors import write_dng

from tvrestore.files import formats
from tvrestore.files.colour import Cicp
from tvrestore.files.document import Document, Metadata, picture
from tvrestore.files.writing import write_image

PHOTO = (np.moveaxis(photo(32, 32, colour=True), 0, -1) * 255).astype(np.uint8)
P3 = Cicp(12, 13)
SOURCES = [(name, {"cicp": cicp}) for name in ("PNG", "AVIF", "HEIC") for cicp in (P3, Cicp(9, 1))]
SOURCES += [
    (name, {"icc": P3.profile()}) for name, f in formats.FORMATS.items() if "icc" in f.holds
]


def test_the_profile_for_display_p3_has_its_published_colours():
    profile = ImageCms.ImageCmsProfile(io.BytesIO(P3.profile()))
    assert profile.profile.red_colorant[0] == pytest.approx((0.5151, 0.2412, -0.0011), abs=1e-3)
    # The red of sRGB is (234, 51, 35) in Display P3.
    red = Image.new("RGB", (1, 1), (234, 51, 35))
    shown = ImageCms.profileToProfile(red, profile, ImageCms.createProfile("sRGB"))
    assert shown.getpixel((0, 0)) == pytest.approx((255, 0, 0), abs=4)


@pytest.mark.parametrize(
    ("source", "colour"), SOURCES, ids=[name + next(iter(c)) for name, c in SOURCES]
)
def test_a_wide_gamut_is_kept_or_named_in_every_conversion(tmp_path, source, colour):
    write_image(Document(source, (picture(PHOTO, Metadata(**colour)),)), source, tmp_path / "a")
    document = formats.read_image(tmp_path / "a")
    for number, (name, kind) in enumerate(formats.FORMATS.items()):
        if kind.written_as:
            continue
        said = " ".join(write_image(document, name, tmp_path / str(number)))
        after = formats.read_image(tmp_path / str(number)).series[0].metadata
        if "icc" not in kind.holds:
            assert "the ICC profile" in said or "the colour codes" in said, name
        elif "icc" in colour:
            assert after.icc == colour["icc"], name
        else:
            cicp = colour["cicp"]  # A profile's header holds the time.
            assert after.cicp == cicp or after.icc[128:] == cicp.profile()[128:], name


def test_a_bitmaps_profile_is_read(tmp_path):
    body, icc = PHOTO[::-1, :, ::-1].tobytes(), P3.profile()
    info = struct.pack("<IiiHH40x4s52xII4x", 124, 32, 32, 1, 24, b"DEBM", 124 + len(body), len(icc))
    (tmp_path / "a.bmp").write_bytes(struct.pack("<2sI4xI", b"BM", 0, 138) + info + body + icc)
    assert formats.read_image(tmp_path / "a.bmp").series[0].metadata.icc == icc


def ultra_hdr(*semantics):
    items = "".join(
        f'<rdf:li rdf:parseType="Resource"><Container:Item Item:Semantic="{one}"/></rdf:li>'
        for one in semantics
    )
    spaces = " ".join(
        f'xmlns:{n}="urn:{n}"' for n in ("rdf", "hdrgm", "Container", "Item", "dc", "Camera")
    )
    xmp = (
        f'<rdf:Description {spaces} hdrgm:Version="1.0" dc:title="Kept" Camera:MotionPhoto="1">'
        f"<Container:Directory><rdf:Seq>{items}</rdf:Seq></Container:Directory></rdf:Description>"
    )
    Image.fromarray(PHOTO).save(main := io.BytesIO(), "JPEG", xmp=xmp.encode())
    Image.fromarray(PHOTO[::4, ::4, 0]).save(gain := io.BytesIO(), "JPEG")
    return main.getvalue() + gain.getvalue()


@pytest.mark.parametrize("suffix", [".jpg", ".png"])
@pytest.mark.parametrize(
    "video", [b"", b"\0\0\0\x18ftypmp42" + bytes(range(99))], ids=["", "video"]
)
def test_xmp_points_to_nothing_that_is_gone(cli, suffix, video):
    Path("a.jpg").write_bytes(
        ultra_hdr("Primary", "GainMap", *["MotionPhoto"] * bool(video)) + video
    )
    assert "gain map" in cli("deblur", "a.jpg", "-o", f"b{suffix}", *BRIEF).stderr
    xmp = formats.read_image(Path(f"b{suffix}")).series[0].metadata.xmp
    assert ElementTree.fromstring(xmp).get("{urn:dc}title") == "Kept"
    assert b"hdrgm" not in xmp and b"GainMap" not in xmp
    has_video = bool(video) and suffix == ".jpg"
    assert (b"MotionPhoto" in xmp) == has_video
    assert not has_video or Path("b.jpg").read_bytes().endswith(b"\xff\xd9" + video)


def test_a_monochrome_raw_gets_a_grey_profile(cli):
    write_dng("a.dng", photo(48, 64), is_mono=True)
    cli("deblur", "a.dng", *BRIEF)
    with tifffile.TiffFile("a_deblurred.tif") as file:
        assert file.asarray().ndim == 2 and file.pages.first.iccprofile[16:20] == b"GRAY"
