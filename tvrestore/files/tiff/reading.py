"""From a TIFF file to series."""

import contextlib
import dataclasses
import json
import logging
import math
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from tvrestore.files import exif
from tvrestore.files.document import Admission, Document, Metadata, Series, spread_bits
from tvrestore.files.microscopy import ome
from tvrestore.files.storage import LARGE_BYTES, DiskArray, Pixels, Scratch, mapped
from tvrestore.files.tiff import companions, dialects

_KNOWN_KINDS = ("ome", "imagej", "shaped", "uniform", "generic")
_SIGNS_OF_DAMAGE = ("invalid page offset", "corrupted", "invalid offset to first page")
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)
_COLOURS = {
    PHOTOMETRIC.MINISBLACK: "grey",
    PHOTOMETRIC.MINISWHITE: "inverted",
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
}
# Names and places, colorimetry, inks, IPTC, Photoshop's resources, and GeoTIFF's and GDAL's tags.
_COPIED_TAGS = (269, 285, 286, 287, 297, 301, 316, 318, 319, 332, 333, 334, 529, 532, 33723, 34377)
_COPIED_TAGS += (33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113)  # type: ignore[assignment]
_NODATA = 42113  # GDAL's
_DOTS_PER_INCH = {2: 1.0, 3: 2.54}


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    with _refusing_damage():
        with tifffile.TiffFile(path) as file:
            if not file.is_ome or all(page is not None for s in file.series for page in s.pages):
                return _document(file, path, admission, scratch)
        # Its description speaks of planes in files that are not here.
        with tifffile.TiffFile(path, is_ome=False) as file:
            return _document(file, path, admission, scratch)


@contextlib.contextmanager
def quietly() -> Iterator[list[str]]:
    """Gathers what tifffile logs in this thread, and keeps it from the user."""
    complaints: list[str] = []
    thread = threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            complaints.append(record.getMessage())
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield complaints
    finally:
        logger.removeFilter(note)


@contextlib.contextmanager
def _refusing_damage() -> Iterator[None]:
    """tifffile logs a broken chain of pages and reads on, which would drop pages in silence."""
    with quietly() as complaints:
        yield
    if any(sign in complaint for complaint in complaints for sign in _SIGNS_OF_DAMAGE):
        raise ValueError("the TIFF file is truncated or damaged: some of its pages are missing")


def _document(file: Any, path: Path, admission: Admission, scratch: Scratch | None) -> Document:
    if not file.series:
        raise ValueError("the TIFF file is truncated or holds no image")
    pictures, kind, notes = companions.sorted_out(file), file.series[0].kind, []
    stored = [series for series, _ in pictures]
    if any(level.keyframe.is_subifd for s in file.series for level in s.levels[1:]) or (
        kind not in ("generic", "uniform", "shaped") and any(s.is_pyramidal for s in stored)
    ):
        notes.append("only the full-size level of the pyramid is kept")
    if not all(companions.fits(one, series) for series, own in pictures for one in own):
        notes.append("a preview page is left out, since it cannot be made from the result")
    if kind not in _KNOWN_KINDS:
        notes.append(f"the {kind} metadata is not kept: the output is a plain TIFF with its axes")
    for series in stored:
        Admission().check(series.shape, series.axes, series.dtype, in_memory=False)
    admission.check((sum(math.prod(s.shape) for s in stored),), "Q", np.uint8, in_memory=False)

    dialect: list[dict[str, Any]] = [{} for _ in stored]
    spacings: list[dict[str, float]] = [{} for _ in stored]
    if kind == "ome" and len(found := dialects.ome_spacings(file.ome_metadata)) == len(stored):
        spacings, dialect[0] = found, {"ome": file.ome_metadata, "losses": ["the OME metadata"]}
    elif kind == "imagej":
        spacings[0] = dialects.imagej_spacing(file.imagej_metadata, stored[0].keyframe.resolution)
        settings = dialects.imagej_settings(file.imagej_metadata)
        dialect[0] = {"imagej": settings, "losses": ["the ImageJ metadata"]}
        dialect[0]["unitless"] = not dialects.is_imagej_calibrated(file.imagej_metadata)
    elif kind == "shaped":
        dialect = [{"shaped": _shaped_metadata(series)} for series in stored]
    elif kind in _KNOWN_KINDS and not file.pages.first.is_ome:
        dialect = [{"description": series.keyframe.description, "plain": True} for series in stored]
    parts = zip(stored, spacings, dialect, strict=True)
    read = [_series(path, scratch, *part) for part in parts]
    if "ome" in dialect[0]:
        described = zip(read, ome.channels_in(file.ome_metadata), strict=True)
        read = [dataclasses.replace(s, channels=own[: s.size("C")]) for s, own in described]
    whole = [
        _accompanied(one, *pair, path, scratch) for one, pair in zip(read, pictures, strict=True)
    ]
    return Document("TIFF", tuple(whole), tuple(notes))


