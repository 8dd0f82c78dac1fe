"""From series to a TIFF file, a bounded piece at a time."""

import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from tvrestore.files import exif
from tvrestore.files.document import Document, Series, gather_bits, held_under
from tvrestore.files.microscopy import ome
from tvrestore.files.storage import DiskArray, Pixels, in_runs, mapped
from tvrestore.files.tiff import companions, dialects
from tvrestore.files.tiff.reading import flip_lab_signs

_LOSSLESS = (
    COMPRESSION.NONE,
    COMPRESSION.LZW,
    COMPRESSION.ZSTD,
    COMPRESSION.LZMA,
    COMPRESSION.PACKBITS,
)
_PHOTOMETRIC = {"rgb": "rgb", "cmyk": "separated", "inverted": "miniswhite"}
_CLASSIC_BYTES = 2**32 - 2**28
_TILE = (256, 256)


def write(document: Document, path: Path) -> list[str]:
    document, losses = _within_dialect(document)
    native = document.series[0].metadata.native
    is_imagej = "imagej" in native
    room = 1.5 if native.get("companions") else 1
    big = room * sum(s.pixels.nbytes for s in document.series) > _CLASSIC_BYTES and not is_imagej
    unfilled: list[tuple[int, Pixels]] = []
    with tifffile.TiffWriter(
        path, bigtiff=big, byteorder=native.get("byteorder"), imagej=is_imagej, ome=False
    ) as writer:
        for index, series in enumerate(document.series):
            description = _description(document, index)
            unfilled += _written(writer, series, description | _tags(series, big), losses)
            for companion in companions.rebuilt(series):
                labelled: dict | None = None if description["metadata"] is None else {}
                _written(writer, companion, {"metadata": labelled} | _tags(companion, big), losses)
    with path.open("r+b") as file:
        order: Any = "<" if file.read(2) == b"II" else ">"
        for offset, pixels in unfilled:
            file.seek(offset)
            file.writelines(
                run.astype(run.dtype.newbyteorder(order)).tobytes() for run in in_runs(pixels)
            )
    if not any(series.metadata.exif for series in document.series):
        return losses
    if big:
        return [*losses, "the camera's EXIF settings in a file of over 4 GB"]
    _add_exif(document, path)
    return losses


def _within_dialect(document: Document) -> tuple[Document, list[str]]:
    """ImageJ knows few sample types, and lookup tables are for integers."""
    series, dtype = document.series[0], document.series[0].pixels.dtype
    native = dict(series.metadata.native)
    losses = []
    is_float_colour = series.size("S") > 1 and dtype.char != "B"
    if "imagej" in native and (dtype.char not in "BHhf" or is_float_colour):
        del native["imagej"]
        losses.append(f"the ImageJ metadata with {dtype.name} samples")
    if "colormap" in native and ("imagej" not in native or dtype.char != "B"):
        del native["colormap"], native["photometric"]
        losses.append(f"the lookup table with {dtype.name} samples")
    first = dataclasses.replace(
        series, metadata=dataclasses.replace(series.metadata, native=native)
    )
    return dataclasses.replace(document, series=(first, *document.series[1:])), losses


def _written(
    writer: Any, series: Series, settings: dict[str, Any], losses: list[str]
) -> list[tuple[int, Pixels]]:
    """Returns where room was left for pixels that are still to be filled in."""
    settings, pixels = _layout(series) | settings, _stored(series, losses)
    if isinstance(pixels, np.ndarray):
        writer.write(pixels, **settings)
        return []
    settings |= {"shape": pixels.shape, "dtype": pixels.dtype}
    if settings["compression"] == COMPRESSION.NONE and not settings["tile"]:
        return [(writer.write(**settings, returnoffset=True)[0], pixels)]
    settings["tile"] = settings["tile"] or _TILE
    writer.write(_tiles(pixels, series.axes, settings["tile"]), **settings, buffersize=2**24)
    return []


def _stored(series: Series, losses: list[str]) -> Pixels:
    pixels = series.pixels
    if series.metadata.native.get("photometric") == PHOTOMETRIC.CIELAB:
        return flip_lab_signs(mapped(pixels), series.axes)
    if series.bits != 1 and "compression" not in series.metadata.native:
        return pixels  # Only a TIFF that came packed goes back so.
    if series.bits and series.bits < 8:
        levels = gather_bits(mapped(pixels), series.bits)
        return levels.astype(bool) if series.bits == 1 else levels
    if series.bits:
        pixels, clipped = held_under(mapped(pixels), 2**series.bits - 1)
        losses += clipped
    return pixels


