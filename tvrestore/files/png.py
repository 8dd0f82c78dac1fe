"""PNG. The pixels go through libpng, since Pillow would cut 16-bit colour to 8 bits."""

import dataclasses
import logging
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import imagecodecs
import numpy as np

from tvrestore.files import exif, photos
from tvrestore.files.colour import Cicp
from tvrestore.files.document import Admission, Document, Metadata, Series, gather_bits, picture
from tvrestore.files.storage import Scratch, mapped

Chunk = tuple[bytes, bytes]

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_GREY, _RGB, _PALETTE = 0, 2, 3
_SAMPLES = {0: 1, 2: 3, 3: 3, 4: 2, 6: 4}
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI")
_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
_COPIED = (*_COLOUR_CHUNKS, *_TEXT_CHUNKS, b"pHYs", b"oFFs", b"sCAL", b"pCAL")
_XMP = b"XML:com.adobe.xmp\0\0\0\0\0"
_INCH = 0.0254
_LARGEST_PROFILE = 2**26
_DEFLATE_RATIO = 1032  # the most that it can compress

# libpng remarks on harmless things, such as interlacing, through this logger.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())


@dataclasses.dataclass(frozen=True)
class PngRecord:
    chunks: tuple[Chunk, ...] = ()  # to be copied
    key: bytes | None = None  # the one colour that means transparent


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    with path.open("rb") as file:
        width, height, bits, kind = struct.unpack(">IIBB", file.read(26)[16:])
    least = height * width * (1 if kind == _PALETTE else _SAMPLES[kind]) * bits / 8 / _DEFLATE_RATIO
    shape = height, width, _SAMPLES[kind]
    admission.check(shape, "YXS", np.uint16 if bits > 8 else np.uint8, least_bytes=least)
    data = path.read_bytes()
    chunks = [chunk for chunk in _chunks(data) if chunk[0] != b"IDAT"]
    found = dict(chunks)
    copied = [c for c in chunks if c[0] in _COPIED and not c[1].startswith(_XMP)]
    cicp = Cicp(*found[b"cICP"][:2]) if len(found.get(b"cICP", b"")) == 4 else None
    key = found.get(b"tRNS") if b"acTL" not in found and kind in (_GREY, _RGB) else None
    dpi = icc = None
    if found.get(b"pHYs", b"").endswith(b"\1"):
        across, down = struct.unpack(">II", found[b"pHYs"][:8])
        dpi = (across * _INCH, down * _INCH)
    if b"iCCP" in found:
        packed = found[b"iCCP"].split(b"\0", 1)[1][1:]
        icc = zlib.decompressobj().decompress(packed, _LARGEST_PROFILE)
    block = exif.prefixed(found.get(b"eXIf") or _exif_in_text(chunks))
    xmp = next((body[len(_XMP) :] for _, body in chunks if body.startswith(_XMP)), None)
    record, losses = PngRecord(tuple(copied), key), tuple(_losses(copied))
    metadata = Metadata(
        icc, block, xmp, dpi, exif.orientation(block), cicp, record=record, losses=losses
    )
    if b"acTL" in found:
        (series,) = photos.read(path, name, admission, scratch).series
        if (timing := series.metadata.animation) and timing.has_default_image:
            losses += ("the default image apart from the frames",)
        metadata = dataclasses.replace(metadata, animation=timing, losses=losses)
        return Document(name, (dataclasses.replace(series, metadata=metadata),))
    few_bits = bits if kind == _GREY and bits < 8 else None
    return Document(name, (picture(imagecodecs.png_decode(data), metadata, bits=few_bits),))


