"""What a file holds beside its picture is kept or named, and nothing is restored in its place."""

import io
import struct
import uuid
import warnings
from pathlib import Path

import numpy as np
import pillow_heif
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import ExifTags, Image, PngImagePlugin
from samples import BRIEF, UNTOUCHED, briefly, integers, photo, psnr
from scipy import ndimage

from tvrestore.files import formats, storage, writing
from tvrestore.jobs import running, tasks
from tvrestore.psf.specs import from_spec

pytestmark = pytest.mark.usefixtures("always_encoded")

PHOTO = (np.moveaxis(photo(48, 64, colour=True), 0, -1) * 255).astype(np.uint8)


def under_a_thumbnail(name, **picture):
    with tifffile.TiffWriter(name) as file:
        file.write(PHOTO[::4, ::4], subfiletype=1, subifds=1, metadata=None)
        file.write(integers((48, 64), "u2"), metadata=None, **picture)


@pytest.mark.parametrize("name", ["shot.dng", "shot.tif"])
def test_a_raw_file_is_never_written_over(cli, name):
    under_a_thumbnail(name, photometric="cfa")
    Image.fromarray(PHOTO).save("other.tif")
    before = Path(name).read_bytes()
    assert "raw" in cli("deblur", name, "-o", name, "--overwrite", *BRIEF, status=1).stderr
    cli("deblur", "other.tif", "-o", name, "--overwrite", *BRIEF, status=1 if ".tif" in name else 2)
    assert Path(name).read_bytes() == before


def test_a_picture_under_its_thumbnail_is_what_is_restored(cli):
    under_a_thumbnail("a.tif")
    assert "preview" in cli("deblur", "a.tif", *BRIEF).stderr
    np.testing.assert_array_equal(
        tifffile.imread("a_deblurred.tif"), briefly(integers((48, 64), "u2"))
    )


def test_a_set_of_ome_files_is_one_image(cli):
    planes, ids = integers((2, 16, 20), "u2"), [f"urn:uuid:{uuid.UUID(int=i)}" for i in (1, 2)]
    links = "".join(
        f'<TiffData FirstT="{t}" IFD="0" PlaneCount="1"><UUID FileName="t{t}.ome.tif">{ids[t]}'
        "</UUID></TiffData>"
        for t in range(2)
    )
    for t in range(2):
        xml = (
            f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{ids[t]}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" '
            f'SizeX="20" SizeY="16" SizeZ="1" SizeC="1" SizeT="2">{links}</Pixels></Image></OME>'
        )
        tifffile.imwrite(f"t{t}.ome.tif", planes[t], description=xml, metadata=None)
    assert "set of 2 files" in cli("deblur", ".", "-o", "out", *BRIEF).stderr
    (output,) = Path("out").iterdir()
    np.testing.assert_array_equal(tifffile.imread(output), briefly(planes))
    assert "in place" in cli("deblur", ".", "-o", ".", "--overwrite", *BRIEF, status=1).stderr
    np.testing.assert_array_equal(tifffile.imread("t1.ome.tif"), planes)


@pytest.mark.parametrize("labels", [None, {}])
def test_overviews_are_rebuilt_and_a_mask_page_is_obeyed(cli, labels):
    image, seen = integers((48, 64), "u2"), np.broadcast_to(np.arange(64) >= 10, (48, 64))
    with tifffile.TiffWriter("a.tif") as file:
        file.write(image, tile=(16, 16), metadata=labels)
        file.write(seen, subfiletype=4, photometric="mask", metadata=labels)
        file.write(image[::2, ::2], subfiletype=1, metadata=labels)
        file.write(seen[::2, ::2], subfiletype=5, photometric="mask", metadata=labels)
    cli("deblur", "a.tif", *BRIEF)
    with tifffile.TiffFile("a_deblurred.tif") as file:
        assert [page.subfiletype for page in file.pages] == [0, 4, 1, 5]
        restored, mask, overview, small_mask = (page.asarray() for page in file.pages)
    np.testing.assert_array_equal(restored, briefly(image, mask=seen))
    assert np.array_equal(mask, seen) and np.array_equal(small_mask, seen[::2, ::2])
    means = restored.reshape(24, 2, 32, 2).mean((1, 3))
    np.testing.assert_allclose(overview[:, 5:], means[:, 5:], atol=0.5)


