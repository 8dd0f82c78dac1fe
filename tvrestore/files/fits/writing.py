"""From series to a FITS file: a copy of the one that they came from, or a new one."""

import contextlib
import dataclasses
import gzip
import io
import math
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO

import numpy as np
from astropy.io import fits

from tvrestore import __version__
from tvrestore.files import provenance
from tvrestore.files.document import Document, Series, clipped_to
from tvrestore.files.fits.units import BLOCK, OFFSET, STORED, FitsRecord, data_sum, opened, unpacked
from tvrestore.files.storage import in_runs, mapped

_HISTORY = f"Deblurred by tvrestore {__version__}"
_STORAGE_CARDS = re.compile(
    r"SIMPLE|BITPIX|NAXIS\d*|XTENSION|[PG]COUNT|CTYPE3|DATAM(IN|AX)|EXTEND|END|BZERO|BSCALE|BLANK|ROWORDER|BAYERPAT|DATASUM|CHECKSUM"
)
_PUNCTUATION = frozenset(b":;<=>?@[\\]^_`")  # which a CHECKSUM card may not hold


def write(document: Document, path: Path) -> list[str]:
    losses: list[str] = []
    records = ((series.metadata.record, series) for series in document.series)
    restored = {record: series for record, series in records if isinstance(record, FitsRecord)}
    history = [*(provenance.as_history(document.recipe) if document.recipe else ()), _HISTORY]
    with path.open("w+b") as file:
        if restored:
            _write_over_copy(restored, history, file, losses)
        else:
            for index, series in enumerate(document.series):
                _write_anew(series, index, history, file, losses)
    _renew_checksums(path, {record.unit for record in restored})
    if document.format != "FITS":
        with tempfile.TemporaryFile(dir=path.parent) as plain, path.open("r+b") as file:
            shutil.copyfileobj(file, plain)
            plain.seek(file.seek(file.truncate(0)))
            with gzip.GzipFile("", "wb", 6, file, mtime=0) as packed:
                shutil.copyfileobj(plain, packed)
    return losses


def _write_over_copy(
    restored: dict[FitsRecord, Series], history: list[str], file: IO[bytes], losses: list[str]
) -> None:
    source = next(iter(restored)).source
    with opened(source) as units, opened(source, as_tables=True) as tables, unpacked(source) as raw:
        for index, (unit, table) in enumerate(zip(units, tables, strict=True)):
            if series := restored.get(FitsRecord(source, index)):
                header = _header_for(series, unit.header.copy(), history)
                if isinstance(unit, fits.CompImageHDU):
                    file.write(_compressed(series, header, unit, table.header, losses))
                else:
                    _write_plain(series, header, file, losses)
                continue
            place = table.fileinfo()
            raw.seek(place["hdrLoc"])
            for left in range(place["datLoc"] + place["datSpan"] - place["hdrLoc"], 0, -(2**24)):
                file.write(raw.read(min(left, 2**24)).ljust(min(left, 2**24), b"\0"))


def _write_anew(
    series: Series, index: int, history: list[str], file: IO[bytes], losses: list[str]
) -> None:
    if series.axes.endswith("S"):  # Colours are the planes of a cube.
        planes = np.moveaxis(mapped(series.pixels), -1, -3)
        series = dataclasses.replace(series, pixels=planes, axes=series.axes[:-3] + "SYX")
    hollow = np.zeros([1] * len(series.axes), np.uint8)
    header = (fits.ImageHDU if index else fits.PrimaryHDU)(hollow).header
    header.update({f"NAXIS{axis}": n for axis, n in enumerate(series.pixels.shape[::-1], 1)})
    if series.metadata.rows != "upward by custom":
        header["ROWORDER"] = "TOP-DOWN" if series.metadata.rows == "downward" else "BOTTOM-UP"
    if series.axes == "SYX" and series.size("S") == 3:
        header["CTYPE3"] = "RGB"
    elif series.planes == 3:
        header["CTYPE3"] = "PLANE"  # Three planes beside ROWORDER would be read as colours.
    _set_type(header, series)
    _add_cards(header, series.metadata.cards, losses)
    _write_plain(series, _header_for(series, header, history), file, losses)


