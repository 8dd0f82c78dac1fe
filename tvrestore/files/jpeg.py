"""The parts of a JPEG file that Pillow passes over: extended XMP, and what follows the picture."""

import re
import struct
from collections.abc import Iterable

_EXTENDED_XMP = b"http://ns.adobe.com/xmp/extension/\0"
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")  # but for those that have no length
_VIDEO = re.compile(rb"\0\0\0.ftyp(mp4|iso|qt  |avc1|3gp|M4V|MSNV)", re.DOTALL)
_APP1, _APP13 = b"\xff\xe1", b"\xff\xed"


def kept_segments(segments: Iterable[tuple[str, bytes]]) -> tuple[bytes, list[str]]:
    """IPTC and extended XMP, from Pillow's `applist`, ready to write; and their names."""
    kept, names = [], []
    for app, body in segments:
        if app == "APP13" or (app == "APP1" and body.startswith(_EXTENDED_XMP)):
            marker = _APP13 if app == "APP13" else _APP1
            kept.append(marker + struct.pack(">H", len(body) + 2) + body)
            names.append("the IPTC data" if app == "APP13" else "the extended XMP data")
    return b"".join(kept), list(dict.fromkeys(names))


def trailer(data: bytes) -> bytes:
    """Whatever follows the first picture's end marker."""
    place = 2
    while marker := _MARKER.search(data, place):
        if marker[0] == b"\xff\xd9":
            return data[marker.end() :]
        place = marker.end() + int.from_bytes(data[marker.end() : marker.end() + 2])
    return b""


def holds_video(trailing: bytes) -> bool:
    """A motion photo's index counts from the end of the file, so a copied trailer still works."""
    return bool(_VIDEO.search(trailing))
