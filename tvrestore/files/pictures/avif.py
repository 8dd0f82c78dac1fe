"""AVIF. Pillow knows its metadata and timing, and imagecodecs its samples of over 8 bits."""

import dataclasses
import re
import struct
from pathlib import Path

import imagecodecs
import numpy as np

from tvrestore.files import photos
from tvrestore.files.colour import Cicp
from tvrestore.files.document import Admission, Document, held_under, upright
from tvrestore.files.pictures import boxes
from tvrestore.files.storage import Scratch, mapped

_QUALITY = 92
_PROPERTIES = (b"meta", b"iprp", b"ipco")


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    (series,), data = photos.read(path, name, admission, scratch).series, path.read_bytes()
    header = data[: max(box.end for box in boxes.boxes(data) if box.kind in (b"meta", b"moov"))]
    if coding := re.search(rb"colrnclx(....)", header, re.DOTALL):
        metadata = dataclasses.replace(series.metadata, cicp=Cicp(*struct.unpack(">HH", coding[1])))
        series = dataclasses.replace(series, metadata=metadata)
    flags = header[header.index(b"av1C") + 6]
    if flags & 0x40:
        pixels = imagecodecs.avif_decode(data)
        count = pixels.shape[-1] if pixels.ndim > 2 + ("T" in series.axes) else 1
        series = dataclasses.replace(
            series,
            pixels=pixels,
            axes=series.axes.removesuffix("S") + "S" * (count > 1),
            colour="rgb" if count > 2 else "grey",
            alpha=None if count % 2 else count - 1,
            bits=12 if flags & 0x20 else 10,
        )
    notes = ["only the picture is kept, not its gain map"] * (b"tmap" in header)
    return Document(
        name, (series,), tuple(notes), boxes.gaps_in(boxes.media_in(data), series.metadata.exif)
    )


def write(document: Document, path: Path) -> list[str]:
    (series,) = document.series
    pixels, metadata, losses = mapped(series.pixels), series.metadata, []
    cicp, is_animated = metadata.cicp or Cicp(), "T" in series.axes
    if pixels.itemsize == 1 and (cicp.is_srgb or metadata.icc):
        return photos.write(document, path)
    bits = 8 if pixels.itemsize == 1 else series.bits if series.bits in (10, 12) else 12
    if pixels.itemsize == 2 and (series.bits or 16) > 12:
        losses.append(f"{series.bits or 16} bits: written with 12")
        pixels = pixels >> ((series.bits or 16) - 12)
    pixels = upright(pixels, metadata.orientation, is_animated + 0, is_animated + 1)
    pixels, clipped = held_under(np.ascontiguousarray(pixels), 2**bits - 1)
    data = bytes(
        imagecodecs.avif_encode(
            pixels,
            _QUALITY,
            speed=7,
            bitspersample=bits,
            primaries=cicp.primaries,
            transfer=cicp.transfer,
            matrix=cicp.matrix,
        )
    )
    if metadata.icc and not is_animated:
        data = _with_profile(data, metadata.icc)
    path.write_bytes(data)
    lost = {
        "the EXIF data": metadata.exif,
        "the XMP data": metadata.xmp,
        "the frames' timing": is_animated,
        "the ICC profile": metadata.icc and is_animated,
    }
    return losses + clipped + [f"{what} beside these samples" for what, was in lost.items() if was]


def _with_profile(data: bytes, icc: bytes) -> bytes:
    """The profile takes the place of the colour codes, which the AV1 stream states too."""
    edited = boxes.replaced(data, boxes.nested(data, *_PROPERTIES, b"colr"), b"prof" + icc)
    # The items' data have moved. This is the table as libavif writes it: 32-bit offsets, no bases.
    place = boxes.nested(edited, b"meta", b"iloc")[-1].body + 6
    (items,), place = struct.unpack_from(">H", edited, place), place + 2
    for _ in range(items):
        (extents,), place = struct.unpack_from(">4xH", edited, place), place + 6
        for _ in range(extents):
            (offset,) = struct.unpack_from(">I", edited, place)
            struct.pack_into(">I", edited, place, offset + len(edited) - len(data))
            place += 8
    return bytes(edited)
