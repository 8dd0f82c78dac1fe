"""From a TIFF file to series."""

import contextlib
import json
import logging
import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TiffFile, TiffPage, TiffPageSeries

from tvrestore.files import exif, jpeg
from tvrestore.files.document import Admission, Document, Metadata, Series, spread_bits
from tvrestore.files.microscopy import ome
from tvrestore.files.storage import LARGE_BYTES, DiskArray, Pixels, Scratch, mapped
from tvrestore.files.tiff import companions, dialects
from tvrestore.files.tiff.record import NODATA_TAG, TiffRecord

_KNOWN_KINDS = ("ome", "imagej", "shaped", "uniform", "generic")
_SIGNS_OF_DAMAGE = ("invalid page offset", "corrupted", "invalid offset to first page")
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)
_COLOURS: dict[int, str] = {
    PHOTOMETRIC.MINISBLACK: "grey",
    PHOTOMETRIC.MINISWHITE: "inverted",
    PHOTOMETRIC.RGB: "rgb",
    PHOTOMETRIC.SEPARATED: "cmyk",
}
# Names and places, colorimetry, inks, IPTC, Photoshop's resources, and GeoTIFF's and GDAL's tags.
_COPIED_TAGS = (
    *(269, 285, 286, 287, 297, 301, 316, 318, 319, 332, 333, 334, 529, 532, 33723, 34377),
    *(33550, 33922, 34264, 34735, 34736, 34737, 42112, NODATA_TAG),
)
_NAMED_TAGS = {34735: "the georeferencing", 319: "the TIFF's primaries, so colours may shift"}
# The most that each method can compress.
_RATIOS: dict[int, float] = {
    COMPRESSION.NONE: 1,
    COMPRESSION.PACKBITS: 64,
    COMPRESSION.ADOBE_DEFLATE: 1032,
    COMPRESSION.DEFLATE: 1032,
    COMPRESSION.LZW: 2731,
}
_DOTS_PER_INCH = {2: 1.0, 3: 2.54}


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    with _refusing_damage():
        with TiffFile(path) as file:
            pages = [page for s in file.series for page in s.pages] if file.is_ome else []
            missing = sum(page is None for page in pages)
            if not missing and (not file.is_ome or file.series[0].kind == "ome"):
                return _document(file, path, admission, scratch)
        with TiffFile(path, is_ome=False) as file:
            document = _document(file, path, admission, scratch)
    lack = f"{missing} of the {len(pages)} planes that its OME description lists are missing"
    lack = lack if missing else "its OME description does not fit its planes"
    return replace(document, damage=(*document.damage, f"{lack}, so it is read as plain pages"))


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


def _document(
    file: TiffFile, path: Path, admission: Admission, scratch: Scratch | None
) -> Document:
    if not file.series:
        raise ValueError("the TIFF file is truncated or holds no image")
    if file.series[0].kind in ("generic", "uniform") and not file.pages[-1].aspage().tags:
        raise ValueError("the TIFF file is damaged: its pages end in one that is blank")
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
    extents = [(series.shape, series.axes, series.dtype) for series in stored]
    admission.check_all(extents, False, sum(_least_bytes(series, file) for series in stored))
    read = [_series(path, scratch, series) for series in stored]
    whole = [
        _accompanied(one, *pair, path, scratch)
        for one, pair in zip(_described(read, stored, file), pictures, strict=True)
    ]
    damage = next(filter(None, map(_jpeg_damage, stored)), None)
    return Document("TIFF", tuple(whole), tuple(notes), (damage,) if damage else ())


def _least_bytes(stored: TiffPageSeries, file: TiffFile) -> float:
    """Nothing is known of a series that has empty tiles, or that lies in other files too."""
    page = stored.keyframe
    if not all(page.databytecounts) or stored.is_multifile or page.parent is not file:
        return 0
    bits = page.bitspersample if isinstance(page.bitspersample, int) else 1
    samples = math.prod(stored.shape) / (page.samplesperpixel if page.is_subsampled else 1)
    return samples * bits / 8 / _RATIOS.get(page.compression, math.inf)