def _add_cards(
    header: fits.Header, cards: Iterable[tuple[str, str, str]], losses: list[str]
) -> None:
    """All but those that describe how the pixels were stored."""
    for name, value, comment in cards:
        comment, value = (
            ascii(text)[1:-1] if not _is_plain(text) else text for text in (comment, value)
        )
        if _STORAGE_CARDS.fullmatch(name):
            continue
        if not re.fullmatch("[A-Z0-9_-]{1,8}", name):
            losses.append(f"the keyword {name!r}")
        elif name in ("HISTORY", "COMMENT"):
            header.append((name, f"{value}{comment}"), bottom=True)
        else:
            with warnings.catch_warnings(action="ignore"):  # A long comment is cut short.
                header.append((name, _card_value(value), comment), bottom=True)
                header.cards[-1].image  # noqa: B018


def _is_plain(text: str) -> bool:
    return text.isascii() and text.isprintable()


def _card_value(text: str) -> str | float | bool:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            if math.isfinite(number := kind(text)):
                return number
    is_quoted = len(text) > 1 and text[0] == text[-1] == "'"
    return text[1:-1].replace("''", "'") if is_quoted else {"T": True, "F": False}.get(text, text)


def _set_type(header: fits.Header, series: Series) -> None:
    dtype = series.pixels.dtype
    for key in ("BSCALE", "BZERO", "BLANK"):
        header.remove(key, ignore_missing=True)
    header["BITPIX"] = bits = (
        -8 * max(dtype.itemsize, 4) if dtype.kind == "f" else 8 * dtype.itemsize
    )
    if bits > 0 and dtype.kind == OFFSET[bits][0][0]:
        header["BSCALE"], header["BZERO"] = 1, OFFSET[bits][1]
    if bits > 0 and series.nodata is not None:
        header["BLANK"] = int(series.nodata) - header.get("BZERO", 0)


def _header_for(series: Series, header: fits.Header, history: list[str]) -> fits.Header:
    """Bring a header up to date with the pixels, and return it."""
    if header["NAXIS"] < len(series.axes):  # A mosaic has become three colours.
        header["NAXIS"] = 3
        header.set("NAXIS3", 3, after="NAXIS2")
        header["CTYPE3"] = "RGB"
        for card in ("BAYERPAT", "XBAYROFF", "YBAYROFF"):
            header.remove(card, ignore_missing=True)
    if series.is_retyped:
        _set_type(header, series)
    if cards := [card for card in ("DATAMIN", "DATAMAX") if card in header]:
        ends = _stored_range(series, header)
        for card in cards:
            if ends:
                header[card] = ends[card == "DATAMAX"]
            else:
                header.remove(card)
    for line in history:
        header.add_history(line)
    return header


def _stored_range(series: Series, header: fits.Header) -> list[float]:
    """The least and the greatest valid value that a reader will find, or nothing."""
    ends = []
    for run in _stored_runs(series, header, []):
        valid = run[np.isfinite(run) & (run != header.get("BLANK"))]
        ends += [valid.min().item(), valid.max().item()] if valid.size else []
    values = [end * header.get("BSCALE", 1) + header.get("BZERO", 0) for end in ends]
    return [min(values), max(values)] if values else []


def _write_plain(series: Series, header: fits.Header, file: IO[bytes], losses: list[str]) -> None:
    file.write(header.tostring().encode("ascii", "replace"))
    file.writelines(run.tobytes() for run in _stored_runs(series, header, losses))
    file.write(bytes(-file.tell() % BLOCK))


