"""Write a document in any format, and say what that format could not hold."""

import dataclasses
import shutil
from pathlib import Path

import numpy as np

from tvrestore.files import exif, thumbnail, xmp
from tvrestore.files.document import Document, Metadata, Series, upright
from tvrestore.files.formats import FORMATS, Format, codec
from tvrestore.files.storage import mapped

_METADATA = {"icc": "ICC profile", "exif": "EXIF data", "xmp": "XMP data", "dpi": "resolution"}


def check_fits(document: Document, name: str, dtype: str | None = None) -> None:
    """Refuse, before any work, a format that would drop pages or channels, or lacks `dtype`."""
    target = FORMATS[name]
    if target.written_as:
        raise ValueError(f"{name} is only read; write a {target.written_as}")
    if dtype and target.depth and dtype not in ("uint8", f"uint{target.depth}"):
        raise ValueError(f"{name} cannot hold --dtype {dtype}; write a .tif or .npy with -o")
    codec(name)  # An optional codec that is missing says so now.
    if len(document.series) > 1 and "series" not in target.holds and name != document.format:
        raise ValueError(f"{name} cannot hold {len(document.series)} images; write a .tif")
    for series in document.series:
        animated = "frames" in target.holds and series.metadata.animation
        if series.planes > 1 and "stacks" not in target.holds and not animated:
            raise ValueError(f"{name} cannot hold {series.planes} planes; write a .tif or .npy")
        colours = series.size("S") - (series.alpha is not None)
        shown = colours == {"rgb": 3, "cmyk": 4, "other": 0}.get(series.colour, 1)
        if target.depth and not shown:
            raise ValueError(f"{name} cannot hold these {colours} channels; write a .tif or .npy")
        if max(series.size("Y"), series.size("X")) > target.longest_side:
            raise ValueError(f"{name} holds at most {target.longest_side} pixels a side")


def three_planes_as_colour(document: Document, name: str) -> Document:
    """A FITS cube of three planes can become a picture, though no card calls them colours."""
    first, holds = document.series[0], FORMATS[name].holds
    if first.axes_from != "cube" or first.pixels.shape[:-2] != (3,) or "stacks" in holds:
        return document
    if first.colour == "rgb":
        return document
    series = (dataclasses.replace(first, axes="SYX", colour="rgb"), *document.series[1:])
    notes = (*document.notes, "its three planes are taken for red, green and blue")
    return dataclasses.replace(document, series=series, notes=notes)


def copy_image(source: Path, path: Path) -> None:
    """Copy a file or a store. Permissions are left behind, since the source may be read-only."""
    if not source.is_dir():
        shutil.copyfile(source, path)
        return
    path.mkdir()
    for child in source.iterdir():
        copy_image(child, path / child.name)


def write_image(document: Document, name: str, path: Path) -> list[str]:
    """Write to `path` as it stands, which is not atomic. Returns what was lost, for the user."""
    check_fits(document, name)
    losses: list[str] = []
    is_same = len({FORMATS[one].family or one for one in (name, document.format)}) == 1
    fitted = [_fitted(series, FORMATS[name], is_same, losses) for series in document.series]
    losses += codec(name).write(Document(name, tuple(fitted), recipe=document.recipe), path)
    return [f"{name} cannot hold {loss}" for loss in dict.fromkeys(losses)]


def _fitted(series: Series, target: Format, same_format: bool, losses: list[str]) -> Series:
    metadata = series.metadata
    if not same_format:
        losses += metadata.losses
        metadata = _with_colour_kept(series, target, losses)
        metadata = dataclasses.replace(metadata, record=None, jpeg_table=())
        # An array keeps its order, unless the file itself says which way is up.
        is_shown = target.depth or (metadata.rows == "upward" and target.codec == "tiff")
        if metadata.rows != "downward" and is_shown:
            losses.append("the bottom row first: the picture is turned upright")
            series = dataclasses.replace(
                series, pixels=np.flip(mapped(series.pixels), series.axes.index("Y"))
            )
    if metadata.xmp:
        has_video = bool(getattr(metadata.record, "video", None))
        metadata = dataclasses.replace(
            metadata, xmp=xmp.without_attachments(metadata.xmp, has_video)
        )
    for field, words in _METADATA.items():
        if getattr(metadata, field) and field not in target.holds:
            losses.append(f"the {words}")
            metadata = dataclasses.replace(metadata, **{field: None})  # type: ignore[arg-type]
    if metadata.cards and "cards" not in target.holds:
        losses.append("the FITS keywords")
    if series.spacing and "spacing" not in target.holds:
        losses.append("the pixel size")
    if metadata.orientation != 1 and not (
        metadata.exif and (same_format or target.codec not in ("heic", "pictures.jpegxl"))
    ):
        turned = upright(mapped(series.pixels), metadata.orientation, *map(series.axes.index, "YX"))
        series = dataclasses.replace(series, pixels=turned)
        unturned = metadata.exif and exif.with_orientation(metadata.exif, 1)
        metadata = dataclasses.replace(
            metadata, orientation=1, exif=unturned, xmp=xmp.upright(metadata.xmp)
        )
    series = dataclasses.replace(series, metadata=metadata)
    is_own_float = same_format and "floats" in target.holds and series.pixels.dtype.kind == "f"
    return _as_picture(series, target, losses) if target.depth and not is_own_float else series


