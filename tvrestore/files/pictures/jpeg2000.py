"""JPEG 2000, as a JP2 file or a bare codestream. It is always written without loss."""

import struct
from pathlib import Path

import imagecodecs
import numpy as np

from tvrestore.files.document import Admission, Document, Metadata, held_under, picture
from tvrestore.files.pictures import boxes
from tvrestore.files.storage import Scratch, mapped

_CODESTREAM = b"\xff\x4f\xff\x51"
_PROFILE = b"\2\0\0"  # how a colour box starts if it holds an ICC profile
_XMP = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    data = path.read_bytes()
    is_bare = data.startswith(_CODESTREAM)
    start = 0 if is_bare else boxes.nested(data, b"jp2c")[0].body
    right, bottom, left, top, count, depth = struct.unpack_from(">4I16xHB", data, start + 8)
    bits = depth % 128 + 1
    admission.check(
        (bottom - top, right - left, count), "YXS", np.uint8 if bits <= 8 else np.uint16
    )
    if data.rfind(b"\xff\xd9") < start + (len(data) - start) // 2:
        raise ValueError("the JPEG 2000 file is truncated")
    pixels, icc, xmp, notes = imagecodecs.jpeg2k_decode(data, planar=False), None, None, []
    for box in () if is_bare else [*boxes.boxes(data), *boxes.nested(data, b"jp2h", b"colr")[1:]]:
        body = data[box.body : box.end] if box.kind != b"jp2c" else b""
        if box.kind == b"colr" and body[0] in (2, 3):
            icc = body[3:]
        elif box.kind == b"uuid" and body.startswith(_XMP):
            xmp = body[len(_XMP) :]
        elif box.kind in (b"uuid", b"xml ", b"asoc"):
            notes = ["its other metadata, such as EXIF or georeferencing, are left out"]
    if bits < 8:
        pixels, bits = (pixels * (255 / (2**bits - 1))).round().astype(np.uint8), 8
    if count > 4:
        raise ValueError(f"the JPEG 2000 file has {count} bands; convert it to a TIFF first")
    series = picture(pixels, Metadata(icc, xmp=xmp), bits=bits if bits % 8 else None)
    return Document(
        name, (series,), tuple(notes), boxes.gaps_in(data[start : data.rfind(b"\xff\xd9")])
    )


def write(document: Document, path: Path) -> list[str]:
    (series,) = document.series
    pixels, metadata = mapped(series.pixels), series.metadata
    bits = max(series.bits or 8 * pixels.itemsize, 8)
    pixels, losses = held_under(pixels, 2**bits - 1)
    container = "JP2" if document.format == "JPEG 2000" else "J2K"
    space = "SRGB" if series.colour == "rgb" else "GRAY"
    data = bytes(
        imagecodecs.jpeg2k_encode(
            pixels,
            codecformat=container,
            colorspace=space,
            bitspersample=bits,
            reversible=True,
            planar=False,
        )
    )
    if metadata.icc:
        data = bytes(
            boxes.replaced(data, boxes.nested(data, b"jp2h", b"colr"), _PROFILE + metadata.icc)
        )
    if metadata.xmp:
        place, body = boxes.nested(data, b"jp2c")[0].start, b"uuid" + _XMP + metadata.xmp
        data = data[:place] + (len(body) + 4).to_bytes(4) + body + data[place:]
    path.write_bytes(data)
    return losses
