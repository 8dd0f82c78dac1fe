"""The boxes of which HEIC, AVIF, JPEG 2000 and JPEG XL files are built."""

from collections.abc import Iterator
from typing import NamedTuple

_GAP = 2048  # bytes


class Box(NamedTuple):
    kind: bytes
    start: int
    body: int  # where its contents start
    end: int


def boxes(data: bytes | bytearray, start: int = 0, end: int | None = None) -> Iterator[Box]:
    end = len(data) if end is None else end
    while start + 8 <= end:
        size, header = int.from_bytes(data[start : start + 4]), 8
        if size == 1:
            size, header = int.from_bytes(data[start + 8 : start + 16]), 16
        size = size or end - start
        if size < header:
            return
        yield Box(bytes(data[start + 4 : start + 8]), start, start + header, start + size)
        start += size


def nested(data: bytes | bytearray, *kinds: bytes) -> list[Box]:
    """The first box of each kind, each inside the one before; or none, if any is missing."""
    chain = [Box(b"", 0, 0, len(data))]
    for kind in kinds:
        outer = chain[-1]
        inside = boxes(data, outer.body + 4 * (outer.kind == b"meta"), outer.end)
        if (found := next((box for box in inside if box.kind == kind), None)) is None:
            return []
        chain.append(found)
    return chain[1:]


def replaced(data: bytes, chain: list[Box], body: bytes) -> bytearray:
    """With a new body for the innermost box of a chain, and the sizes of them all put right."""
    inner = chain[-1]
    edited = bytearray(data[: inner.body] + body + data[inner.end :])
    for box in chain:
        edited[box.start : box.start + 4] = (
            box.end - box.start + len(edited) - len(data)
        ).to_bytes(4)
    return edited


def gaps_in(coded: bytes, exif: bytes | None = None) -> tuple[str, ...]:
    """A sign of damage in arithmetically coded pixels, whose decoders take any bytes at all.

    A lost block of a disk leaves a run of zeros, which no such coder writes. EXIF may have one.
    """
    gap = bytes(_GAP)
    is_damaged = coded.rstrip(b"\0").count(gap) > (exif or b"").count(gap)
    return ("its compressed pixels hold a long run of zeros",) * is_damaged


def media_in(data: bytes) -> bytes:
    """The coded pictures of an AVIF or HEIC file."""
    return b"".join(data[box.body : box.end] for box in boxes(data) if box.kind == b"mdat")