def _shaped_metadata(stored: Any) -> dict[str, Any]:
    text = stored.keyframe.shaped_description
    return dict(json.loads(text)) if text and text.startswith("{") else {}


def _accompanied(
    series: Series, stored: Any, others: list[Any], path: Path, scratch: Scratch | None
) -> Series:
    """With its no-data value, its mask, and the layout of the pages to be made from it."""
    nodata, mask, native = math.nan, None, series.metadata.native
    losses = native["losses"] = list(native.get("losses", []))
    if (text := stored.keyframe.tags.valueof(_NODATA)) is not None:
        try:
            nodata = float(str(text).strip().replace(",", "."))
        except ValueError:
            raise ValueError(f"its no-data tag holds {text!r:.40}, which is not a number") from None
        losses.append(f"the no-data tag, {nodata:g}")
    others = [other for other in others if companions.fits(other, stored)]
    native["companions"] = layouts = list(map(companions.layout_of, others))
    for other, layout in zip(others, layouts, strict=True):
        if layout.is_mask and layout.size == (series.size("Y"), series.size("X")):
            mask = _pixels(other, path, scratch)
            mask = mask if len(mask.shape) == 2 else mapped(mask).any(other.axes.index("S"))
        losses.append("the mask page" if layout.is_mask else "the overviews")
    return dataclasses.replace(series, nodata=nodata if math.isfinite(nodata) else None, mask=mask)


def _series(
    path: Path,
    scratch: Scratch | None,
    stored: Any,
    spacing: dict[str, float],
    native: dict[str, Any],
) -> Series:
    page, axes = stored.keyframe, stored.axes
    if "Y" not in axes or "X" not in axes:
        raise ValueError(f"the TIFF holds axes {axes}, which are not an image")
    if page.photometric == PHOTOMETRIC.CFA:
        raise ValueError("this is a camera's raw mosaic; develop it to an RGB image first")
    photometric = page.photometric
    if photometric == PHOTOMETRIC.YCBCR and page.compression in _JPEG:
        photometric = PHOTOMETRIC.RGB  # The decoder converts it.
    odd_depth = isinstance(page.bitspersample, int) and page.bitspersample % 8
    bits = page.bitspersample if odd_depth and stored.dtype.kind in "bu" else None
    recoded = photometric in (PHOTOMETRIC.PALETTE, PHOTOMETRIC.CIELAB) or (bits or 8) < 8
    pixels = _pixels(stored, path, None if recoded else scratch)

    if photometric == PHOTOMETRIC.PALETTE and stored.kind == "imagej":
        native["colormap"] = page.colormap  # A lookup table for display: the values are data.
    elif photometric == PHOTOMETRIC.PALETTE:
        pixels, axes = _palette(page.colormap)[mapped(pixels).astype(np.uint16)], axes + "S"
        photometric, bits = PHOTOMETRIC.RGB, None
    elif photometric == PHOTOMETRIC.CIELAB:
        pixels = flip_lab_signs(mapped(pixels), axes)
    elif bits and bits < 8:
        pixels = spread_bits(mapped(pixels), bits)

    extras = tuple(page.extrasamples)
    alphas = [i for i, extra in enumerate(extras) if extra != EXTRASAMPLE.UNSPECIFIED]
    alpha = page.samplesperpixel - len(extras) + alphas[0] if alphas and "S" in axes else None
    native |= {"photometric": photometric, "extrasamples": extras, **_storage(stored)}
    return Series(
        pixels,
        axes,
        "grey" if "colormap" in native else _COLOURS.get(photometric, "other"),
        alpha,
        alpha is not None and extras[alphas[0]] == EXTRASAMPLE.ASSOCALPHA,
        bits,
        spacing,
        _metadata(page, path, native),
    )