def write(document: Document, path: Path) -> list[str]:
    (series,) = document.series
    extra = list(_metadata_chunks(series.metadata))
    if (key := series.metadata.own(PngRecord).key) and series.alpha is not None:
        series = _keyed(series, key)
        extra.append((b"tRNS", key))
    pixels = mapped(series.pixels)
    if "T" in series.axes:
        bare = dataclasses.replace(series, metadata=Metadata(animation=series.metadata.animation))
        photos.write(Document("PNG", (bare,)), path)
        header, *rest = _chunks(path.read_bytes())
    elif series.bits and series.axes == "YX":
        header, *rest = _packed(gather_bits(pixels, series.bits), series.bits)
    else:
        header, *rest = _chunks(bytes(imagecodecs.png_encode(pixels, level=4)))
    with path.open("wb") as file:
        file.write(_SIGNATURE)
        for kind, body in (header, *extra, *rest):
            check = zlib.crc32(body, zlib.crc32(kind))
            file.writelines([struct.pack(">I", len(body)), kind, body, struct.pack(">I", check)])
    return []


def _chunks(data: bytes) -> Iterator[Chunk]:
    place = len(_SIGNATURE)
    while place + 12 <= len(data):
        length, kind = struct.unpack_from(">I4s", data, place)
        yield kind, data[place + 8 : place + 8 + length]
        if kind == b"IEND":
            return
        place += length + 12
    if place > len(data):
        raise ValueError("the PNG file is truncated")


def _exif_in_text(chunks: list[Chunk]) -> bytes | None:
    """ImageMagick and GIMP keep EXIF as hexadecimal text."""
    for kind, body in chunks:
        keyword, _, text = body.partition(b"\0")
        if kind in (b"tEXt", b"zTXt") and keyword == b"Raw profile type exif":
            text = (
                zlib.decompressobj().decompress(text[1:], _LARGEST_PROFILE)
                if kind == b"zTXt"
                else text
            )
            return bytes.fromhex(b"".join(text.split()[2:]).decode())
    return None


def _losses(chunks: list[Chunk]) -> list[str]:
    kinds = {kind for kind, _ in chunks}
    named = {"the PNG's gamma and colour tags": _COLOUR_CHUNKS, "the PNG's text": _TEXT_CHUNKS}
    return [words for words, group in named.items() if kinds.intersection(group)]


def _metadata_chunks(metadata: Metadata) -> Iterator[Chunk]:
    copied = metadata.own(PngRecord).chunks
    if metadata.icc:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc)
    if metadata.exif:
        yield b"eXIf", exif.bare(metadata.exif)
    if metadata.xmp:
        yield b"iTXt", _XMP + metadata.xmp
    if metadata.dpi and b"pHYs" not in dict(copied):
        per_metre = (min(round(dots / _INCH), 2**31 - 1) for dots in metadata.dpi)
        yield b"pHYs", struct.pack(">IIB", *per_metre, 1)
    if (cicp := metadata.cicp) and b"cICP" not in dict(copied) and not metadata.icc:
        yield b"cICP", bytes([*cicp, 0, 1])  # The pixels are RGB, over the full range.
    yield from copied


def _keyed(series: Series, stored_key: bytes) -> Series:
    """Back from an alpha channel to the one colour that means transparent."""
    pixels = mapped(series.pixels)
    colours, visible = pixels[..., :-1].copy(), pixels[..., -1] > 0
    step = 255 // (2**series.bits - 1) if series.bits else 1
    key = np.frombuffer(stored_key, ">u2").astype(int) * step
    if series.bits:
        colours = gather_bits(colours, series.bits) * np.uint8(step)
    # A restored pixel that happens to match the key would vanish.
    colours[visible & (colours == key).all(-1), 0] = key[0] - step if key[0] else step
    grey = colours.shape[-1] == 1
    return dataclasses.replace(
        series,
        pixels=colours[..., 0] if grey else colours,
        axes="YX" if grey else "YXS",
        alpha=None,
    )


def _packed(levels: np.ndarray, bits: int) -> list[Chunk]:
    """The chunks of a grey image of 1, 2 or 4 bits, which imagecodecs does not write."""
    height, width = levels.shape
    digits = np.unpackbits(levels[..., None], axis=-1)[..., -bits:]
    rows = np.pad(np.packbits(digits.reshape(height, -1), axis=1), ((0, 0), (1, 0)))
    header = struct.pack(">IIBBBBB", width, height, bits, _GREY, 0, 0, 0)
    return [(b"IHDR", header), (b"IDAT", zlib.compress(rows.tobytes())), (b"IEND", b"")]
