"""PSF files: any image, .mat, or a table of text.

A PSF that tvrestore saved carries a stamp, `tvrestore-psf {"version": 2, ...}`, in a place that
other programs pass over. It holds the array's shape, and an estimate's error (under the key
`caution`) and camera, and the voxel size and wavelengths where they are known. It marks the values
as final, so that the file gives the very result that it came from.
"""

import json
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tvrestore import limits
from tvrestore.files import formats, npy, tables
from tvrestore.files.document import (
    Admission,
    Document,
    Metadata,
    Series,
    TooLargeForOneTask,
    upright,
)
from tvrestore.files.publishing import created
from tvrestore.files.storage import mapped
from tvrestore.files.writing import write_image
from tvrestore.psf.measured import tidied
from tvrestore.psf.optics import positive
from tvrestore.psf.stored import FIELD_AXES, Camera, StoredPsf

_STAMP = re.compile(rb"tvrestore-psf (\{[^{}]*\})")
_VERSION = 2  # which added fields and the camera. A PSF with neither is written as version 1
_STAMP_REACH = 2**20  # a stamp lies within this many bytes of a file's start or end
_LARGEST_TEXT = 2**28
_MAT_NAMES = ("psf", "kernel", "k", "h", "f")


def read_psf(path: str | os.PathLike[str]) -> StoredPsf:
    try:
        return _read(Path(path))
    except FileNotFoundError:
        raise FileNotFoundError(f"psf {os.fspath(path)}: no such file") from None
    except TooLargeForOneTask:
        problem = f"it is past the limit of {limits.MAX_PSF_SAMPLES:,} samples"
    except ValueError as error:
        problem = str(error)
    raise ValueError(f"psf {os.fspath(path)}: {problem}")


def _read(path: Path) -> StoredPsf:
    head, stamp = (
        (b"", None) if formats.is_store(path) else (formats.first_bytes(path), _stamp_in(path))
    )
    notes: list[str] = []
    voxel: tuple[float | None, ...] = ()
    if formats.format_of(path):
        document = formats.read_image(path, Admission(limits.MAX_PSF_SAMPLES))
        if document.damage:
            raise ValueError(f"the file is damaged: {document.damage[0]}")
        voxel = document.series[0].microns
        as_stored = document.format == "NumPy" or stamp is not None
        kernel = np.array(mapped(document.series[0].pixels)) if as_stored else _from_image(document)
    elif head.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        kernel, notes = _from_mat(path)
    elif not head or path.stat().st_size > _LARGEST_TEXT:
        raise ValueError(
            "the file is empty" if not head else "not an image, and too large for a table"
        )
    else:
        kernel = tables.parse_table(tables.decode(path.read_bytes()))
    rank = 2 + kernel.ndim % 2
    limits.check_psf_shape(kernel.shape, rank)
    kernel = kernel.astype(np.float64)
    if not np.isfinite(kernel).all():
        raise ValueError("it holds NaN or infinite values")
    if not kernel.any():
        raise ValueError("it is all zero")
    if stamp is not None and kernel.size == np.prod(stamp["shape"]):
        sizes, wavelengths = (_lengths(stamp, key) for key in ("voxel", "wavelengths"))
        kernel = kernel.reshape(stamp["shape"])
        return StoredPsf(kernel, stamp["caution"], (), _cameras(stamp), sizes, wavelengths)
    kernel, remarks = tidied(kernel, rank)
    return StoredPsf(kernel, None, (*notes, *remarks), voxel=voxel[-rank:])


def _lengths(stamp: dict, key: str) -> tuple[float | None, ...]:
    listed = stamp.get(key)
    return tuple(map(positive, listed)) if isinstance(listed, list) else ()


def _cameras(stamp: dict) -> list[Camera]:
    try:
        cameras = [(float(a), float(b), bool(glare)) for a, b, glare in stamp.get("camera", ())]
        if all(gamma == 1 or (1 < gamma < 10 and 0 < offset < 1) for gamma, offset, _ in cameras):
            return cameras
    except (TypeError, ValueError):
        pass
    raise ValueError(f"the camera in its stamp is damaged: {stamp['camera']!r:.60}")


def _stamp_in(path: Path) -> dict | None:
    with path.open("rb") as file:
        start = file.read(_STAMP_REACH)
        file.seek(max(file.seek(0, 2) - _STAMP_REACH, 0))
        found = _STAMP.search(start) or _STAMP.search(file.read())
    try:
        stamp = json.loads(found[1]) if found else {}
    except ValueError:
        return None  # A spreadsheet has requoted it. The numbers still stand.
    if stamp.get("version", 0) > _VERSION:
        raise ValueError("it was saved by a newer tvrestore")
    return stamp if {"shape", "caution"} <= stamp.keys() else None


