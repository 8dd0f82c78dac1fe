"""HEIC, through the optional pillow-heif. Pictures of 10 or 12 bits are held as 16."""

from pathlib import Path

import numpy as np
import pillow_heif

from tvrestore.files import exif
from tvrestore.files.document import Admission, Document, Metadata, picture
from tvrestore.files.pictures.boxes import boxes
from tvrestore.files.storage import Scratch, mapped

_MODES = {1: "L", 2: "LA", 3: "RGB", 4: "RGBA"}
_QUALITY = 95


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    series, notes = [], []
    for image in pillow_heif.open_heif(path, convert_hdr_to_8bit=False):
        info = image.info
        depth = info.get("bit_depth", 8)
        admission.check((*image.size[::-1], 3), "YXS", np.uint16 if depth > 8 else np.uint8)
        # The decoder has turned the picture upright already, so the tag must not turn it again.
        block = exif.prefixed(info.get("exif"))
        block = exif.with_orientation(block, 1) if exif.orientation(block) != 1 else block
        native = {"depth": depth, "primary": info.get("primary")}
        if nclx := info.get("nclx_profile"):
            native["cicp"] = nclx["color_primaries"], nclx["transfer_characteristics"]
        icc, xmp = info.get("icc_profile") or None, exif.upright_xmp(info.get("xmp"))
        metadata = Metadata(icc, block, xmp, native=native)
        series.append(picture(np.array(image), metadata, premultiplied="a" in image.mode))
        if info.get("depth_images") or info.get("aux"):
            notes = ["only the picture is kept, not its depth map or gain map"]
    if any(box.kind == b"mpvd" for box in boxes(path.read_bytes())):
        notes.append("the motion photo's video is left out")
    return Document(name, tuple(series), tuple(notes))


def write(document: Document, path: Path) -> list[str]:
    container, losses = pillow_heif.HeifFile(), []
    for series in document.series:
        pixels, metadata = mapped(series.pixels), series.metadata
        mode = _MODES[series.size("S")] + ";16" * (pixels.itemsize == 2)
        if pixels.itemsize == 2 and "depth" not in metadata.native:
            losses.append("16 bits: written with 12")
        image = container.add_frombytes(mode, pixels.shape[1::-1], pixels.tobytes())
        known = {
            "icc_profile": metadata.icc,
            "exif": metadata.exif,
            "xmp": exif.upright_xmp(metadata.xmp),  # The encoder would turn the picture by it.
            "primary": metadata.native.get("primary"),
        }
        image.info.update({key: value for key, value in known.items() if value})
    coding = {}
    if cicp := document.series[0].metadata.native.get("cicp"):
        coding = {"color_primaries": cicp[0], "transfer_characteristics": cicp[1]}
        coding |= {"matrix_coefficients": 9 if cicp[0] == 9 else 6, "full_range_flag": 1}
    options = pillow_heif.options
    before = options.SAVE_HDR_TO_12_BIT
    options.SAVE_HDR_TO_12_BIT = document.series[0].metadata.native.get("depth", 12) > 10
    try:
        with path.open("wb") as file:
            container.save(file, quality=_QUALITY, chroma=444, **coding)
    finally:
        options.SAVE_HDR_TO_12_BIT = before
    return losses
