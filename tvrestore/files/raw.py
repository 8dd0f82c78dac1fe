"""A camera's raw file, developed by LibRaw with nothing added but the sRGB curve.

The restorer undoes that curve exactly, so it works on the sensor's own light.
"""

import contextlib
import io
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import rawpy
from PIL import ExifTags, Image

from tvrestore.files import exif
from tvrestore.files.colour import Cicp
from tvrestore.files.document import Admission, Document, Metadata, picture
from tvrestore.files.storage import Scratch
from tvrestore.files.tiff.kinds import is_cut_short

_SRGB = (2.4, 12.92)


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    if is_cut_short(path):
        raise ValueError("the raw file is truncated")
    with _complaints() as damage, rawpy.RawPy() as raw:
        raw.open_file(str(path))
        admission.check((raw.sizes.height, raw.sizes.width, 3), "YXS", np.uint16)
        block = _exif(raw, path)
        pixels = raw.postprocess(
            gamma=_SRGB,
            no_auto_bright=True,
            use_camera_wb=True,
            output_bps=16,
            adjust_maximum_thr=0,
        )
    pixels = np.squeeze(pixels)
    metadata = Metadata(Cicp().profile(is_grey=pixels.ndim == 2), block, is_developed=True)
    notes = ("developed with the camera's white balance and the sRGB curve, and turned upright",)
    return Document(name, (picture(pixels, metadata),), notes, tuple(damage))


@contextlib.contextmanager
def _complaints() -> Iterator[list[str]]:
    """Yield a list that has LibRaw's complaint afterwards. It only prints it, and decodes on."""
    complaints: list[str] = []
    with tempfile.TemporaryFile() as printed:
        original = os.dup(2)
        os.dup2(printed.fileno(), 2)
        try:
            yield complaints
        finally:
            os.dup2(original, 2)
            os.close(original)
        printed.seek(0)
        text = printed.read()
    if b"nexpected end of file" in text:
        raise ValueError("the raw file is truncated")
    complaints += ["its decoder reports corrupt data"] * (b"data corrupted" in text)


def _exif(raw: rawpy.RawPy, path: Path) -> bytes:
    """From the file's own directories, or else its preview's, or else what LibRaw made out."""
    block = exif.from_tiff(path, None)
    if not exif.has_exposure(block):
        with contextlib.suppress(rawpy.LibRawError, OSError, TypeError):
            block = (
                Image.open(io.BytesIO(bytes(raw.extract_thumb().data))).info.get("exif") or block
            )
    if exif.has_exposure(block) or not hasattr(raw, "other"):
        return exif.with_orientation(block, 1)
    shot, tags = raw.other, exif.parsed(block)
    names = ExifTags.Base
    known = {
        names.ExposureTime: shot.shutter_speed,
        names.FNumber: shot.aperture,
        names.ISOSpeedRatings: round(shot.iso_speed),
        names.FocalLength: shot.focal_length,
        names.DateTimeOriginal: shot.timestamp.year > 1970
        and f"{shot.timestamp:%Y:%m:%d %H:%M:%S}",
    }
    tags[ExifTags.IFD.Exif] = {int(tag): value for tag, value in known.items() if value}
    tags[exif.ORIENTATION] = 1
    return tags.tobytes()
