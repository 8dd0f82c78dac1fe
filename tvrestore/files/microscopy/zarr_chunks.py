"""The lengths of a Zarr array's chunks, checked before a decoder trusts them.

Blosc reads as many bytes as a chunk's header claims, whether or not they are there.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec, ShardingCodec

_CHUNK_KEY = re.compile(r"(c[./])?\d+([./]\d+)*")
_BLOSC_HEADER, _ABSENT = 16, 2**64 - 1


def check_chunks(array: zarr.Array, folder: Path) -> None:
    """Raise ValueError, naming the chunk, if one is shorter than it says."""
    codecs = getattr(array.metadata, "codecs", ())
    sharding = next((codec for codec in codecs if isinstance(codec, ShardingCodec)), None)
    outermost = (sharding.codecs if sharding else codecs or array.compressors)[-1:]
    is_blosc = any(
        isinstance(codec, BloscCodec) or getattr(codec, "codec_id", "") == "blosc"
        for codec in outermost
    )
    for path in folder.rglob("*"):
        key = path.relative_to(folder).as_posix()
        if not _CHUNK_KEY.fullmatch(key) or not path.is_file():
            continue
        size = path.stat().st_size
        with path.open("rb") as file:
            spans = _in_shard(file, size, array, sharding) if sharding else [(0, size)]
            if not all(_is_whole(file, size, *span, is_blosc) for span in spans):
                raise ValueError(
                    f"the Zarr store is damaged: chunk {folder.name}/{key} is cut short"
                )


def _is_whole(file: BinaryIO, size: int, start: int, length: int, is_blosc: bool) -> bool:
    if length == 0 or start + length > size:
        return False
    if not is_blosc:
        return True
    file.seek(start)
    claimed = int.from_bytes(file.read(_BLOSC_HEADER)[12:], "little")
    return _BLOSC_HEADER <= claimed <= length


def _in_shard(
    file: BinaryIO, size: int, array: zarr.Array, sharding: ShardingCodec
) -> Iterator[tuple[int, int]]:
    """The start and length of each chunk, from the shard's index."""
    entries = 16 * math.prod(array.shards or ()) // math.prod(array.chunks)
    length = entries + 4 * sum(isinstance(codec, Crc32cCodec) for codec in sharding.index_codecs)
    if size < length:
        yield 0, length
        return
    place = getattr(sharding.index_location, "value", sharding.index_location)
    file.seek(0 if place == "start" else size - length)
    for start, count in np.frombuffer(file.read(entries), "<u8").reshape(-1, 2).tolist():
        if (start, count) != (_ABSENT, _ABSENT):
            yield start, count