def test_a_heic_with_an_orientation_in_its_xmp_is_turned_once(cli):
    xmp = b'<x:xmpmeta><rdf:Description tiff:Orientation="6"/></x:xmpmeta>'
    pillow_heif.from_bytes("RGB", (64, 48), PHOTO.tobytes()).save("a.heic", xmp=xmp, quality=95)
    cli("deblur", "a.heic", *UNTOUCHED)
    before, after = (np.array(pillow_heif.open_heif(n)) for n in ("a.heic", "a_deblurred.heic"))
    assert before.shape == after.shape == (64, 48, 3) and psnr(before / 255, after / 255) > 35


def test_the_pq_tag_is_kept_or_named(cli):
    picture = pillow_heif.from_bytes("RGB;16", (64, 48), (PHOTO * np.uint16(257)).tobytes())
    picture.save("a.heic", color_primaries=9, transfer_characteristics=16, matrix_coefficients=9)
    with Path("a.heic").open("ab") as file:
        file.write(struct.pack(">I4s8x", 16, b"mpvd"))
    assert "video is left out" in cli("deblur", "a.heic", *UNTOUCHED).stderr
    coding = pillow_heif.open_heif("a_deblurred.heic").info["nclx_profile"]
    assert (coding["color_primaries"], coding["transfer_characteristics"]) == (9, 16)
    cli("deblur", "a.heic", "-o", "a.png", *UNTOUCHED)
    assert b"cICP\x09\x10\0\1" in Path("a.png").read_bytes()
    assert "PQ" in cli("deblur", "a.png", "-o", "a.tif", *UNTOUCHED).stderr


def jpeg_bytes(pixels, **options):
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "JPEG", **options)
    return file.getvalue()


def exif_with_thumbnail(pixels):
    small = jpeg_bytes(pixels, quality=20)
    first = struct.pack("<2sHIHHHIII", b"II", 42, 8, 1, 274, 3, 1, 1, 26)
    second = struct.pack("<HHHIIHHIII", 2, 513, 4, 1, 56, 514, 4, 1, len(small), 0)
    return b"Exif\0\0" + first + second + small


EXTENDED = b"http://ns.adobe.com/xmp/extension/\0" + bytes(40) + b"<more/>"
VIDEO = b"\0\0\0\x18ftypmp42" + bytes(range(256))
MOTION_PHOTO = (
    jpeg_bytes(
        PHOTO,
        exif=exif_with_thumbnail(np.zeros_like(PHOTO)),
        xmp=b"<x/>",
        extra=b"\xff\xe1" + struct.pack(">H", len(EXTENDED) + 2) + EXTENDED,
    )
    + VIDEO
)


def test_a_motion_photo_keeps_its_video_and_xmp_and_gets_a_new_thumbnail(cli):
    Path("a.jpg").write_bytes(MOTION_PHOTO)
    cli("deblur", "a.jpg", *BRIEF)
    written = Path("a_deblurred.jpg").read_bytes()
    assert written.endswith(VIDEO) and EXTENDED in written
    with Image.open("a_deblurred.jpg") as picture:
        start, length = map(picture.getexif().get_ifd(ExifTags.IFD.IFD1).get, (513, 514))
        small = Image.open(io.BytesIO(picture.info["exif"][6 + start :][:length]))
        assert psnr(np.array(small) / 255, np.array(picture) / 255) > 25
    said = cli("deblur", "a.jpg", "-o", "a.png", *BRIEF).stderr
    assert "video" in said and "extended XMP" in said


def animated_png():
    extras, file = PngImagePlugin.PngInfo(), io.BytesIO()
    extras.add(b"gAMA", struct.pack(">I", 55_555))
    extras.add_text("Title", "=1+1")
    first, *rest = (Image.fromarray(np.roll(PHOTO, 9 * k, 1)) for k in range(3))
    timing = {"duration": [40, 90], "default_image": True, "loop": 2}
    first.save(file, "PNG", save_all=True, append_images=rest, pnginfo=extras, **timing)
    return file.getvalue()


