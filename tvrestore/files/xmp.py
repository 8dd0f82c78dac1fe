"""Edits to an XMP packet that keep it true of the picture. All else stays byte for byte."""

import re

_ITEM = re.compile(rb"\s*<rdf:li\b(?:[^>]*/>|(?:(?!<rdf:li\b).)*?</rdf:li>)", re.DOTALL)
_DIRECTORY = re.compile(rb"\s*<(G?Container:Directory)\b.*?</\1>", re.DOTALL)
_GAIN_MAP = rb"(?:hdrgm|HDRGainMap):\w+"
_VIDEO = rb"G?Camera:(?:MotionPhoto|MicroVideo)\w*"


def upright(xmp: bytes | None) -> bytes | None:
    """For pixels that have been turned already. XMP has an orientation of its own."""
    return xmp and re.sub(rb"""(:Orientation\s*(?:=\s*["']|>)\s*)[2-8]""", rb"\g<1>1", xmp)


def without_attachments(xmp: bytes, keeps_video: bool) -> bytes:
    """Remove what points to a gain map, a depth map or a video that the output does not have."""
    kept = rb"Semantic\W+(Primary" + b"|MotionPhoto" * keeps_video + rb")\b"

    def pruned(directory: re.Match[bytes]) -> bytes:
        rest = _ITEM.sub(lambda item: item[0] * bool(re.search(kept, item[0])), directory[0])
        return rest if len(_ITEM.findall(rest)) > 1 else b""

    xmp = _DIRECTORY.sub(pruned, xmp)
    for name in (_GAIN_MAP,) if keeps_video else (_GAIN_MAP, _VIDEO):
        xmp = re.sub(rb"\s+" + name + rb"""\s*=\s*("[^"]*"|'[^']*')""", b"", xmp)
        xmp = re.sub(rb"<(" + name + rb")\b(?:[^>]*/>|.*?</\1>)", b"", xmp, flags=re.DOTALL)
    # Some readers take the namespace alone as the mark of an Ultra HDR picture.
    return re.sub(rb"""\s+xmlns:hdrgm\s*=\s*("[^"]*"|'[^']*')""", b"", xmp)