def _jpeg_damage(stored: TiffPageSeries) -> str | None:
    """Of all the ways to compress a TIFF, only JPEG decodes on past an error."""
    if stored.keyframe.compression != COMPRESSION.JPEG or stored.is_multifile:
        return None
    tables = (stored.keyframe.jpegtables or b"\xff\xd8..")[:-2]
    for page in filter(None, stored.pages):
        for data, _ in page.parent.filehandle.read_segments(page.dataoffsets, page.databytecounts):
            if isinstance(data, bytes) and (damage := jpeg.damage_in(tables + data[2:])):
                return damage
    return None


def _described(read: list[Series], stored: list[TiffPageSeries], file: TiffFile) -> list[Series]:
    """With what the file's dialect says of them."""
    kind, xml, imagej = file.series[0].kind, file.ome_metadata or "", file.imagej_metadata or {}
    records = [one.metadata.own(TiffRecord) for one in read]
    losses: tuple[str, ...] = ()
    if kind == "ome" and len(spacings := dialects.ome_spacings(xml)) == len(read):
        records[0], losses = replace(records[0], ome=xml), ("the OME metadata",)
        read = [
            replace(one, spacing=spacing, channels=channels[: one.size("C")])
            for one, spacing, channels in zip(read, spacings, ome.channels_in(xml), strict=True)
        ]
    elif kind == "imagej":
        records[0] = replace(records[0], imagej=dialects.imagej_settings(imagej))
        spacing = dialects.imagej_spacing(imagej, stored[0].keyframe.resolution)
        is_calibrated, losses = dialects.is_imagej_calibrated(imagej), ("the ImageJ metadata",)
        read = [replace(read[0], spacing=spacing, is_calibrated=is_calibrated), *read[1:]]
    elif kind == "shaped":
        records = [
            replace(r, shaped=_shaped_metadata(s)) for r, s in zip(records, stored, strict=True)
        ]
        read = [replace(one, axes_from="tifffile") for one in read]
    elif kind in _KNOWN_KINDS and not file.pages.first.is_ome:
        texts = (series.keyframe.description for series in stored)
        records = [replace(r, description=text) for r, text in zip(records, texts, strict=True)]
    return [_with_record(*pair, losses) for pair in zip(read, records, strict=True)]


def _with_record(series: Series, record: TiffRecord, losses: Sequence[str]) -> Series:
    metadata = replace(series.metadata, record=record, losses=(*losses, *series.metadata.losses))
    return replace(series, metadata=metadata)


def _shaped_metadata(stored: TiffPageSeries) -> dict[str, object]:
    text = stored.keyframe.shaped_description
    return dict(json.loads(text)) if text and text.startswith("{") else {}


def _accompanied(
    series: Series,
    stored: TiffPageSeries,
    others: list[TiffPageSeries],
    path: Path,
    scratch: Scratch | None,
) -> Series:
    """With its no-data value, its mask, and the layout of the pages to be made from it."""
    nodata, mask, losses = math.nan, None, []
    if (text := stored.keyframe.tags.valueof(NODATA_TAG)) is not None:
        try:
            nodata = float(str(text).strip().replace(",", "."))
        except ValueError:
            raise ValueError(f"its no-data tag holds {text!r:.40}, which is not a number") from None
        losses.append(f"the no-data tag, {nodata:g}")
    others = [other for other in others if companions.fits(other, stored)]
    layouts = tuple(map(companions.layout_of, others))
    for other, layout in zip(others, layouts, strict=True):
        if layout.is_mask and layout.size == (series.size("Y"), series.size("X")):
            mask = _pixels(other, path, scratch)
            mask = (
                mask
                if len(mask.shape) == 2
                else np.asarray(mapped(mask).any(other.axes.index("S")))
            )
        losses.append("the mask page" if layout.is_mask else "the overviews")
    record = replace(series.metadata.own(TiffRecord), companions=layouts)
    return replace(
        _with_record(series, record, losses),
        nodata=nodata if math.isfinite(nodata) else None,
        mask=mask,
    )


