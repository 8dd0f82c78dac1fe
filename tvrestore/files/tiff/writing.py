"""From series to a TIFF file, a bounded piece at a time."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from tvrestore.files import exif, provenance
from tvrestore.files.document import Document, Series, gather_bits, held_under
from tvrestore.files.microscopy import ome
from tvrestore.files.publishing import created
from tvrestore.files.storage import DiskArray, Pixels, in_runs, mapped
from tvrestore.files.tiff import companions, dialects
from tvrestore.files.tiff.reading import flip_lab_signs
from tvrestore.files.tiff.record import TiffRecord
from tvrestore.psf.optics import Channel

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
Settings = dict[str, Any]  # keyword arguments of `TiffWriter.write`


def write(document: Document, path: Path) -> list[str]:
    document, losses = _within_dialect(document)
    record = document.series[0].metadata.own(TiffRecord)
    is_imagej, room = record.imagej is not None, 1.5 if record.companions else 1
    big = room * sum(s.pixels.nbytes for s in document.series) > _CLASSIC_BYTES and not is_imagej
    unfilled: list[tuple[int, Pixels]] = []
    with (
        created(path) as new,
        tifffile.TiffWriter(
            new, bigtiff=big, byteorder=record.byteorder, imagej=is_imagej, ome=False
        ) as writer,
    ):
        for index, series in enumerate(document.series):
            description = _description(document, index)
            is_ome = b"OME" in (description.get("description") or b"")[:200]
            recipe = None if index or is_ome else document.recipe
            unfilled += _written(writer, series, description | _tags(series, big, recipe), losses)
            for companion in companions.rebuilt(series):
                labelled: dict | None = None if description["metadata"] is None else {}
                _written(writer, companion, {"metadata": labelled} | _tags(companion, big), losses)
    with path.open("r+b") as file:
        order: Literal["<", ">"] = "<" if file.read(2) == b"II" else ">"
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


def as_ome(series: Series) -> Series:
    """The series as `write` describes it in OME-XML. Raises ValueError if OME cannot hold it."""
    record = series.metadata.own(TiffRecord)
    if series.pixels.dtype.name not in ome.TYPES:
        raise ValueError(f"OME-TIFF cannot hold {series.pixels.dtype.name} samples; use --dtype")
    sizes = zip(series.axes, series.pixels.shape, strict=True)
    kept = [(axis, size) for axis, size in sizes if size > 1 or axis in "YX"]
    free = (axis for axis in "TZC" if axis not in dict(kept))
    axes = "".join(axis if axis in "TZCYXS" else next(free, "Q") for axis, _ in kept)
    if "Q" in axes:
        raise ValueError(f"OME-TIFF cannot hold the axes {series.axes}; write a plain .tif")
    series = replace(series, pixels=series.pixels.reshape(tuple(n for _, n in kept)), axes=axes)
    if not ome.can_describe(series):
        order = "".join(axis for axis in "TCZYXS" if axis in axes)
        planes = mapped(series.pixels).transpose(list(map(axes.index, order)))
        series = replace(series, pixels=planes, axes=order)
    is_indexed = record.colormap is not None
    record = replace(
        record,
        imagej=None,
        colormap=None,
        photometric=None if is_indexed or "S" not in axes else record.photometric,
        extrasamples=record.extrasamples if "S" in axes else None,
        companions=(),
    )
    return replace(
        series,
        colour=series.colour if "S" in axes or series.colour == "inverted" else "grey",
        metadata=replace(series.metadata, record=record),
        channels=series.channels or (Channel(),),
    )


def _within_dialect(document: Document) -> tuple[Document, list[str]]:
    """ImageJ knows few sample types, and lookup tables are for integers."""
    series, dtype = document.series[0], document.series[0].pixels.dtype
    record, losses = series.metadata.own(TiffRecord), []
    is_float_colour = series.size("S") > 1 and dtype.char != "B"
    if record.imagej is not None and (dtype.char not in "BHhf" or is_float_colour):
        record = replace(record, imagej=None)
        losses.append(f"the ImageJ metadata with {dtype.name} samples")
    if record.colormap is not None and (record.imagej is None or dtype.char != "B"):
        record = replace(record, colormap=None, photometric=None)
        losses.append(f"the lookup table with {dtype.name} samples")
    first = replace(series, metadata=replace(series.metadata, record=record))
    return replace(document, series=(first, *document.series[1:])), losses


def _written(
    writer: tifffile.TiffWriter, series: Series, settings: Settings, losses: list[str]
) -> list[tuple[int, Pixels]]:
    """Returns where room was left for pixels that are still to be filled in."""
    settings, pixels = _layout(series) | settings, _stored(series, losses)
    if isinstance(pixels, np.ndarray):
        writer.write(pixels, **settings)
        return []
    settings |= {"shape": pixels.shape, "dtype": pixels.dtype}
    if settings["compression"] == COMPRESSION.NONE and not settings["tile"]:
        room = writer.write(**settings, returnoffset=True)
        assert room is not None
        return [(room[0], pixels)]
    settings["tile"] = settings["tile"] or _TILE
    writer.write(_tiles(pixels, series.axes, settings["tile"]), **settings, buffersize=2**24)
    return []


def _stored(series: Series, losses: list[str]) -> Pixels:
    pixels, record = series.pixels, series.metadata.own(TiffRecord)
    if record.photometric == PHOTOMETRIC.CIELAB:
        return flip_lab_signs(mapped(pixels), series.axes)
    if series.bits != 1 and record.compression is None:
        return pixels  # Only a TIFF that came packed goes back so.
    if series.bits and series.bits < 8:
        levels = gather_bits(mapped(pixels), series.bits)
        return levels.astype(bool) if series.bits == 1 else levels
    if series.bits:
        pixels, clipped = held_under(mapped(pixels), 2**series.bits - 1)
        losses += clipped
    return pixels


def _layout(series: Series) -> Settings:
    record, samples = series.metadata.own(TiffRecord), series.size("S")
    compression = record.compression or COMPRESSION.NONE
    compression = compression if compression in _LOSSLESS else COMPRESSION.ADOBE_DEFLATE
    packed = series.bits if series.bits != 1 and record.compression is not None else None
    is_raw = packed or record.imagej is not None  # ImageJ expects its planes end to end.
    colours = {"rgb": 3, "cmyk": 4}.get(series.colour, 1)
    extras = ["unassalpha" if i == series.alpha else "unspecified" for i in range(colours, samples)]
    usual = _PHOTOMETRIC.get(series.colour, "minisblack")
    photometric = usual if record.photometric is None else record.photometric
    arrangement = "contig" if series.axes[-1] == "S" else "separate"
    return {
        "photometric": photometric if record.colormap is None else None,
        "planarconfig": arrangement if samples > 1 else None,
        "extrasamples": (extras if record.extrasamples is None else record.extrasamples) or None,
        "colormap": record.colormap,
        "bitspersample": packed,
        "compression": COMPRESSION.NONE if is_raw else compression,
        "tile": None if is_raw else record.tile,
        "subfiletype": record.subfiletype,
    }


def _description(document: Document, index: int) -> Settings:
    series, every = document.series[index], document.series
    record, xml = series.metadata.own(TiffRecord), every[0].metadata.own(TiffRecord).ome
    if xml:
        xml = dialects.ome_relinked(xml, [one.planes for one in every])
        xml = dialects.ome_retyped(xml, [one.pixels.dtype for one in every])
        xml = dialects.ome_spaced(xml, [one.spacing for one in every])
    elif all(one.channels and ome.can_describe(one) for one in every):
        xml = ome.description_of(every)
    if xml:
        xml = provenance.in_ome(xml, document.recipe) if document.recipe else xml
        return {"metadata": None, "description": None if index else xml.encode()}
    if record.imagej is not None:
        return {"metadata": record.imagej | {"axes": series.axes}}
    if record.description is not None:
        return {"metadata": None, "description": record.description.encode() or None}
    named = {"axes": series.axes} if set(series.axes) - set("QYXS") else {}
    kept = {k: v for k, v in (record.shaped or {}).items() if k not in ("shape", "truncated")}
    return {"metadata": kept | named}


def _tags(series: Series, big: bool, recipe: provenance.Recipe | None = None) -> Settings:
    metadata, record = series.metadata, series.metadata.own(TiffRecord)
    tags = exif.tiff_tags(metadata.exif) | record.tags
    if big:
        tags = {code: tag for code, tag in tags.items() if not tag[-1]}
    if recipe:
        tags[provenance.TIFF_TAG] = (provenance.TIFF_TAG, "s", 0, provenance.as_text(recipe), True)
    if metadata.xmp:
        tags[700] = (700, 1, len(metadata.xmp), metadata.xmp, True)
    return {
        "extratags": list(tags.values()),
        "iccprofile": metadata.icc,
        "resolution": record.resolution or metadata.dpi,
        "resolutionunit": record.resolution_unit or ("inch" if metadata.dpi else None),
        "software": record.software.encode() or False,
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
            first_page += series.planes + len(series.metadata.own(TiffRecord).companions)
    for series, offsets in zip(document.series, entries, strict=True):
        if series.metadata.exif:
            exif.fill_in_directories(path, series.metadata.exif, offsets)
