"""JPEG XL, through imagecodecs. That knows pixels only, so the header is read and labelled here."""

from dataclasses import dataclass
from pathlib import Path

import imagecodecs
import numpy as np

from tvrestore.files import exif, xmp
from tvrestore.files.document import Admission, Animation, Document, Metadata, held_under, picture
from tvrestore.files.pictures import boxes
from tvrestore.files.pictures.jpegxl_header import Run, header_of, srgb, with_colour
from tvrestore.files.storage import Scratch, mapped

_DISTANCE = 0.5  # of a lossy file; 1 is where the eye begins to see it


@dataclass(frozen=True)
class JpegXlRecord:
    is_lossy: bool = False
    colour: Run | None = None  # its encoding, as it is stored


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    data = path.read_bytes()
    header, parts = header_of(codestream_of(data)), dict(_parts(data))
    admission.check((*header.size, 3), "YXS", np.uint8 if header.bits <= 8 else np.uint16)
    pixels = imagecodecs.jpegxl_decode(data)  # It comes upright.
    is_animated = header.is_animated and sorted(pixels.shape[1:3]) == sorted(header.size)
    if pixels.ndim == 3 + is_animated and pixels.shape[-1] > 4:
        raise ValueError("the JPEG XL file has extra channels; convert it to a TIFF first")
    block = exif.prefixed(parts.get(b"Exif", b"")[4:])
    block = exif.with_orientation(block, 1) if exif.orientation(block) != 1 else block
    bits = header.bits if pixels.dtype.kind == "u" and header.bits % 8 else None
    if bits and bits < 8:
        pixels, bits = (pixels * (255 / (2**bits - 1))).round().astype(np.uint8), None
    metadata = Metadata(
        exif=block,
        xmp=xmp.upright(parts.get(b"xml ")),
        animation=Animation((100,) * len(pixels)) if is_animated else None,
        record=JpegXlRecord(header.is_lossy, header.colour),
        losses=() if header.colour in (None, srgb(True), srgb(False)) else ("the colour encoding",),
    )
    left_out = {
        "its ICC profile is left out, so the output counts as sRGB": header.colour is None,
        "its timing is left out: each frame lasts 0.1 s": is_animated,
        "its compressed metadata are left out": b"brob" in parts,
    }
    notes = tuple(note for note, applies in left_out.items() if applies)
    return Document(name, (picture(pixels, metadata, bits),), notes)


def write(document: Document, path: Path) -> list[str]:
    (series,) = document.series
    pixels, metadata = mapped(series.pixels), series.metadata
    bits = series.bits if series.bits and series.bits > 8 else None
    pixels, losses = held_under(pixels, 2**bits - 1) if bits else (pixels, [])
    extras = {b"Exif": metadata.exif and bytes(4) + exif.bare(metadata.exif), b"xml ": metadata.xmp}
    usual = srgb(is_grey=series.colour != "rgb")
    colour = metadata.own(JpegXlRecord).colour or usual
    # The encoder labels deep samples as linear light, and only a lossless file can be relabelled.
    is_lossy = metadata.own(JpegXlRecord).is_lossy and pixels.itemsize == 1 and colour == usual
    if "T" in series.axes and "S" not in series.axes:
        pixels = pixels[..., None]
    data = bytes(
        imagecodecs.jpegxl_encode(
            pixels,
            bitspersample=bits,
            effort=4,
            planar=False,
            lossless=not is_lossy,
            distance=_DISTANCE if is_lossy else None,
        )
    )
    stream = codestream_of(data)
    if not is_lossy and header_of(stream).colour != colour:
        stream = with_colour(stream, colour)
    kept = [(b"jxll", dict(_parts(data)).get(b"jxll")), *extras.items()]
    if any(body for _, body in kept):
        kept = [(b"JXL ", b"\r\n\x87\n"), (b"ftyp", b"jxl \0\0\0\0jxl "), *kept, (b"jxlc", stream)]
        stream = b"".join((len(body) + 8).to_bytes(4) + kind + body for kind, body in kept if body)
    path.write_bytes(stream)
    return losses


def _parts(data: bytes) -> list[tuple[bytes, bytes]]:
    if data.startswith(b"\xff\x0a"):
        return [(b"jxlc", data)]
    return [(box.kind, data[box.body : box.end]) for box in boxes.boxes(data)]


def codestream_of(data: bytes) -> bytes:
    skipped = {b"jxlc": 0, b"jxlp": 4}  # A partial codestream starts with its number.
    return b"".join(body[skipped[kind] :] for kind, body in _parts(data) if kind in skipped)
