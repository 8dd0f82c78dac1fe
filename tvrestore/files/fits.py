"""FITS, through astropy. Whatever is not a science image is copied byte for byte."""

import contextlib
import gzip
import io
import math
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits

from tvrestore import __version__
from tvrestore.files import storage
from tvrestore.files.document import Admission, Document, Metadata, Series, clipped_to
from tvrestore.files.storage import Scratch, in_runs, mapped

_BLOCK = 2880
_STORED = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_OFFSET = {8: ("i1", -128), 16: ("u2", 2**15), 32: ("u4", 2**31), 64: ("u8", 2**63)}
_ANCILLARY = re.compile(
    r"(^|[^A-Z])(ERR(OR)?S?|UNC(ERT\w*)?|SIGMA|STD(DEV)?|RMS|I?VAR(IANCE)?|INVVAR|NOISE|STAT|DQ|"
    r"QUAL(ITY)?|FLAGS?|MASK|BPM|WHT|WEIGHTS?|CTX|CON|EXP(OSURE|MAP)?|TIME|SAMP|AREA|COV(ERAGE)?|"
    r"WAVE(LENGTH)?|SEG(MAP)?|PSF|D2IMARR|WCSDVARR)([^A-Z]|$)"
)
_HISTORY = f"Deblurred by tvrestore {__version__}"


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """With values as they are stored. Instruments write odd cards, which astropy remarks on."""
    with warnings.catch_warnings(record=True) as remarks:
        warnings.simplefilter("always")
        with fits.open(path, do_not_scale_image_data=True, uint=False, memmap=False) as units:
            yield units
    if any(re.search("truncated|validating header", str(r.message)) for r in remarks):
        raise ValueError("the FITS file is truncated or damaged")


def _raw(path: Path) -> io.BufferedIOBase:
    with path.open("rb") as probe:
        is_packed = probe.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_packed else path.open("rb")


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    with _opened(path) as units:
        images = []
        for index, unit in enumerate(units):  # Each header is checked before its data are passed.
            if unit.is_image and sum(n > 1 for n in unit.shape) >= 2 and min(unit.shape[-2:]) > 1:
                axes = "YX".rjust(len(unit.shape), "Q")
                Admission().check(unit.shape, axes, "f4", in_memory=scratch is None)
                images.append((index, unit))
        science = [(i, unit) for i, unit in images if not _is_ancillary(unit.header)] or images[:1]
        if not science:
            raise ValueError("the FITS file holds no image, or is truncated")
        total = sum(math.prod(unit.shape) for _, unit in science)
        admission.check((total,), "Q", np.uint8, in_memory=False)
        with _raw(path) as raw:  # Unpacking to the end shows whether a gzip stream is whole.
            raw.seek(0, 2)
        spill = scratch if total > storage.LARGE_BYTES else None
        series = tuple(_series(unit, index, path, spill) for index, unit in science)
        others = [unit.name or f"HDU {i}" for i, unit in images if i not in dict(science)]
    notes = [f"{', '.join(dict.fromkeys(others))}: copied as they are, not restored"] * bool(others)
    return Document(name, series, tuple(notes))


def _is_ancillary(header: Any) -> bool:
    labels = (str(header.get(key, "")).upper() for key in ("EXTNAME", "EXTTYPE", "HDUCLAS2"))
    return any(map(_ANCILLARY.search, labels))


