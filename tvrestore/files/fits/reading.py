"""From a FITS file to one series for each science image."""

import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage

from tvrestore.files import storage
from tvrestore.files.astronomy import mosaics
from tvrestore.files.document import Admission, Document, Metadata, Series
from tvrestore.files.fits import ancillary
from tvrestore.files.fits.ancillary import Role
from tvrestore.files.fits.units import OFFSET, STORED, FitsRecord, data_sum, opened, unpacked
from tvrestore.files.storage import Pixels, Scratch, mapped
from tvrestore.psf.optics import positive

_SAMPLED_BANDS, _SAMPLED_ROWS = 8, 32
_CARDS_OF_COLOUR = ("BAYERPAT", "COLORSPC", "ROWORDER")  # which stacking programs leave


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    with opened(path) as units:
        images = {}
        for index, unit in enumerate(units):  # Each header is checked before its data are passed.
            if unit.is_image and sum(n > 1 for n in unit.shape) >= 2 and min(unit.shape[-2:]) > 1:
                Admission().check(unit.shape, _unnamed_axes(unit), "f4", in_memory=False)
                images[index] = unit
        if not images:
            raise ValueError("the FITS file holds no image, or is truncated")
        _check_whole(path)
        # Content is looked at only once the size is known to be sound.
        named = [u for u in images.values() if not ancillary.role_by_name(u.header)]
        sizes = [(u.shape, _unnamed_axes(u), _dtype(u.header)) for u in named or images.values()]
        total = admission.check_all(sizes, in_memory=scratch is None)
        spill = scratch if total > storage.LARGE_BYTES else None
        roles, series, notes = _roles(images), [], []
        for index in (index for index in images if index not in roles):
            companions = {i: role for i, role in roles.items() if _owner(i, images, roles) == index}
            one = _series(images[index], FitsRecord(path.absolute(), index), spill)
            one, said = _with_companions(one, images, companions, spill)
            one, interpolated = _without_mosaic(one, images[index].header)
            series.append(one)
            notes += said + interpolated
        if others := dict.fromkeys(_name(images, index) for index in roles):
            notes.insert(0, f"{', '.join(others)}: copied as they are, not restored")
    return Document(name, tuple(series), tuple(dict.fromkeys(notes)), tuple(_wrong_sums(path)))


def _unnamed_axes(unit: fits.ImageHDU) -> str:
    return "YX".rjust(len(unit.shape), "Q")


def _name(images: dict[int, fits.ImageHDU], index: int) -> str:
    return str(images[index].name or f"HDU {index}")


def _check_whole(path: Path) -> None:
    """Unpacking to the end also shows whether a gzip stream is whole."""
    with opened(path, as_tables=True) as units, unpacked(path) as raw:
        if units[-1].fileinfo()["datLoc"] + units[-1].size > raw.seek(0, 2):
            raise ValueError("the FITS file is truncated")


def _wrong_sums(path: Path) -> Iterator[str]:
    with opened(path, as_tables=True) as units, unpacked(path) as raw:
        for index, unit in enumerate(units):
            place, stated = unit.fileinfo(), str(unit.header.get("DATASUM", "")).strip()
            if stated.isdecimal() and data_sum(raw, place["datLoc"], place["datSpan"]) != int(
                stated
            ):
                yield f"the data of HDU {index} do not match their DATASUM card"


def _roles(images: dict[int, fits.ImageHDU]) -> dict[int, Role]:
    """The role of each image that is not science, by its place in the file."""
    roles = {i: role for i, unit in images.items() if (role := ancillary.role_by_name(unit.header))}
    if len(roles) == len(images):
        del roles[min(roles)]
    unnamed = {i: unit for i, unit in images.items() if i not in roles}
    samples = {i: _sample(unit) for i, unit in unnamed.items()} if len(unnamed) > 1 else {}
    noisy = {unnamed[i].shape for i, sample in samples.items() if not ancillary.is_flat(sample)}
    for index, sample in samples.items():
        is_named_science = unnamed[index].name.upper() in ("SCI", "PRIMARY", "IMAGE", "DATA")
        may_be_map = unnamed[index].shape in noisy and not is_named_science
        if may_be_map and (role := ancillary.role_by_content(sample)):
            roles[index] = role
    return dict(sorted(roles.items()))


def _owner(index: int, images: dict[int, fits.ImageHDU], roles: dict[int, Role]) -> int | None:
    """The science image of the same shape that shares most of its name, or is last before it."""
    own = images[index]

    def kinship(other: int) -> tuple[bool, int, bool, int]:
        words = (set(unit.name.replace("_", ".").split(".")) for unit in (own, images[other]))
        shared = len(set.intersection(*words))
        return images[other].ver == own.ver, shared, other < index, -abs(other - index)

    alike = [i for i, unit in images.items() if i not in roles and unit.shape == own.shape]
    return max(alike, key=kinship, default=None)


def _dtype(header: fits.Header) -> np.dtype:
    """The type that holds a unit's values once they are scaled."""
    bits, scale, zero = header["BITPIX"], header.get("BSCALE", 1), header.get("BZERO", 0)
    if bits > 0 and (scale, zero) == (1, OFFSET[bits][1]):
        return np.dtype(OFFSET[bits][0])
    if (scale, zero) != (1, 0):
        return np.dtype("f4" if bits in (8, 16, -32) and abs(zero) < 2**20 * abs(scale) else "f8")
    return np.dtype(STORED[bits]).newbyteorder("=")