def _from_image(document: Document) -> np.ndarray:
    if len(document.series) > 1:
        raise ValueError(f"it holds {len(document.series)} separate images, not one PSF")
    (series,) = document.series
    axes = series.axes
    pixels = upright(mapped(series.pixels), series.metadata.orientation, *map(axes.index, "YX"))
    if series.colour == "inverted" and pixels.dtype.kind == "u":
        pixels = np.iinfo(pixels.dtype).max - pixels
    if axes == "SYX" and series.axes_from == "tifffile":
        return np.array(pixels)  # tifffile labels any array of three or four planes as colour.
    if "S" in axes:
        pixels, axes = np.moveaxis(pixels, axes.index("S"), 0), "C" + axes.replace("S", "")
        if series.alpha is not None:
            pixels = np.delete(pixels, series.alpha, 0) * (
                1
                if series.premultiplied
                else pixels[series.alpha] / max(pixels[series.alpha].max(), 1)
            )
        if (pixels == pixels[0]).all():
            pixels, axes = pixels[0], axes[1:]
    kept = [i for i, axis in enumerate(axes) if pixels.shape[i] > 1 or axis in "YX"]
    pixels, axes = pixels.reshape([pixels.shape[i] for i in kept]), "".join(axes[i] for i in kept)
    if axes.count("C") == 1 and len(axes) <= 4:
        return np.array(np.moveaxis(pixels, axes.index("C"), 0)[None])
    if len(axes) > 3 and set(axes) != set("QYX"):
        raise ValueError(f"its axes are {axes}; a PSF has YX or ZYX, and perhaps a C")
    return np.array(pixels)


def _from_mat(path: Path) -> tuple[np.ndarray, list[str]]:
    from scipy import io

    try:
        listed = io.whosmat(path, appendmat=False)
    except NotImplementedError:
        raise ValueError("MATLAB's v7.3 format is not read; save it with '-v7'") from None
    except Exception as error:
        raise ValueError(f"the .mat file is truncated or damaged ({error})") from error
    numeric = re.compile("double|single|u?int|logical")
    shapes = {name: shape for name, shape, kind in listed if numeric.match(kind)}
    arrays = [name for name, shape in shapes.items() if np.prod(shape) > 1] or list(shapes)
    known = [name for wanted in _MAT_NAMES for name in arrays if name.lower() == wanted]
    if len(arrays) != 1 and not known:
        raise ValueError(f"it holds the arrays {arrays}; save the PSF alone, or name it psf")
    name = (known or arrays)[0]
    limits.check_psf_shape(shapes[name], len(shapes[name]))
    kernel = io.loadmat(path, appendmat=False, variable_names=[name])[name]
    if np.iscomplexobj(kernel):
        raise ValueError(f"{name} is complex")
    notes = [f"took the PSF from the variable {name}"] if len(arrays) > 1 else []
    return np.moveaxis(kernel, 2, 0) if kernel.ndim == 3 else kernel, notes  # MATLAB has Z last.


def write_psf(psf: StoredPsf, suffix: str, path: Path) -> list[str]:
    """Write in the format of `suffix`, or as TIFF. Returns what was lost, for the user."""
    kernel, suffix = psf.kernel.astype(np.float32), suffix.lower()
    facts = {"version": 1, "shape": kernel.shape, "caution": psf.errors}
    if kernel.ndim == FIELD_AXES or any(gamma != 1 or glare for gamma, _, glare in psf.cameras):
        facts |= {"version": _VERSION, "camera": psf.cameras}
    lengths = {"voxel": psf.voxel, "wavelengths": psf.wavelengths}
    facts |= {key: values for key, values in lengths.items() if any(values)}
    stamp = f"tvrestore-psf {json.dumps(facts, separators=(',', ':'))}"
    table = kernel.reshape(-1, kernel.shape[-1])  # The stamp's shape undoes this.
    if suffix in (".txt", ".csv"):
        with created(path) as file:
            np.savetxt(file, table, "%.17g", "," if suffix == ".csv" else " ", header=stamp)
    elif suffix == ".mat":
        from scipy.io import savemat

        ordered = np.moveaxis(kernel, 0, 2) if kernel.ndim == 3 else kernel
        with created(path) as file:
            savemat(file, {"psf": ordered, "stamp": stamp})
    elif suffix == ".npy":
        npy.write(Document("NumPy", (Series(kernel, "YX".rjust(kernel.ndim, "Q")),)), path)
        with path.open("ab") as end:
            end.write(stamp.encode())
    elif suffix == ".png":
        from tvrestore.files.png import PngRecord

        levels = (table.clip(0) / table.max() * 65535).round().astype(np.uint16)
        metadata = Metadata(record=PngRecord(((b"tEXt", b"Comment\0" + stamp.encode()),)))
        write_image(Document("PNG", (Series(levels, "YX", metadata=metadata),)), "PNG", path)
        return ["PNG rounds the PSF to 16 bits; a .tif or .npy keeps it exactly"]
    else:
        from tvrestore.files.tiff.record import TiffRecord

        metadata = Metadata(record=TiffRecord(description=stamp))
        series = Series(kernel, "YX".rjust(kernel.ndim, "Q"), metadata=metadata)
        if len(psf.voxel) == kernel.ndim and all(psf.voxel):
            _write_for_imagej(kernel, psf.voxel, stamp, path)
        else:
            write_image(Document("TIFF", (series,)), "TIFF", path)
    return []


def _write_for_imagej(
    kernel: np.ndarray, voxel: Sequence[float | None], stamp: str, path: Path
) -> None:
    """In the dialect from which other programs read the voxel size."""
    import tifffile

    *depth, height, width = (size or 1 for size in voxel)
    facts = {"axes": "ZYX"[-kernel.ndim :], "unit": "um", "stamp": stamp}
    with created(path) as file:
        tifffile.imwrite(
            file,
            kernel,
            imagej=True,
            resolution=(1 / width, 1 / height),
            metadata=facts | ({"spacing": depth[0]} if depth else {}),
        )
