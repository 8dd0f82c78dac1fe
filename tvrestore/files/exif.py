"""EXIF blocks, kept as bytes, and the way into and out of a TIFF file's own directories."""

import contextlib
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path

from PIL import ExifTags, Image, TiffImagePlugin

ORIENTATION = 274
_PREFIX = b"Exif\0\0"
_DIRECTORIES: tuple[int, ...] = (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo)
_TEXT_TAGS = (271, 272, 306, 315, 33432)  # make, model, date, artist, copyright
_POINTERS_WITHIN = (ExifTags.IFD.Interop,)


@contextlib.contextmanager
def _forgiving() -> Iterator[None]:
    """Cameras write odd EXIF, which is no reason to refuse the picture."""
    with warnings.catch_warnings(), contextlib.suppress(Exception):
        warnings.simplefilter("ignore")
        yield


def prefixed(block: bytes | None) -> bytes | None:
    """A block as JPEG stores it. Other formats may leave the prefix out."""
    return _PREFIX + bare(block) if block else None


def bare(block: bytes) -> bytes:
    return block.removeprefix(_PREFIX)


def parsed(block: bytes | None) -> Image.Exif:
    tags = Image.Exif()
    with _forgiving():
        tags.load(block or b"")
    return tags


def orientation(block: bytes | None) -> int:
    with _forgiving():
        value = parsed(block).get(ORIENTATION, 1)
        return int(value) if value in range(1, 9) else 1
    return 1


def has_exposure(block: bytes | None) -> bool:
    with _forgiving():
        return ExifTags.Base.ExposureTime in parsed(block).get_ifd(ExifTags.IFD.Exif)
    return False


def with_orientation(block: bytes | None, value: int) -> bytes:
    tags = parsed(block)
    tags[ORIENTATION] = value
    return tags.tobytes()


def from_tiff(path: Path, page_offset: int | None) -> bytes | None:
    """The EXIF of one page of a TIFF file, or by default of the first."""
    with _forgiving(), path.open("rb") as file:
        source, kept = Image.Exif(), Image.Exif()
        source.load_from_fp(file)
        if page_offset is not None:
            source.load_from_fp(file, page_offset)
        for code in _DIRECTORIES:
            if code in source:
                kept[code] = _without_pointers(source.get_ifd(code))
        for code in (*_TEXT_TAGS, ORIENTATION):
            if source.get(code, 1) != 1:
                kept[code] = source[code]
        return kept.tobytes() if len(kept) else None
    return None


def tiff_tags(block: bytes | None) -> dict[int, tuple[int, int, int, object, bool]]:
    """Tags for tifffile. It will not write a directory, so each gets a stand-in one code lower."""
    source = parsed(block)
    tags: dict[int, tuple[int, int, int, object, bool]] = {}
    with _forgiving():
        for code in _TEXT_TAGS:
            if isinstance(source.get(code), str):
                tags[code] = (code, 2, 0, source[code].encode("latin-1", "replace"), False)
        if ORIENTATION in source:
            tags[ORIENTATION] = (ORIENTATION, 3, 1, orientation(block), False)
        for code in _DIRECTORIES:
            if source.get_ifd(code):
                tags[code - 1] = (code - 1, 4, 1, 0, True)
    return tags


def fill_in_directories(path: Path, block: bytes, entries: dict[int, int]) -> None:
    """Append the directories to a classic TIFF; `entries` has the offset of each page tag."""
    source = parsed(block)
    with path.open("r+b") as file:
        header = file.read(8)
        for code in _DIRECTORIES:
            if code - 1 not in entries:
                continue
            directory = TiffImagePlugin.ImageFileDirectory_v2(header, group=code)
            for tag, value in _without_pointers(source.get_ifd(code)).items():
                directory[tag] = value
            start = file.seek(0, 2)
            start += file.write(bytes(start % 2))
            file.write(directory.tobytes(start))
            file.seek(entries[code - 1])
            file.write(struct.pack("<HHII" if header[:2] == b"II" else ">HHII", code, 4, 1, start))


def _without_pointers(directory: dict[int, object]) -> dict[int, object]:
    return {tag: value for tag, value in directory.items() if tag not in _POINTERS_WITHIN}
