"""The small JPEG inside an EXIF block, which file browsers show in place of the picture."""

import io
import struct

import numpy as np
from PIL import Image

from tvrestore.files import exif

_START, _LENGTH = 513, 514  # tags of the second directory
_SIDE = 160


def renewed(block: bytes, pixels: np.ndarray, colour: str) -> bytes:
    """With a thumbnail of `pixels` `(Y, X[, S])`, if it had one. Nothing else in it moves."""
    body = bytearray(exif.bare(block))
    order = "<" if body[:2] == b"II" else ">"
    try:
        fields = _fields(body, order)
        start, length = (
            struct.unpack_from(f"{order}I", body, fields[t])[0] for t in (_START, _LENGTH)
        )
        with Image.open(io.BytesIO(body[start : start + length])) as old:
            size = old.size if max(old.size) <= 4 * _SIDE else (_SIDE, _SIDE)
    except (struct.error, KeyError, OSError, ValueError, Image.DecompressionBombError):
        return block
    small = _encoded(pixels, colour, size)
    body[start : start + length] = bytes(min(length, len(body) - start))
    if len(small) > length:
        body = body if body[start:].strip(b"\0") else body[:start]
        start = len(body)
    body[start : start + len(small)] = small
    for tag, value in ((_START, start), (_LENGTH, len(small))):
        struct.pack_into(f"{order}I", body, fields[tag], value)
    return block[: len(block) - len(exif.bare(block))] + bytes(body)


def _fields(body: bytearray, order: str) -> dict[int, int]:
    """Where each value of the second directory lies. Maker notes forbid rewriting the block."""
    (first,) = struct.unpack_from(f"{order}I", body, 4)
    (count,) = struct.unpack_from(f"{order}H", body, first)
    (second,) = struct.unpack_from(f"{order}I", body, first + 2 + 12 * count)
    (count,) = struct.unpack_from(f"{order}H", body, second) if second else (0,)
    entries = range(second + 2, second + 2 + 12 * count, 12)
    return {struct.unpack_from(f"{order}H", body, entry)[0]: entry + 8 for entry in entries}


def _encoded(pixels: np.ndarray, colour: str, size: tuple[int, int]) -> bytes:
    step = max(min(pixels.shape[:2]) // (4 * _SIDE), 1)
    pixels = np.atleast_3d(pixels)[::step, ::step]
    pixels = (pixels >> 8 * (pixels.itemsize - 1)).astype(np.uint8)
    mode = {"rgb": "RGB", "cmyk": "CMYK"}.get(colour, "L")
    picture = Image.frombytes(mode, pixels.shape[1::-1], pixels[..., : len(mode)].tobytes())
    picture = picture.convert("RGB")
    picture.thumbnail(size, Image.Resampling.LANCZOS)
    file = io.BytesIO()
    picture.save(file, "JPEG", quality=85)
    return file.getvalue()
