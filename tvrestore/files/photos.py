"""The 8-bit formats that Pillow reads whole: JPEG, WebP, BMP, GIF, AVIF and animated PNG."""

import struct
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from PIL import (
    AvifImagePlugin,
    BmpImagePlugin,
    GifImagePlugin,
    Image,
    ImageFile,
    JpegImagePlugin,
    PngImagePlugin,
    WebPImagePlugin,
)

from tvrestore.files import exif, jpeg
from tvrestore.files.document import Admission, Animation, Document, Metadata, Series, picture
from tvrestore.files.pictures.boxes import gaps_in
from tvrestore.files.publishing import created
from tvrestore.files.storage import Scratch, mapped

# Used in place of `Image.open`, whose guard against huge images would refuse real photographs.
_READERS: dict[str, type[ImageFile.ImageFile]] = {
    "JPEG": JpegImagePlugin.JpegImageFile,
    "WebP": WebPImagePlugin.WebPImageFile,
    "BMP": BmpImagePlugin.BmpImageFile,
    "GIF": GifImagePlugin.GifImageFile,
    "AVIF": AvifImagePlugin.AvifImageFile,
    "PNG": PngImagePlugin.PngImageFile,
}
LOSSY_QUALITY, _AVIF_QUALITY = 97, 92
_LARGEST_JPEG_SEGMENT = 65_500
_JPEG_PIXELS_PER_BYTE = 512  # Even a flat block of 64 takes a bit.


@dataclass(frozen=True)
class PhotoRecord:
    comment: bytes | None = None
    is_lossy: bool = False  # for WebP, which may be either
    segments: bytes = b""  # of a JPEG, to be copied
    video: bytes = b""  # of a motion photo


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    with warnings.catch_warnings(), _READERS[name](path) as image:
        warnings.simplefilter("ignore")  # Pillow remarks on odd EXIF.
        count = getattr(image, "n_frames", 1)
        mode = _working_mode(image)
        shape = (count, image.height, image.width, Image.getmodebands(mode))
        is_still = count == 1
        admission.check(shape[is_still:], "TYXS"[is_still:], "u1", least_bytes=_least_bytes(image))
        info, bilevel = dict(image.info), image.mode == "1"
        frames, durations = [], []
        for index in range(count):
            image.seek(index)
            frames.append(np.asarray(image if image.mode == mode else image.convert(mode)))
            durations.append(image.info.get("duration", 0))
    loop = info.get("loop", 1 if name == "GIF" else 0)
    timing = Animation(tuple(durations), loop, "loop" in info, bool(info.get("default_image")))
    block = exif.prefixed(info.get("exif"))
    dpi = tuple(map(float, info.get("dpi", (0, 0))))
    metadata = Metadata(
        info.get("icc_profile") or (_bitmap_profile(path) if name == "BMP" else None),
        block,
        info.get("xmp"),
        (dpi[0], dpi[1]) if min(dpi) > 0 else None,
        exif.orientation(block),
        animation=None if is_still else timing,
        record=PhotoRecord(info.get("comment"), name == "WebP" and _is_lossy_webp(path)),
    )
    series = picture(frames[0] if is_still else np.stack(frames), metadata, 1 if bilevel else None)
    if mode == "CMYK":
        series = replace(series, colour="cmyk", alpha=None)
    if isinstance(image, JpegImagePlugin.JpegImageFile):
        return _jpeg_document(series, image, path.read_bytes())
    is_coded = metadata.own(PhotoRecord).is_lossy
    damage = gaps_in(path.read_bytes(), metadata.exif) if is_coded else ()
    return Document(name, (series,), damage=damage)


def _least_bytes(image: ImageFile.ImageFile) -> float:
    """How short a sound file of this size could be, where its format sets a bound."""
    pixels = image.width * image.height
    if image.format == "BMP" and image.info.get("compression") not in (1, 2):  # run lengths
        return pixels * {"1": 1 / 8, "P": 1 / 8, "L": 1 / 2}.get(image.mode, 2)
    return pixels / _JPEG_PIXELS_PER_BYTE if image.format == "JPEG" else 0


