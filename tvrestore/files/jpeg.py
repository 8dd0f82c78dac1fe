"""The parts of a JPEG file that Pillow passes over: extended XMP, trailing data and damage."""

import re
import struct
from collections.abc import Iterable

import simplejpeg

_EXTENDED_XMP = b"http://ns.adobe.com/xmp/extension/\0"
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")  # but for those that have no length
_VIDEO = re.compile(rb"\0\0\0.ftyp(mp4|iso|qt  |avc1|3gp|M4V|MSNV)", re.DOTALL)
_PADDING = 16  # bytes that some cameras leave after a picture, or within it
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


def video_in(trailing: bytes) -> bytes:
    """A motion photo's video, without any gain map before it; or nothing.

    Its index counts from the end of the file, so it still works after another picture.
    """
    while trailing.startswith(b"\xff\xd8") and (rest := trailer(trailing)):
        trailing = rest
    return trailing if _VIDEO.search(trailing) else b""


def is_padding(data: bytes) -> bool:
    return len(data.strip(b"\0\xff")) <= _PADDING


def damage_in(data: bytes) -> str | None:
    """What libjpeg holds against the compressed pixels. Pillow decodes on and says nothing."""
    try:
        # At the smallest size it reads every code, and does little else.
        space = "CMYK" if simplejpeg.decode_jpeg_header(data)[2] in ("CMYK", "YCCK") else "GRAY"
        simplejpeg.decode_jpeg(data, space, min_height=1, min_width=1, strict=True)
    except (ValueError, KeyError) as error:
        complaint = str(error)
        if extra := re.search(r"(\d+) extraneous bytes before marker 0x(..)", complaint):
            count, end = int(extra[1]), len(data) - len(trailer(data)) - 2
            is_in_scan = extra[2] in ("d9", "c4", "da") or "d0" <= extra[2] <= "d7"
            if not is_in_scan or count <= _PADDING or is_padding(data[end - count : end]):
                return None
        if re.match("corrupt|premature", complaint, re.IGNORECASE):
            return f"its decoder reports {complaint.removeprefix('Corrupt JPEG data: ')}"
    return None