def _compressed(
    series: Series,
    header: fits.Header,
    old: fits.CompImageHDU,
    old_table: fits.Header,
    losses: list[str],
) -> memoryview:
    """The bytes of a tile-compressed unit."""
    pixels = np.concatenate(list(_stored_runs(series, header, losses))).reshape(series.pixels.shape)
    has_sums = any(
        card in cards for cards in (header, old_table) for card in ("CHECKSUM", "DATASUM")
    )
    for card in ("CHECKSUM", "DATASUM"):  # Here they are of the old image, uncompressed.
        header.remove(card, ignore_missing=True)
    method, is_float = old.compression_type, pixels.dtype.kind == "f"
    # Floats would be quantised under Rice, and peaks may outgrow what the other methods hold.
    method = "GZIP_2" if is_float else method if method.startswith("GZIP") else "RICE_1"
    unit = fits.CompImageHDU(
        pixels,
        header,
        compression_type=method,
        tile_shape=(1,) * (pixels.ndim - len(old.tile_shape)) + tuple(old.tile_shape),
        quantize_level=0 if is_float else 16,
        do_not_scale_image_data=True,
    )
    for key in ("BSCALE", "BZERO", "BLANK"):
        if key in header:
            unit.header[key] = header[key]
    held = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(held, "ignore", checksum=has_sums)
    return held.getbuffer()[BLOCK:]


def _stored_runs(series: Series, header: fits.Header, losses: list[str]) -> Iterator[np.ndarray]:
    dtype, clipped = np.dtype(STORED[header["BITPIX"]]), 0
    scale, zero, blank = header.get("BSCALE", 1), header.get("BZERO", 0), header.get("BLANK")
    for run in in_runs(series.pixels):
        if run.dtype.kind != "f":
            yield (run - run.dtype.type(zero)).astype(dtype)
        elif dtype.kind == "f":
            yield ((np.where(run == series.nodata, np.nan, run) - zero) / scale).astype(dtype)
        else:
            low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
            low, high = low + (blank == low), high - (blank == high)
            steps = ((run.astype(float) - zero) / scale).round()
            clipped += int(np.count_nonzero((steps < low) | (steps > high)))
            steps = np.where(steps == blank, steps + 1, steps).clip(low, high)
            yield np.where(np.isnan(steps), blank or 0, steps).astype(dtype)
    losses += clipped_to("its scaled integers", clipped)


def _renew_checksums(path: Path, changed: set[int]) -> None:
    """From the bytes on disk, a run at a time. Astropy would hold a whole unit in memory."""
    with opened(path, as_tables=True) as units, path.open("r+b") as file:
        for index in changed:
            header, place = units[index].header.copy(), units[index].fileinfo()
            if "CHECKSUM" not in header and "DATASUM" not in header:
                continue
            total = data_sum(file, place["datLoc"], place["datSpan"])
            if "DATASUM" in header:
                header["DATASUM"] = str(total), "data unit checksum"
            if "CHECKSUM" in header:
                header["CHECKSUM"] = "0" * 16, "HDU checksum"
                cards = header.tostring().encode("ascii", "replace") + total.to_bytes(4)
                header["CHECKSUM"] = _encoded(
                    2**32 - 1 - data_sum(io.BytesIO(cards), 0, len(cards))
                )
            file.seek(place["hdrLoc"])
            file.write(header.tostring().encode("ascii", "replace"))


def _encoded(checksum: int) -> str:
    """Sixteen characters that add `checksum` to a card of zeros (FITS 4.0, appendix J)."""
    columns = []
    for byte in checksum.to_bytes(4):
        parts = [ord("0") + byte // 4 + byte % 4 * (place == 0) for place in range(4)]
        for first in (0, 2):
            while _PUNCTUATION.intersection(parts[first : first + 2]):
                parts[first], parts[first + 1] = parts[first] + 1, parts[first + 1] - 1
        columns.append(parts)
    text = "".join(chr(parts[row]) for row in range(4) for parts in columns)
    return text[-1] + text[:-1]  # The card's value starts one byte before a word does.
