"""The 8-bit formats that Pillow reads whole: JPEG, WebP, BMP, GIF, AVIF and animated PNG."""

import struct
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from PIL import (
    AvifImagePlugin,
    BmpImagePlugin,
    GifImagePlugin,
    Image,
    JpegImagePlugin,
    PngImagePlugin,
    WebPImagePlugin,
)

from tvrestore.files import exif, jpeg
from tvrestore.files.document import Admission, Document, Metadata, Series, picture
from tvrestore.files.storage import Scratch, mapped

# Used in place of `Image.open`, whose guard against huge images would refuse real photographs.
_READERS: dict[str, Any] = {
    "JPEG": JpegImagePlugin.JpegImageFile,
    "WebP": WebPImagePlugin.WebPImageFile,
    "BMP": BmpImagePlugin.BmpImageFile,
    "GIF": GifImagePlugin.GifImageFile,
    "AVIF": AvifImagePlugin.AvifImageFile,
    "PNG": PngImagePlugin.PngImageFile,
}
LOSSY_QUALITY, _AVIF_QUALITY = 97, 92
_PADDING = 16  # bytes that some cameras leave after a picture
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
    notes = ["only the main picture is kept, not its depth map, gain map or previews"] * (
        "mp" in info
    )
    if count > 1:
        native |= {"durations": durations, "loop": info.get("loop", 1 if name == "GIF" else 0)}
        native["once"] = "loop" not in info
        native["default_image"] = bool(info.get("default_image"))
    if name == "JPEG":
        native["segments"], native["losses"] = jpeg.kept_segments(image.applist)
        if jpeg.holds_video(trailing := jpeg.trailer(path.read_bytes())):
            native["trailer"] = trailing
            native["losses"].append("the motion photo's video")
        elif len(trailing.strip(b"\0\xff")) > _PADDING and not notes:
            notes.append(f"{len(trailing):,} bytes of unknown kind after the picture are left out")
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
    return Document(name, (series,), tuple(notes))


def _working_mode(image: Image.Image) -> str:
    if image.mode == "1":
        return "L"
    if image.format == "GIF" and getattr(image, "is_animated", False):  # Each frame has a palette.
        return "RGBA" if image.has_transparency_data else "RGB"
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
        if metadata.native.get("default_image"):  # It is shown only where animation is not.
            timing |= {"default_image": True, "duration": timing["duration"][1:]}
        settings |= {"save_all": True, "append_images": others, **timing}
    if document.format == "JPEG":
        settings |= {
            "quality": LOSSY_QUALITY,
            "subsampling": "4:4:4",
            "comment": metadata.native.get("comment"),
        }
        settings["extra"] = metadata.native.get("segments") or None
        for field in ("exif", "xmp"):
            if len(settings[field] or b"") > _LARGEST_JPEG_SEGMENT + 33 * (field == "exif"):
                losses.append(f"{field.upper()} data of more than 64 KB")
                settings[field] = (
                    exif.with_orientation(None, metadata.orientation) if field == "exif" else None
                )
    elif document.format == "WebP":
        settings |= (
            {"quality": LOSSY_QUALITY} if metadata.native.get("lossy") else {"lossless": True}
        )
        settings["exact"] = True
    elif document.format == "AVIF":
        settings |= {"quality": _AVIF_QUALITY, "subsampling": "4:4:4", "speed": 7}
    elif document.format == "GIF":
        settings |= {
            "comment": metadata.native.get("comment"),
            "disposal": 2 if series.alpha else None,
        }
        settings["loop"] = None if metadata.native.get("once") else settings.get("loop")
        losses += ["more than 256 colours a frame"] * (first.getcolors() is None)
    elif document.format == "BMP" and series.bits == 1:
        first = first.convert("1", dither=Image.Dither.NONE)
    with path.open("w+b") as file:
        first.save(file, document.format, **{k: v for k, v in settings.items() if v is not None})
        file.write(metadata.native.get("trailer", b""))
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
