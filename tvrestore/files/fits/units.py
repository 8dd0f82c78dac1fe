"""A FITS file's header-data units, with their values as they are stored."""

import contextlib
import gzip
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

BLOCK = 2880
STORED = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
# By BITPIX: the type that an integer stands for when it has this BZERO.
OFFSET = {8: ("i1", -128), 16: ("u2", 2**15), 32: ("u4", 2**31), 64: ("u8", 2**63)}


@dataclass(frozen=True)
class FitsRecord:
    """Where a series came from. The writer copies all the other units from there."""

    source: Path
    unit: int

    def cards(self) -> tuple[tuple[str, str, str], ...]:
        """Its header, as `Metadata.cards` has one."""
        with opened(self.source) as units:
            listed = [(c.keyword, c.value, c.comment) for c in units[self.unit].header.cards]
        return tuple((name, _written(name, value), note) for name, value, note in listed if name)


def _written(name: str, value: object) -> str:
    if isinstance(value, bool):
        return "FT"[value]
    is_quoted = isinstance(value, str) and name not in ("HISTORY", "COMMENT")
    return "'{}'".format(str(value).replace("'", "''")) if is_quoted else str(value)


@contextlib.contextmanager
def opened(path: Path, as_tables: bool = False) -> Iterator[fits.HDUList]:
    """With `as_tables`, a tile-compressed image is seen as the table that holds it."""
    with warnings.catch_warnings(record=True) as remarks:  # Instruments write odd cards.
        warnings.simplefilter("always")
        with fits.open(
            path,
            do_not_scale_image_data=True,
            uint=False,
            memmap=False,
            disable_image_compression=as_tables,
        ) as units:
            yield units
    if any(re.search("truncated|validating header", str(r.message)) for r in remarks):
        raise ValueError("the FITS file is truncated or damaged")


def unpacked(path: Path) -> io.BufferedIOBase:
    """The file's bytes, without any gzip wrapper."""
    with path.open("rb") as probe:
        is_packed = probe.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_packed else path.open("rb")


def data_sum(raw: io.BufferedIOBase, start: int, length: int) -> int:
    """The standard's checksum of these bytes: their 32-bit sum in ones' complement."""
    raw.seek(start)
    total = 0
    for left in range(length, 0, -(2**24)):
        run = raw.read(min(left, 2**24))
        total += int(np.frombuffer(run + bytes(-len(run) % 4), ">u4").sum(dtype=np.uint64))
    return (total - 1) % (2**32 - 1) + 1 if total else 0
