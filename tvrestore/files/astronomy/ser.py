"""SER, the video of planetary cameras: a header, plain frames, and perhaps their time stamps."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from tvrestore.files import storage
from tvrestore.files.astronomy import mosaics
from tvrestore.files.document import Admission, Document, Metadata, Series
from tvrestore.files.publishing import created
from tvrestore.files.storage import DiskArray, Pixels, Scratch, in_runs, mapped

_LENGTH = 178
_NUMBERS = struct.Struct("<6i")  # colour, byte order, width, height, bits and frames
_AT = 18
_GREY, _RGB, _BGR = 0, 100, 101
_MOSAICS = {8: "RGGB", 9: "GRBG", 10: "GBRG", 11: "BGGR"}


@dataclass(frozen=True)
class SerRecord:
    header: bytes = b"LUCAM-RECORDER".ljust(_LENGTH, b"\0")
    order: Literal["<", ">"] = "<"
    times: bytes = b""


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    with path.open("rb") as file:
        header = file.read(_LENGTH)
        colour, _, width, height, bits, count = _NUMBERS.unpack_from(header, _AT)
        if colour not in (_GREY, _RGB, _BGR, *_MOSAICS):
            raise ValueError(f"its colours are in a layout that is not read (ColorID {colour})")
        if min(width, height, count, bits) < 1 or bits > 16:
            raise ValueError("the SER header is damaged, or the video has no frames")
        frame, size = (height, width, 3)[: 2 + (colour >= _RGB)], 1 + (bits > 8)
        stored = DiskArray(path.absolute(), (count, *frame), np.dtype(f"<u{size}"), _LENGTH)
        shape = (count, height, width, 3)[: 3 + (colour != _GREY)]
        admission.check(
            shape, "TYXS"[: len(shape)], stored.dtype, scratch is None, stored.nbytes + _LENGTH
        )
        file.seek(_LENGTH + stored.nbytes)
        times = file.read(8 * count)
    order, notes = _byte_order(mapped(stored)[count // 2]), []
    pixels: Pixels = DiskArray(stored.path, stored.shape, stored.dtype.newbyteorder(order), _LENGTH)
    if colour not in (_GREY, _RGB):
        frames, pattern = mapped(pixels), _MOSAICS.get(colour)
        pixels = storage.blank(shape, f"u{size}", scratch)
        for index, one in enumerate(frames):
            colours = (
                np.moveaxis(mosaics.interpolated(one, pattern), 0, -1)
                if pattern
                else one[..., ::-1]
            )
            mapped(pixels, "r+")[index] = colours
        notes += [mosaics.NOTE.format(pattern)] * bool(pattern)
    metadata = Metadata(
        record=SerRecord(header, order, times), losses=("the SER header and time stamps",)
    )
    kind = "grey" if colour == _GREY else "rgb"
    series = Series(pixels, "TYXS"[: len(shape)], kind, metadata=metadata, is_sky=True)
    return Document(name, (series,), tuple(notes))


def _byte_order(frame: np.ndarray) -> Literal["<", ">"]:
    """Programs read the header's flag in opposite ways. The right order is the smoother."""
    as_read, swapped = (
        abs(np.diff(one[::2].astype(float), axis=0)).sum() for one in (frame, frame.byteswap())
    )
    return ">" if swapped < as_read else "<"


def write(document: Document, path: Path) -> list[str]:
    (series,) = document.series
    record, dtype = series.metadata.own(SerRecord), series.pixels.dtype
    is_colour = series.axes.endswith("YXS") and series.size("S") == 3
    if dtype.kind != "u" or dtype.itemsize > 2 or not (is_colour or series.size("S") == 1):
        raise ValueError(
            "SER holds only grey or RGB frames of uint8 or uint16; write a .fits or .tif"
        )
    _, flag, _, _, bits, _ = _NUMBERS.unpack_from(record.header, _AT)
    highest = max(int(run.max()) for run in in_runs(series.pixels))  # Peaks may outgrow its bits.
    bits = min(max(bits or 16, highest.bit_length(), 8 * dtype.itemsize - 7), 8 * dtype.itemsize)
    header = bytearray(record.header)
    numbers = _RGB * is_colour, flag, series.size("X"), series.size("Y"), bits, series.planes
    _NUMBERS.pack_into(header, _AT, *numbers)
    with created(path) as file:
        file.write(header)
        file.writelines(
            run.astype(dtype.newbyteorder(record.order)).tobytes() for run in in_runs(series.pixels)
        )
        file.write(record.times)
    return []