def _series(path: Path, scratch: Scratch | None, stored: TiffPageSeries) -> Series:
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
    colormap = None

    if photometric == PHOTOMETRIC.PALETTE and stored.kind == "imagej":
        colormap = page.colormap  # A lookup table for display: the values are data.
    elif photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        pixels, axes = _palette(page.colormap)[mapped(pixels).astype(np.uint16)], axes + "S"
        photometric, bits = PHOTOMETRIC.RGB, None
    elif photometric == PHOTOMETRIC.CIELAB:
        pixels = flip_lab_signs(mapped(pixels), axes)
    elif bits and bits < 8:
        pixels = spread_bits(mapped(pixels), bits)

    extras = tuple(page.extrasamples)
    alphas = [i for i, extra in enumerate(extras) if extra != EXTRASAMPLE.UNSPECIFIED]
    alpha = page.samplesperpixel - len(extras) + alphas[0] if alphas and "S" in axes else None
    record = replace(_record(page), photometric=photometric, extrasamples=extras, colormap=colormap)
    return Series(
        pixels,
        axes,
        "grey" if colormap is not None else _COLOURS.get(photometric, "other"),
        alpha,
        alpha is not None and extras[alphas[0]] == EXTRASAMPLE.ASSOCALPHA,
        bits,
        metadata=_metadata(page, path, record),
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


def _pixels(stored: TiffPageSeries, path: Path, scratch: Scratch | None) -> Pixels:
    for page in filter(None, stored.pages):
        ends = (start + n for start, n in zip(page.dataoffsets, page.databytecounts, strict=False))
        if max(ends, default=0) > page.parent.filehandle.size:
            raise ValueError("the TIFF file is truncated")
    if (
        stored.nbytes > LARGE_BYTES
        and stored.dataoffset
        and stored.keyframe.parent.filehandle.path == str(path.resolve())
    ):
        dtype = stored.dtype.newbyteorder(stored.keyframe.parent.byteorder)
        array = DiskArray(path.absolute(), stored.shape, dtype, stored.dataoffset)
        if array.offset + array.nbytes > path.stat().st_size:
            raise ValueError("the TIFF file is truncated")
        return array
    if stored.nbytes > LARGE_BYTES and scratch is not None:
        return _unpacked(stored, scratch)
    Admission().check(stored.shape, stored.axes, stored.dtype)
    return np.asarray(stored.asarray())


def _unpacked(stored: TiffPageSeries, scratch: Scratch) -> DiskArray:
    """Decode strip by strip, or tile by tile, into a raw file."""
    Admission().check(stored.keyframe.chunks, "Q" * len(stored.keyframe.chunks), stored.dtype)
    array = scratch.array((len(stored.pages), *stored.keyframe.shaped), stored.dtype)
    target, written = mapped(array, "r+"), 0
    for index, page in enumerate(filter(None, stored.pages)):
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


def _record(page: TiffPage) -> TiffRecord:
    tags = page.tags
    has_resolution = all(code in tags and all(tags[code].value) for code in (282, 283))
    return TiffRecord(
        byteorder=page.parent.byteorder,
        compression=page.compression,
        tile=(page.tilelength, page.tilewidth) if page.is_tiled else None,
        subfiletype=page.subfiletype & 3,
        software=page.software,
        resolution=(tags[282].value, tags[283].value) if has_resolution else None,
        resolution_unit=page.resolutionunit if has_resolution else None,
        tags={code: (*tags[code].astuple()[:4], False) for code in _COPIED_TAGS if code in tags},
    )


def _metadata(page: TiffPage, path: Path, record: TiffRecord) -> Metadata:
    tags, dpi = page.tags, None
    if factor := _DOTS_PER_INCH.get(record.resolution_unit or 0):
        dpi = (page.resolution[0] * factor, page.resolution[1] * factor)
    losses = tuple(words for code, words in _NAMED_TAGS.items() if code in tags)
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
    return Metadata(page.iccprofile, block, xmp, dpi, turn, record=record, losses=losses)
