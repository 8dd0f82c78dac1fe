"""The 8-bit formats that Pillow reads whole: JPEG, WebP, BMP and animated PNG."""

import struct
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin, PngImagePlugin, WebPImagePlugin

from tvrestore.files import exif
from tvrestore.files.document import Admission, Document, Metadata, Series, picture
from tvrestore.files.storage import Scratch, mapped

# Used in place of `Image.open`, whose guard against huge images would refuse real photographs.
_READERS: dict[str, Any] = {
    "JPEG": JpegImagePlugin.JpegImageFile,
    "WebP": WebPImagePlugin.WebPImageFile,
    "BMP": BmpImagePlugin.BmpImageFile,
    "PNG": PngImagePlugin.PngImageFile,
}
_QUALITY = 97
_LARGEST_JPEG_SEGMENT = 65_500


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    with warnings.catch_warnings(), _READERS[name](path) as image:
        warnings.simplefilter("ignore")  # Pillow remarks on odd EXIF.
        count = getattr(image, "n_frames", 1)
        mode = _working_mode(image)
        admission.check(
            (count, image.height, image.width, Image.getmodebands(mode)), "TYXS", np.uint8
        )
        info, bilevel = dict(image.info), image.mode == "1"
        frames, durations = [], []
        for index in range(count):
            image.seek(index)
            frames.append(np.asarray(image if image.mode == mode else image.convert(mode)))
            durations.append(image.info.get("duration", 0))
    native: dict[str, Any] = {
        "comment": info.get("comment"),
        "lossy": name == "WebP" and _is_lossy_webp(path),
    }
    if count > 1:
        native |= {"durations": durations, "loop": info.get("loop", 0)}
    if name == "JPEG":
        native["iptc"] = next((body for app, body in image.applist if app == "APP13"), None)
        if image.quantization:  # The first component, which is luma, names its table last.
            native["quantisation"] = image.quantization.get(image.layer[0][-1])
    block = exif.prefixed(info.get("exif"))
    dpi = tuple(map(float, info.get("dpi", (0, 0))))
    metadata = Metadata(
        info.get("icc_profile") or None,
        block,
        info.get("xmp"),
        (dpi[0], dpi[1]) if min(dpi) > 0 else None,
        exif.orientation(block),
        native,
    )
    facts: dict[str, Any] = {"colour": "cmyk", "alpha": None} if mode == "CMYK" else {}
    pixels = np.stack(frames) if count > 1 else frames[0]
    series = picture(pixels, metadata, count > 1, bits=1 if bilevel else None, **facts)
    notes = ("only the main picture is kept, not its depth map, gain map or previews",)
    return Document(name, (series,), notes if "mp" in info else ())


def _working_mode(image: Image.Image) -> str:
    if image.mode == "1":
        return "L"
    if image.mode in ("L", "LA", "RGB", "RGBA", "CMYK") and "transparency" not in image.info:
        return image.mode
    if image.mode.startswith("I"):
        raise ValueError("16-bit animated PNG is not supported; save the frames as a TIFF stack")
    return "RGBA" if image.has_transparency_data else "RGB"


def _is_lossy_webp(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(12)
        while len(header := file.read(8)) == 8:
            kind, length = struct.unpack("<4sI", header)
            if kind in (b"VP8 ", b"VP8L"):
                return bool(kind == b"VP8 ")
            file.seek(16 if kind == b"ANMF" else length + length % 2, 1)
    return False


def write(document: Document, path: Path) -> list[str]:
    (series,) = document.series
    pixels, metadata, losses = mapped(series.pixels), series.metadata, []
    if document.format == "BMP" and series.alpha is not None:
        path.write_bytes(_bitmap_with_alpha(pixels, metadata.dpi))
        return []
    first, *others = (
        _image(frame, series) for frame in (pixels if "T" in series.axes else [pixels])
    )
    settings: dict[str, Any] = {
        "icc_profile": metadata.icc,
        "exif": metadata.exif,
        "xmp": metadata.xmp,
        "dpi": metadata.dpi,
    }
    if others:
        timing = {"duration": metadata.native["durations"], "loop": metadata.native["loop"]}
        settings |= {"save_all": True, "append_images": others, **timing}
    if document.format == "JPEG":
        settings |= {
            "quality": _QUALITY,
            "subsampling": "4:4:4",
            "comment": metadata.native.get("comment"),
        }
        if iptc := metadata.native.get("iptc"):
            settings["extra"] = b"\xff\xed" + struct.pack(">H", len(iptc) + 2) + iptc
        for field in ("exif", "xmp"):
            if len(settings[field] or b"") > _LARGEST_JPEG_SEGMENT + 33 * (field == "exif"):
                losses.append(f"{field.upper()} data of more than 64 KB")
                settings[field] = (
                    exif.with_orientation(None, metadata.orientation) if field == "exif" else None
                )
    elif document.format == "WebP":
        settings |= {"quality": _QUALITY} if metadata.native.get("lossy") else {"lossless": True}
        settings["exact"] = True
    elif document.format == "BMP" and series.bits == 1:
        first = first.convert("1", dither=Image.Dither.NONE)
    with path.open("w+b") as file:
        first.save(file, document.format, **{k: v for k, v in settings.items() if v is not None})
    return losses


def _image(pixels: np.ndarray, series: Series) -> Image.Image:
    if series.colour == "cmyk":
        return Image.frombytes("CMYK", pixels.shape[1::-1], pixels.tobytes())
    if pixels.dtype != np.uint8:
        raise ValueError("an animation holds only 8 bits; write a .tif")
    return Image.fromarray(pixels)


def _bitmap_with_alpha(pixels: np.ndarray, dpi: tuple[float, float] | None) -> bytes:
    """A version 4 bitmap. Pillow writes the older header, under which readers ignore alpha."""
    body = pixels[::-1, :, [2, 1, 0, 3]].tobytes()
    per_metre = [round(dots / 0.0254) for dots in dpi or (96, 96)]
    masks = (0x00FF0000, 0x0000FF00, 0x000000FF, 0xFF000000)
    info = struct.pack(
        "<IiiHHIIiiII4I4s48x",
        108,
        *pixels.shape[1::-1],
        1,
        32,
        3,
        len(body),
        *per_metre,
        0,
        0,
        *masks,
        b"BGRs",
    )
    return struct.pack("<2sI4xI", b"BM", 122 + len(body), 122) + info + body
