"""XISF, PixInsight's format: an XML header, and blocks of pixels. It is only read.

The one library for it is under the GPL, which would bind every program that uses this one.
"""

import base64
import hashlib
import math
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import imagecodecs
import numpy as np

from tvrestore.files.astronomy import mosaics
from tvrestore.files.document import Admission, Document, Metadata, Series
from tvrestore.files.storage import Scratch
from tvrestore.psf.optics import positive

_TYPES = {f"UInt{8 * n}": f"u{n}" for n in (1, 2, 4, 8)} | {"Float32": "f4", "Float64": "f8"}
_CODECS: dict[str, Callable[[bytes, int], bytes]] = {
    "zlib": lambda packed, size: zlib.decompressobj().decompress(packed, size),
    "lz4": lambda packed, size: bytes(imagecodecs.lz4_decode(packed, out=size)),
    "zstd": lambda packed, size: bytes(imagecodecs.zstd_decode(packed, out=size)),
}
_MAPS = ("Rejection", "SlopeMap", "WeightMap")  # kinds of image that only describe another


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    with path.open("rb") as file:
        length = int.from_bytes(file.read(16)[8:12], "little")
        images = ElementTree.fromstring(file.read(length).rstrip(b"\0 ")).findall("{*}Image")
        science = [one for one in images if not _is_map(one)]
        if not science:
            raise ValueError("the XISF file holds no image")
        admission.check_all([(_shape(one), "CYX", _dtype(one)) for one in science], True)
        found = [_series(one, _pixels(one, file)) for one in science]
    notes = [note for _, said in found for note in said]
    notes += ["its rejection and weight maps are left out"] * (len(science) < len(images))
    return Document(name, tuple(series for series, _ in found), tuple(notes))


def _is_map(image: Element) -> bool:
    return any(kind in image.get("imageType", "") for kind in _MAPS)


def _shape(image: Element) -> tuple[int, ...]:
    sides = [int(side) for side in image.attrib["geometry"].split(":")]
    if len(sides) != 3:
        raise ValueError(
            f"it has an image of {len(sides) - 1} dimensions, and only planes are read"
        )
    return tuple(sides[::-1])


def _dtype(image: Element) -> np.dtype:
    if (kind := image.get("sampleFormat")) not in _TYPES:
        raise ValueError(f"pixels of type {kind} are not real numbers")
    return np.dtype(_TYPES[kind]).newbyteorder(">" if image.get("byteOrder") == "big" else "<")


def _pixels(image: Element, file: IO[bytes]) -> np.ndarray:
    """`(C, H, W)`."""
    shape, dtype = _shape(image), _dtype(image)
    holder = next(image.iterfind("{*}Data"), image)
    kind, *place = image.attrib["location"].split(":")
    if kind == "attachment":
        file.seek(int(place[0]))
        block = file.read(int(place[1]))
    elif kind in ("embedded", "inline"):
        is_hex = "hex" in (*place, holder.get("encoding"))
        block = (bytes.fromhex if is_hex else base64.b64decode)(holder.text or "")
    else:
        raise ValueError("its pixels are in another file; save it as one monolithic .xisf")
    facts = image.attrib | holder.attrib
    method, _, digest = facts.get("checksum", "").replace("sha-", "sha").partition(":")
    if digest and hashlib.new(method.replace("-", "_"), block).hexdigest() != digest.lower():
        raise ValueError("the XISF file is truncated or damaged: its pixels fail their checksum")
    if "compression" in facts:
        block = _unpacked(block, facts, math.prod(shape) * dtype.itemsize)
    values = np.frombuffer(block, dtype).astype(dtype.newbyteorder("="))
    if image.get("pixelStorage", "").lower() == "normal":
        return np.moveaxis(values.reshape(*shape[1:], shape[0]), -1, 0)
    return values.reshape(shape)


def _unpacked(block: bytes, facts: dict[str, str], size: int) -> bytes:
    name, _, *item = facts["compression"].split(":")
    decode, parts, start = _CODECS[name.removesuffix("+sh").removesuffix("hc")], [], 0
    for part in facts.get("subblocks", f"{len(block)},{size}").split(":"):
        packed, whole = map(int, part.split(","))
        parts.append(decode(block[start : start + packed], min(whole, size)))
        start += packed
    plain = b"".join(parts)
    # Shuffling stores the first byte of every sample, then the second, and so on.
    return np.frombuffer(plain, "u1").reshape(int(item[0]), -1).T.tobytes() if item else plain


def _series(image: Element, pixels: np.ndarray) -> tuple[Series, list[str]]:
    listed = image.iterfind("{*}FITSKeyword")
    cards = tuple(
        (c.get("name", "").strip(), c.get("value", ""), c.get("comment", "")) for c in listed
    )
    stated = [cfa.get("pattern", "") for cfa in image.iterfind("{*}ColorFilterArray")]
    stated += [value.strip("' ") for name, value, _ in cards if name == "BAYERPAT"]
    notes = []
    if len(pixels) == 1 and stated and stated[0] in mosaics.PATTERNS:
        pattern = mosaics.as_stored(pixels[0], stated[0])
        pixels, notes = mosaics.interpolated(pixels[0], pattern), [mosaics.NOTE.format(pattern)]
    colours = 3 if notes or image.get("colorSpace") == "RGB" else 1
    electrons = next((positive(value) for name, value, _ in cards if name == "EGAIN"), None)
    series = Series(
        pixels if len(pixels) > 1 else pixels[0],
        "SYX" if len(pixels) > 1 else "YX",
        "rgb" if colours == 3 else "grey",
        alpha=colours if len(pixels) > colours else None,
        metadata=Metadata(cards=cards, losses=("XISF's properties and display settings",)),
        name=image.get("id", ""),
        is_sky=True,
        gain=1 / electrons if electrons else None,
    )
    return series, notes