def _jpeg_document(series: Series, image: JpegImagePlugin.JpegImageFile, data: bytes) -> Document:
    segments, losses = jpeg.kept_segments(image.applist)
    trailing, notes = jpeg.trailer(data), []
    video = jpeg.video_in(trailing)
    if "mp" in image.info or trailing.startswith(b"\xff\xd8"):
        notes.append("only the main picture is kept, not its depth map, gain map or previews")
    elif not video and not jpeg.is_padding(trailing):
        notes.append(f"{len(trailing):,} bytes of unknown kind after the picture are left out")
    metadata = replace(
        series.metadata,
        # The first component, which is luma, names its table last.
        jpeg_table=tuple(image.quantization.get(image.layer[0][-1], ())),
        record=replace(series.metadata.own(PhotoRecord), segments=segments, video=video),
        losses=(*losses, *["the motion photo's video"] * bool(video)),
    )
    damage = tuple(filter(None, [jpeg.damage_in(data)]))
    return Document("JPEG", (replace(series, metadata=metadata),), tuple(notes), damage)


def _bitmap_profile(path: Path) -> bytes | None:
    """The ICC profile of a version 5 bitmap, which Pillow passes over."""
    with path.open("rb") as file:
        header = file.read(138)[14:]
        if header[:4] != (124).to_bytes(4, "little") or header[56:60] != b"DEBM":
            return None
        start, length = struct.unpack_from("<II", header, 112)
        file.seek(14 + start)
        return file.read(min(length, path.stat().st_size)) or None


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
    record, timing = metadata.own(PhotoRecord), metadata.animation
    if document.format == "BMP" and series.alpha is not None:
        path.write_bytes(_bitmap_with_alpha(pixels, metadata.dpi))
        return []
    first, *others = (
        _image(frame, series) for frame in (pixels if "T" in series.axes else [pixels])
    )
    settings: dict[str, object] = {
        "icc_profile": metadata.icc,
        "exif": metadata.exif,
        "xmp": metadata.xmp,
        "dpi": metadata.dpi,
    }
    if others and timing:
        settings |= {"save_all": True, "append_images": others, "loop": timing.loop}
        settings["duration"] = list(timing.durations[timing.has_default_image :])
        settings["default_image"] = timing.has_default_image or None
    if document.format == "JPEG":
        settings |= {"quality": LOSSY_QUALITY, "subsampling": "4:4:4", "comment": record.comment}
        settings["extra"] = record.segments or None
        if len(exif.bare(metadata.exif or b"")) > _LARGEST_JPEG_SEGMENT + 27:
            losses.append("EXIF data of more than 64 KB")
            settings["exif"] = exif.with_orientation(None, metadata.orientation)
        if len(metadata.xmp or b"") > _LARGEST_JPEG_SEGMENT:
            losses.append("XMP data of more than 64 KB")
            settings["xmp"] = None
    elif document.format == "WebP":
        settings |= {"quality": LOSSY_QUALITY} if record.is_lossy else {"lossless": True}
        settings["exact"] = True
    elif document.format == "AVIF":
        settings |= {"quality": _AVIF_QUALITY, "subsampling": "4:4:4", "speed": 7}
    elif document.format == "GIF":
        settings |= {
            "comment": record.comment,
            "disposal": 2 if series.alpha else None,
        }
        settings["loop"] = timing.loop if timing and timing.states_loop else None
        losses += ["more than 256 colours a frame"] * (first.getcolors() is None)
    elif document.format == "BMP" and series.bits == 1:
        first = first.convert("1", dither=Image.Dither.NONE)
    with created(path) as file:
        first.save(file, document.format, **{k: v for k, v in settings.items() if v is not None})
        file.write(record.video)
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