def test_an_animated_png_keeps_its_gamma_text_and_default_image(cli):
    Path("a.png").write_bytes(animated_png())
    cli("deblur", "a.png", *UNTOUCHED)
    with Image.open("a_deblurred.png") as picture:
        assert picture.default_image and picture.n_frames == 3
        assert (picture.info["gamma"], picture.info["Title"]) == (0.55555, "=1+1")
        picture.seek(2)
        assert picture.info["duration"] == 90 and np.array_equal(picture, np.roll(PHOTO, 18, 1))


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="it reads Linux's list of maps")
@pytest.mark.parametrize("fails", [False, True])
def test_no_scratch_file_is_deleted_while_it_is_mapped(cli, monkeypatch, fails):
    monkeypatch.setattr(running, "_TASK_SAMPLES", 100)
    for module in ("storage", "tiff.reading"):
        monkeypatch.setattr(f"tvrestore.files.{module}.LARGE_BYTES", 1000)
    unlink, mapped = Path.unlink, []

    def watched(path, **options):
        mapped.append(path.name in Path("/proc/self/maps").read_text())
        unlink(path, **options)

    def failing(job, image, *_):
        pixels = storage.mapped(image.planes.series.pixels)
        raise ValueError(f"no luck with {pixels.shape}")

    monkeypatch.setattr(Path, "unlink", watched)
    if fails:
        monkeypatch.setattr(tasks, "restore_tile", failing)
    tifffile.imwrite("a.tif", integers((60, 70), "u2"), compression="zlib")
    cli("deblur", "a.tif", *BRIEF, status=int(fails))
    assert len(mapped) >= 2 and not any(mapped)


def still_png():
    file, extras = io.BytesIO(), PngImagePlugin.PngInfo()
    block = exif_with_thumbnail(PHOTO[:8, :8])
    extras.add_text("Raw profile type exif", f"\nexif\n{len(block)}\n{block.hex()}", zip=True)
    extras.add_itxt("XML:com.adobe.xmp", "<x/>")
    options = {"dpi": (72, 72), "icc_profile": b"icc", "transparency": (1, 2, 3)}
    Image.fromarray(PHOTO[:8, :8]).save(file, "PNG", pnginfo=extras, **options)
    return file.getvalue()


@settings(max_examples=150)
@given(
    st.sampled_from([MOTION_PHOTO, still_png(), animated_png()]),
    st.lists(st.tuples(st.integers(0, 1100), st.integers(0, 4), st.binary(max_size=4)), max_size=4),
    st.sampled_from([None, "TIFF", "PNG", "JPEG"]),
)
def test_damaged_metadata_give_a_picture_or_a_plain_error(tmp_path_factory, data, edits, target):
    path, data = tmp_path_factory.getbasetemp() / "damaged", bytearray(data)
    for place, length, new in edits:
        data[place : place + length] = new.ljust(length, b"\xff")
    path.write_bytes(data)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            document = formats.read_image(path, formats.Admission(10**6))
            writing.write_image(document, target or document.format, path)
    except (ValueError, formats.TooLargeForOneTask) as error:
        assert str(error)
    else:
        assert formats.read_image(path).series[0].size("X") == document.series[0].size("X")


def test_a_damaged_file_is_named(cli):
    Path("a.png").write_bytes(still_png().replace(b"IHDR\0\0\0\x08", b"IHDR\0\0\0\x09"))
    assert "a.png: the PNG file is" in cli("deblur", "a.png", *BRIEF, status=1).stderr


NUMBERS = st.floats().map(str) | st.integers(-3, 40).map(str) | st.text(max_size=3)


@settings(max_examples=150)
@given(
    st.sampled_from(["gaussian", "disk", "motion", "Disk ", ""]),
    st.lists(
        NUMBERS.filter(lambda n: not n.replace(".", "").isdigit() or float(n) < 50), max_size=3
    ),
)
def test_any_spec_gives_a_kernel_or_an_error_that_quotes_it(name, numbers):
    spec = f"{name}:{','.join(numbers)}"
    try:
        kernel = from_spec(spec)
    except ValueError as error:
        assert repr(spec) in str(error)
    else:
        assert kernel.sum() == pytest.approx(1) and kernel.min() >= 0
        np.testing.assert_allclose(ndimage.center_of_mass(kernel), len(kernel) // 2, atol=1e-6)