def _layout(series: Series) -> dict[str, Any]:
    native, samples = series.metadata.native, series.size("S")
    compression = native.get("compression", COMPRESSION.NONE)
    compression = compression if compression in _LOSSLESS else COMPRESSION.ADOBE_DEFLATE
    packed = series.bits if series.bits != 1 and "compression" in native else None
    if packed or "imagej" in native:
        compression = COMPRESSION.NONE  # ImageJ expects its planes raw and end to end.
    colours = {"rgb": 3, "cmyk": 4}.get(series.colour, 1)
    extras = ["unassalpha" if i == series.alpha else "unspecified" for i in range(colours, samples)]
    photometric = native.get("photometric", _PHOTOMETRIC.get(series.colour, "minisblack"))
    return {
        "photometric": None if "colormap" in native else photometric,
        "planarconfig": None
        if samples == 1
        else "contig"
        if series.axes[-1] == "S"
        else "separate",
        "extrasamples": native.get("extrasamples", extras) or None,
        "colormap": native.get("colormap"),
        "bitspersample": packed,
        "compression": compression,
        "tile": None if packed or "imagej" in native else native.get("tile"),
        "subfiletype": native.get("subfiletype", 0),
    }


def _description(document: Document, index: int) -> dict[str, Any]:
    series = document.series[index]
    native, first = series.metadata.native, document.series[0].metadata.native
    if "ome" in first:
        xml = dialects.ome_relinked(first["ome"], [s.planes for s in document.series])
        xml = dialects.ome_retyped(xml, [s.pixels.dtype for s in document.series])
        return {"metadata": None, "description": None if index else xml.encode()}
    if all(one.channels and ome.can_describe(one) for one in document.series):
        return {
            "metadata": None,
            "description": None if index else ome.description_of(document.series),
        }
    if "imagej" in native:
        return {"metadata": native["imagej"] | {"axes": series.axes}}
    if native.get("plain"):
        return {"metadata": None, "description": native["description"].encode() or None}
    named = {"axes": series.axes} if set(series.axes) - set("QYXS") else {}
    kept = {k: v for k, v in native.get("shaped", {}).items() if k not in ("shape", "truncated")}
    return {"metadata": kept | named}


def _tags(series: Series, big: bool) -> dict[str, Any]:
    metadata, native = series.metadata, series.metadata.native
    tags = exif.tiff_tags(metadata.exif) | native.get("tags", {})
    if big:
        tags = {code: tag for code, tag in tags.items() if not tag[-1]}
    if metadata.xmp:
        tags[700] = (700, 1, len(metadata.xmp), metadata.xmp, True)
    return {
        "extratags": list(tags.values()),
        "iccprofile": metadata.icc,
        "resolution": native.get("resolution", metadata.dpi),
        "resolutionunit": native.get("unit", "inch" if metadata.dpi else None),
        "software": native.get("software", "").encode() or False,
    }


def _tiles(pixels: DiskArray, axes: str, tile: tuple[int, int]) -> Iterator[np.ndarray]:
    rows = axes.index("Y")
    planes = pixels.reshape((math.prod(pixels.shape[:rows]), *pixels.shape[rows:]))
    for index in range(planes.shape[0]):
        for top in range(0, planes.shape[1], tile[0]):
            band = np.array(mapped(planes)[index, top : top + tile[0]])
            yield from (band[:, left : left + tile[1]] for left in range(0, band.shape[1], tile[1]))


def _add_exif(document: Document, path: Path) -> None:
    first_page, entries = 0, []
    with tifffile.TiffFile(path) as file:
        for series in document.series:
            tags = file.pages[min(first_page, len(file.pages) - 1)].aspage().tags
            entries.append({tag.code: tag.offset for tag in tags})
            first_page += series.planes + len(series.metadata.native.get("companions", ()))
    for series, offsets in zip(document.series, entries, strict=True):
        if series.metadata.exif:
            exif.fill_in_directories(path, series.metadata.exif, offsets)