def flip_lab_signs(pixels: np.ndarray, axes: str) -> np.ndarray:
    """CIELAB keeps signed a and b in unsigned samples. This makes them continuous, and back."""
    flipped = np.array(pixels)
    if "S" in axes and pixels.dtype.kind == "u":
        np.moveaxis(flipped, axes.index("S"), 0)[1:3] ^= 1 << (8 * pixels.itemsize - 1)
    return flipped


def _palette(colormap: np.ndarray) -> np.ndarray:
    """Eight bits when the table's 16 hold no more."""
    if colormap.max() < 256:
        return colormap.T.astype(np.uint8)
    narrow = not (colormap % 257).any() or not (colormap % 256).any()
    return (colormap.T >> 8).astype(np.uint8) if narrow else colormap.T


def _pixels(stored: Any, path: Path, scratch: Scratch | None) -> Pixels:
    for page in stored.pages:
        ends = (start + n for start, n in zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends, default=0) > page.parent.filehandle.size:
            raise ValueError("the TIFF file is truncated")
    if (
        stored.nbytes > LARGE_BYTES
        and stored.dataoffset
        and stored.parent.filehandle.path == str(path.resolve())
    ):
        dtype = stored.dtype.newbyteorder(stored.parent.byteorder)
        array = DiskArray(path.absolute(), stored.shape, dtype, stored.dataoffset)
        if array.offset + array.nbytes > path.stat().st_size:
            raise ValueError("the TIFF file is truncated")
        return array
    if stored.nbytes > LARGE_BYTES and scratch is not None:
        return _unpacked(stored, scratch)
    Admission().check(stored.shape, stored.axes, stored.dtype)
    return np.asarray(stored.asarray())


def _unpacked(stored: Any, scratch: Scratch) -> DiskArray:
    """Decode strip by strip, or tile by tile, into a raw file."""
    Admission().check(stored.keyframe.chunks, "Q" * len(stored.keyframe.chunks), stored.dtype)
    array = scratch.array((len(stored.pages), *stored.keyframe.shaped), stored.dtype)
    target, written = mapped(array, "r+"), 0
    for index, page in enumerate(stored.pages):
        with contextlib.ExitStack() as stack:
            if page.parent.filehandle.closed:  # Another file of an OME set.
                page.parent.filehandle.open()
                stack.callback(page.parent.filehandle.close)
            for segment, (sample, z, y, x, _), _ in page.segments(maxworkers=1, buffersize=2**22):
                if segment is None:
                    continue
                depth, height, width = segment.shape[:3]
                place = target[index, sample, z : z + depth, y : y + height, x : x + width]
                place[...] = segment[: place.shape[0], : place.shape[1], : place.shape[2]]
                written += segment.nbytes
                if written > LARGE_BYTES:
                    target, written = mapped(array, "r+"), 0
    return array.reshape(stored.shape)


def _storage(stored: Any) -> dict[str, Any]:
    page = stored.keyframe
    return {
        "byteorder": page.parent.byteorder,
        "compression": page.compression,
        "tile": (page.tilelength, page.tilewidth) if page.is_tiled else None,
        "subfiletype": page.subfiletype & 3,
        "software": page.software,
    }


def _metadata(page: Any, path: Path, native: dict[str, Any]) -> Metadata:
    tags, dpi = page.tags, None
    if 282 in tags and 283 in tags and all(tags[282].value) and all(tags[283].value):
        native |= {"resolution": (tags[282].value, tags[283].value), "unit": page.resolutionunit}
        if factor := _DOTS_PER_INCH.get(page.resolutionunit):
            dpi = (page.resolution[0] * factor, page.resolution[1] * factor)
    native["tags"] = {
        code: (*tags[code].astuple()[:4], False) for code in _COPIED_TAGS if code in tags
    }
    if 34735 in tags:
        native["losses"] = [*native.get("losses", []), "the georeferencing"]
    block = (
        exif.from_tiff(path, page.offset)
        if page.parent.filehandle.path == str(path.resolve())
        else None
    )
    turn = int(tags.valueof(exif.ORIENTATION, 1))
    turn = turn if 1 <= turn <= 8 else 1
    if exif.orientation(block) != turn:
        block = exif.with_orientation(block, turn)
    xmp = tags[700].astuple()[3] if 700 in tags else None
    return Metadata(page.iccprofile, block, xmp, dpi, turn, native)