def _series(unit: Any, index: int, path: Path, scratch: Scratch | None) -> Series:
    header, shape = unit.header, unit.shape
    if str(header.get("BAYERPAT", "")).strip().upper() in ("RGGB", "BGGR", "GRBG", "GBRG"):
        raise ValueError("this is a colour sensor's raw mosaic; debayer it first")
    bits, scale, zero = header["BITPIX"], header.get("BSCALE", 1), header.get("BZERO", 0)
    blank = header.get("BLANK") if bits > 0 else None
    dtype = np.dtype(_STORED[bits]).newbyteorder("=")
    if bits > 0 and (scale, zero) == (1, _OFFSET[bits][1]):
        dtype = np.dtype(_OFFSET[bits][0])
    elif (scale, zero) != (1, 0):
        dtype = np.dtype("f4" if bits in (8, 16, -32) and abs(zero) < 2**20 * abs(scale) else "f8")
    pixels = storage.blank(shape, dtype, scratch, always=True)
    rows = max(storage.LARGE_BYTES // (8 * shape[-1]), 1)
    for plane in np.ndindex(shape[:-2]):
        for top in range(0, shape[-2], rows):
            band = (*plane, slice(top, min(top + rows, shape[-2])))
            stored = np.asarray(unit.section[band])
            if dtype.kind == "f":
                values = stored.astype(float) * scale + zero
                mapped(pixels, "r+")[band] = np.where(stored == blank, np.nan, values)
            else:  # Adding the offset wraps round to the right value.
                mapped(pixels, "r+")[band] = stored.astype(dtype) + dtype.type(zero)
    native = {"source": path.absolute(), "unit": index, "planar": True}
    native["losses"] = ["the FITS headers, tables and other planes"]
    nodata = None if blank is None or dtype.kind == "f" else blank + zero
    axes = "YX".rjust(len(shape), "Q")
    return Series(pixels, axes, metadata=Metadata(native=native), nodata=nodata, name=unit.name)


def write(document: Document, path: Path) -> list[str]:
    losses: list[str] = []
    with path.open("w+b") as file:
        if "source" in document.series[0].metadata.native:
            _write_over_copy(document, file, losses)
        else:
            for index, series in enumerate(document.series):
                _write_anew(series, index, file, losses)
    _renew_checksums(path, {series.metadata.native.get("unit") for series in document.series})
    if document.format != "FITS":
        with tempfile.TemporaryFile(dir=path.parent) as plain, path.open("r+b") as file:
            shutil.copyfileobj(file, plain)
            plain.seek(file.seek(file.truncate(0)))
            with gzip.GzipFile("", "wb", 6, file, mtime=0) as packed:
                shutil.copyfileobj(plain, packed)
    return losses


def _write_over_copy(document: Document, file: IO[bytes], losses: list[str]) -> None:
    source = document.series[0].metadata.native["source"]
    restored = {series.metadata.native["unit"]: series for series in document.series}
    with _opened(source) as units, _raw(source) as raw:
        for index, unit in enumerate(units):
            if index in restored:
                compressed = unit if isinstance(unit, fits.CompImageHDU) else None
                _write_unit(restored[index], unit.header.copy(), compressed, file, losses)
                continue
            place = unit.fileinfo()
            raw.seek(place["hdrLoc"])
            for left in range(place["datLoc"] + place["datSpan"] - place["hdrLoc"], 0, -(2**24)):
                file.write(raw.read(min(left, 2**24)).ljust(min(left, 2**24), b"\0"))


def _write_anew(series: Series, index: int, file: IO[bytes], losses: list[str]) -> None:
    if series.axes.endswith("S"):  # Colours are the planes of a cube.
        series = Series(np.moveaxis(mapped(series.pixels), -1, -3), series.axes[:-3] + "SYX")
    hollow = np.zeros([1] * len(series.axes), np.uint8)
    header = (fits.ImageHDU if index else fits.PrimaryHDU)(hollow).header
    header.update({f"NAXIS{axis}": n for axis, n in enumerate(series.pixels.shape[::-1], 1)})
    _set_type(header, series)
    _write_unit(series, header, None, file, losses)


def _set_type(header: Any, series: Series) -> None:
    dtype = series.pixels.dtype
    for key in ("BSCALE", "BZERO", "BLANK"):
        header.remove(key, ignore_missing=True)
    header["BITPIX"] = bits = (
        -8 * max(dtype.itemsize, 4) if dtype.kind == "f" else 8 * dtype.itemsize
    )
    if bits > 0 and dtype.kind == _OFFSET[bits][0][0]:
        header["BSCALE"], header["BZERO"] = 1, _OFFSET[bits][1]
    if bits > 0 and series.nodata is not None:
        header["BLANK"] = int(series.nodata) - header.get("BZERO", 0)


def _write_unit(
    series: Series, header: Any, compressed: Any, file: IO[bytes], losses: list[str]
) -> None:
    if series.metadata.native.get("retyped"):
        _set_type(header, series)
    header.add_history(_HISTORY)
    runs = _stored_runs(series, header, losses)
    if compressed is None:
        file.write(header.tostring().encode("ascii", "replace"))
        file.writelines(run.tobytes() for run in runs)
        file.write(bytes(-file.tell() % _BLOCK))
        return
    pixels = np.concatenate(list(runs)).reshape(series.pixels.shape)
    method, is_float = compressed.compression_type, pixels.dtype.kind == "f"
    # Floats would be quantised under Rice, and peaks may outgrow what the other methods hold.
    method = "GZIP_2" if is_float else method if method.startswith("GZIP") else "RICE_1"
    unit = fits.CompImageHDU(
        pixels,
        header,
        compression_type=method,
        tile_shape=compressed.tile_shape,
        quantize_level=0 if is_float else 16,
        do_not_scale_image_data=True,
    )
    for key in ("BSCALE", "BZERO", "BLANK"):
        if key in header:
            unit.header[key] = header[key]
    held = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(held, "ignore", checksum="CHECKSUM" in header)
    file.write(held.getbuffer()[_BLOCK:])


def _stored_runs(series: Series, header: Any, losses: list[str]) -> Iterator[np.ndarray]:
    dtype, clipped = np.dtype(_STORED[header["BITPIX"]]), 0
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


def _renew_checksums(path: Path, changed: set[int | None]) -> None:
    with _opened(path) as units, path.open("r+b") as file:
        for index, unit in enumerate(units):
            has = {key for key in ("CHECKSUM", "DATASUM") if key in unit.header}
            if index in changed and has and not isinstance(unit, fits.CompImageHDU):
                if "DATASUM" in has:
                    unit.add_datasum()
                if "CHECKSUM" in has:
                    unit.add_checksum(override_datasum="DATASUM" not in has)
                file.seek(unit.fileinfo()["hdrLoc"])
                file.write(unit.header.tostring().encode("ascii", "replace"))
