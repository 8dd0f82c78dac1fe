"""HEIC, through the optional pillow-heif. Pictures of 10 or 12 bits are held as 16."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pillow_heif

from tvrestore.files import exif, xmp
from tvrestore.files.colour import Cicp
from tvrestore.files.document import Admission, Document, Metadata, picture
from tvrestore.files.pictures.boxes import boxes, gaps_in, media_in
from tvrestore.files.publishing import created
from tvrestore.files.storage import Scratch, mapped

_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
_QUALITY = 95


@dataclass(frozen=True)
class HeicRecord:
    depth: int = 16  # bits a sample, as the picture came
    is_primary: bool = False


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    series, notes = [], []
    for image in pillow_heif.open_heif(path, convert_hdr_to_8bit=False):
        info = image.info
        depth = info.get("bit_depth", 8)
        admission.check((*image.size[::-1], 3), "YXS", np.uint16 if depth > 8 else np.uint8)
        # The decoder has turned the picture upright already, so the tag must not turn it again.
        block = exif.prefixed(info.get("exif"))
        block = exif.with_orientation(block, 1) if exif.orientation(block) != 1 else block
        cicp = None
        if nclx := info.get("nclx_profile"):
            cicp = Cicp(nclx["color_primaries"], nclx["transfer_characteristics"])
        record = HeicRecord(depth, bool(info.get("primary")))
        icc, packet = info.get("icc_profile") or None, xmp.upright(info.get("xmp"))
        one = picture(np.array(image), Metadata(icc, block, packet, cicp=cicp, record=record))
        series.append(replace(one, premultiplied="a" in image.mode))
        if info.get("depth_images") or info.get("aux"):
            notes = ["only the picture is kept, not its depth map or gain map"]
    data, blocks = path.read_bytes(), b"".join(one.metadata.exif or b"" for one in series)
    if any(box.kind == b"mpvd" for box in boxes(data)):
        notes.append("the motion photo's video is left out")
    return Document(name, tuple(series), tuple(notes), gaps_in(media_in(data), blocks))


def write(document: Document, path: Path) -> list[str]:
    container, losses = pillow_heif.HeifFile(), []
    for series in document.series:
        pixels, metadata = mapped(series.pixels), series.metadata
        mode = _MODES[series.size("S")] + ";16" * (pixels.itemsize == 2)
        if pixels.itemsize == 2 and metadata.own(HeicRecord).depth == 16:
            losses.append("16 bits: written with 12")
        image = container.add_frombytes(mode, pixels.shape[1::-1], pixels.tobytes())
        known = {
            "icc_profile": metadata.icc,
            "exif": metadata.exif,
            "xmp": xmp.upright(metadata.xmp),  # The encoder would turn the picture by it.
            "primary": metadata.own(HeicRecord).is_primary,
        }
        image.info.update({key: value for key, value in known.items() if value})
    coding = {}
    if cicp := document.series[0].metadata.cicp:
        coding = {"color_primaries": cicp.primaries, "transfer_characteristics": cicp.transfer}
        coding |= {"matrix_coefficients": cicp.matrix, "full_range_flag": 1}
    options = pillow_heif.options
    before = options.SAVE_HDR_TO_12_BIT
    options.SAVE_HDR_TO_12_BIT = document.series[0].metadata.own(HeicRecord).depth > 10
    try:
        with created(path) as file:
            container.save(file, quality=_QUALITY, chroma=444, **coding)
    finally:
        options.SAVE_HDR_TO_12_BIT = before
    return losses