def _keeps_bits(series: Series, target: Format) -> bool:
    return bool(series.bits) and ("bits" in target.holds) == ((series.bits or 0) > 8)


def _with_colour_kept(series: Series, target: Format, losses: list[str]) -> Metadata:
    """Colour codes become an ICC profile for a format that holds only that."""
    metadata, cicp = series.metadata, series.metadata.cicp
    if cicp is None or "cicp" in target.holds:
        return metadata
    profile = cicp.profile(is_grey=series.colour != "rgb")
    if cicp.is_srgb or (metadata.icc and profile):
        return dataclasses.replace(metadata, cicp=None)
    if profile and "icc" in target.holds:
        return dataclasses.replace(metadata, cicp=None, icc=profile)
    losses.append(f"the colour codes for {cicp}, so the picture will look dull")
    return dataclasses.replace(metadata, cicp=None)


def _as_picture(series: Series, target: Format, losses: list[str]) -> Series:
    """Unsigned pixels `([T,] Y, X[, S])`, with straight alpha last, in a colour the format has."""
    pixels = np.asarray(mapped(series.pixels))
    pixels = (
        np.moveaxis(pixels, series.axes.index("S"), -1) if "S" in series.axes else pixels[..., None]
    )
    frames = (series.planes,) if series.planes > 1 else ()
    pixels = _as_unsigned(
        pixels.reshape(*frames, series.size("Y"), series.size("X"), -1), series, target, losses
    )
    top, colour, metadata = np.iinfo(pixels.dtype).max, series.colour, series.metadata
    alpha = None
    if series.alpha is not None:
        alpha, pixels = pixels[..., [series.alpha]], np.delete(pixels, series.alpha, -1)
        if series.premultiplied:
            pixels = (
                (pixels * (top / np.maximum(alpha, 1))).round().clip(0, top).astype(alpha.dtype)
            )
    if colour == "inverted":
        pixels, colour = top - pixels, "grey"
    if colour == "cmyk" and "cmyk" not in target.holds:
        losses.append("CMYK: converted to RGB without colour management")
        light = (top - pixels[..., :3]) * (1 - pixels[..., 3:] / top)
        pixels, colour = light.round().astype(pixels.dtype), "rgb"
    if colour == "grey" and (
        "grey" not in target.holds or (alpha is not None and "icc" not in target.holds)
    ):
        losses.append("this grey image as grey: written as RGB")
        pixels, colour = pixels.repeat(3, -1), "rgb"
    if metadata.icc and colour != series.colour != "inverted":
        losses.append("the ICC profile, which was for other colours")
        metadata = dataclasses.replace(metadata, icc=None)
    if alpha is not None and "alpha" in target.holds:
        pixels = np.concatenate([pixels, alpha], -1)
    elif alpha is not None:
        losses.append("transparency: laid on white")
        paper, alpha = (0 if colour == "cmyk" else top), alpha / top
        pixels, alpha = (pixels * alpha + paper * (1 - alpha)).round().astype(pixels.dtype), None
    count = pixels.shape[-1]
    if metadata.exif:
        block = thumbnail.renewed(metadata.exif, pixels[0] if frames else pixels, colour)
        metadata = dataclasses.replace(metadata, exif=block)
    return Series(
        np.ascontiguousarray(pixels if count > 1 else pixels[..., 0]),
        "T" * len(frames) + "YX" + "S" * (count > 1),
        colour,
        None if alpha is None else count - 1,
        bits=series.bits if _keeps_bits(series, target) else None,
        metadata=metadata,
    )


def _as_unsigned(
    pixels: np.ndarray, series: Series, target: Format, losses: list[str]
) -> np.ndarray:
    dtype: np.dtype = np.dtype(np.uint8 if target.depth == 8 or pixels.itemsize == 1 else np.uint16)
    top = np.iinfo(dtype).max
    if pixels.dtype.kind == "u" and pixels.itemsize == dtype.itemsize:
        if (
            series.bits
            and series.bits > 8
            and "bits" not in target.holds
            and series.colour == "rgb"
        ):
            losses.append(f"{series.bits} bits: they are spread over 16")
            return (pixels * (top / (2**series.bits - 1))).round().clip(0, top).astype(dtype)
        return pixels.astype(dtype, copy=False)
    valid = np.isfinite(pixels) & (pixels != series.nodata)
    if not valid.all():
        losses.append("missing data: written as the lowest value")
        pixels = np.where(valid, pixels, pixels[valid].min() if valid.any() else 0)
    low, high = float(pixels.min()), float(pixels.max())
    if pixels.dtype.kind == "u" and pixels.itemsize == 2:
        low, high = 0, 2 ** (series.bits or 16) - 1
    elif pixels.dtype.kind == "f" and low >= -0.01 and high <= 1.01:
        low, high = 0, 1
    elif low >= 0 and high <= top:
        low, high = 0, top
    losses.append(f"{pixels.dtype.name}: {low:g} to {high:g} is written as 0 to {top}")
    scaled = (pixels.astype("f8" if pixels.itemsize > 2 else "f4") - low) * (
        top / ((high - low) or 1)
    )
    return scaled.round().clip(0, top).astype(dtype)