def _bands(shape: tuple[int, ...]) -> Iterator[tuple[int | slice, ...]]:
    rows = max(storage.LARGE_BYTES // (8 * shape[-1]), 1)
    for plane in np.ndindex(shape[:-2]):
        for top in range(0, shape[-2], rows):
            yield (*plane, slice(top, min(top + rows, shape[-2])))


def _values(unit: fits.ImageHDU, band: tuple[int | slice, ...]) -> np.ndarray:
    header, stored = unit.header, np.asarray(unit.section[band])
    dtype, zero = _dtype(header), header.get("BZERO", 0)
    if dtype.kind != "f":
        return stored.astype(dtype) + dtype.type(zero)  # The offset wraps round to the right value.
    blank = header.get("BLANK") if header["BITPIX"] > 0 else None
    values = stored.astype(float) * header.get("BSCALE", 1) + zero
    return np.where(stored == blank, np.nan, values).astype(dtype)


def _sample(unit: fits.ImageHDU) -> np.ndarray:
    """Some bands of rows, spread over the middle plane."""
    *outer, height, _ = unit.shape
    step = max(math.ceil(height / _SAMPLED_BANDS), _SAMPLED_ROWS)
    bands = (slice(top, min(top + _SAMPLED_ROWS, height)) for top in range(0, height, step))
    return np.concatenate([_values(unit, (*(n // 2 for n in outer), band)) for band in bands])


def _series(unit: fits.ImageHDU, record: FitsRecord, scratch: Scratch | None) -> Series:
    header, dtype = unit.header, _dtype(unit.header)
    third_axis = str(header.get("CTYPE3", "")).strip().upper()
    is_marked = third_axis == "RGB" or (
        not third_axis and any(c in header for c in _CARDS_OF_COLOUR)
    )
    is_colour = unit.shape[:-2] == (3,) and is_marked
    pixels = storage.blank(unit.shape, dtype, scratch, always=True)
    for band in _bands(unit.shape):
        mapped(pixels, "r+")[band] = _values(unit, band)
    has_blank = dtype.kind != "f" and header.get("BLANK") is not None
    electrons = positive(header.get("EGAIN")) or positive(header.get("GAIN"))  # for each unit
    order = str(header.get("ROWORDER", "")).strip().upper()
    metadata = Metadata(
        record=record,
        losses=("the FITS headers, tables and other planes",),
        rows="downward" if order == "TOP-DOWN" else "upward" if order else "upward by custom",
    )
    return Series(
        pixels,
        "SYX" if is_colour else _unnamed_axes(unit),
        "rgb" if is_colour else "grey",
        metadata=metadata,
        nodata=header["BLANK"] + header.get("BZERO", 0) if has_blank else None,
        name=unit.name,
        axes_from="cube",
        is_sky=True,
        gain=1 / electrons if electrons else None,
        saturation=positive(header.get("SATURATE")),
    )


def _without_mosaic(series: Series, header: fits.Header) -> tuple[Series, list[str]]:
    pattern = str(header.get("BAYERPAT", "")).strip().upper()
    if pattern not in mosaics.PATTERNS or series.colour == "rgb":
        return series, []
    if len(series.axes) > 2:
        raise ValueError(
            "this is a cube of Bayer mosaics; split it into frames, or debayer it first"
        )
    mosaic = np.asarray(mapped(series.pixels))
    offsets = (int(positive(header.get(card)) or 0) for card in ("YBAYROFF", "XBAYROFF"))
    pattern = mosaics.shifted(pattern, *offsets)
    if series.metadata.rows == "upward":  # The pattern is that of the top row, which is last.
        pattern = mosaics.shifted(pattern, len(mosaic) - 1)
    pattern = mosaics.as_stored(mosaic, pattern)
    known = mosaic != series.nodata
    known = known if series.mask is None else known & mapped(series.mask)
    spoilt = ndimage.maximum_filter(~known, 3)  # A bad pixel spreads to its neighbours.
    colours = dataclasses.replace(
        series,
        pixels=mosaics.interpolated(mosaic, pattern),
        axes="SYX",
        colour="rgb",
        mask=~spoilt if spoilt.any() else None,
        precision=None,
        gain=None,
    )
    return colours, [mosaics.NOTE.format(pattern)]


def _with_companions(
    series: Series,
    images: dict[int, fits.ImageHDU],
    roles: dict[int, Role],
    scratch: Scratch | None,
) -> tuple[Series, list[str]]:
    """Take the mask from all of these planes, and the precision from the first that has noise."""
    shape, notes, has_noise = series.pixels.shape, [], False
    mask: Pixels | None = None
    for index, role in roles.items():
        if role is Role.OTHER:
            continue
        unit, sample, bad = images[index], _sample(images[index]), 0
        usable = sample[np.isfinite(sample) & (sample > 0)]
        if role.is_noise and (has_noise or not usable.size):  # Pipelines leave some planes empty.
            continue
        has_noise |= role.is_noise
        is_first = mask is None
        mask = storage.blank(shape, bool, scratch, always=True) if mask is None else mask
        precision = None
        if role.is_noise and np.ptp(usable) > 0:
            precision = storage.blank(shape, np.float32, scratch, always=True)
            series = dataclasses.replace(series, precision=precision)
            notes.append(f"{_name(images, index)} gives each pixel's variance")
        for band in _bands(shape):
            values = _values(unit, band)
            valid = ancillary.valid_in(values, role, unit.header, sample)
            bad += valid.size - int(np.count_nonzero(valid))
            mapped(mask, "r+")[band] = valid if is_first else valid & mapped(mask)[band]
            if precision is not None:
                mapped(precision, "r+")[band] = ancillary.precision_in(values, role, sample)
        if bad:
            series = dataclasses.replace(series, mask=mask)
            notes.append(
                f"{_name(images, index)} marks {bad:,} bad pixels, which are left as they are"
            )
    return series, notes
