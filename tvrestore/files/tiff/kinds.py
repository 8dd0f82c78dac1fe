"""What a TIFF file is, as far as has to be known before any work starts."""

import contextlib
from pathlib import Path
from xml.etree import ElementTree

import tifffile
from tifffile import PHOTOMETRIC

from tvrestore.files.tiff.reading import quietly

_SENSOR_DATA = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)


def is_raw(path: Path) -> bool:
    """Whether it holds a sensor's data, on any page. The first is often only a thumbnail."""
    with contextlib.suppress(Exception), quietly(), tifffile.TiffFile(path) as file:
        first = file.pages.first
        pages = [first, *(first.pages or ())]
        return bool(first.is_dng or any(p.keyframe.photometric in _SENSOR_DATA for p in pages))
    return False


def is_cut_short(path: Path) -> bool:
    """Whether it is a TIFF whose first page, or one within that, lies past the file's end."""
    with contextlib.suppress(Exception), quietly(), tifffile.TiffFile(path) as file:
        first, size = file.pages.first, file.filehandle.size
        pages = [first, *(first.pages or ())]
        spans = (s for p in pages for s in zip(p.dataoffsets, p.databytecounts, strict=False))
        is_lost = any(offset >= size for offset in first.subifds or ())
        return is_lost or any(start + length > size for start, length in spans)
    return False


def members_of(path: Path) -> list[Path]:
    """The files that an OME description spreads one image over, if all of them are there."""
    with contextlib.suppress(Exception), quietly(), tifffile.TiffFile(path) as file:
        root = ElementTree.fromstring(file.ome_metadata or "")
        links = root.iterfind(".//{*}UUID")
        named = [link.get("FileName", "") for link in links if link.text != root.get("UUID")]
        members = [path.parent / name for name in dict.fromkeys(named)]
        return [path, *members] if all(member.is_file() for member in members) else []
    return []
