"""NumPy's .npy, by its header alone: nothing is ever unpickled."""

from pathlib import Path

import numpy as np
from numpy.lib import format as npy_format

from tvrestore.files.document import Admission, Document, Series, gather_bits, spread_bits
from tvrestore.files.storage import DiskArray, Pixels, Scratch, in_runs, mapped


def array_in(path: Path) -> DiskArray:
    """The array as the header describes it; the file may be shorter than that."""
    with path.open("rb") as file:
        old = npy_format.read_magic(file) == (1, 0)
        header = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
        shape, fortran, dtype = header(file)
        if dtype.hasobject:
            raise ValueError("the .npy file holds pickled objects, which are never loaded")
        return DiskArray(path.absolute(), shape, dtype, file.tell(), "F" if fortran else "C")


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    array = array_in(path)
    if len(array.shape) < 2:
        raise ValueError(f"an image needs two axes or more; the array has shape {array.shape}")
    axes = _axes(array.shape)
    Admission().check(array.shape, axes, array.dtype, in_memory=False)
    if path.stat().st_size < array.offset + array.nbytes:
        raise ValueError("the .npy file is truncated")
    admission.check(array.shape, axes, array.dtype, in_memory=array.dtype.kind == "b")
    pixels: Pixels = spread_bits(mapped(array), 1) if array.dtype.kind == "b" else array
    samples = array.shape[-1] if "S" in axes else 1
    series = Series(
        pixels,
        axes,
        {1: "grey", 3: "rgb", 4: "rgb"}.get(samples, "other"),
        alpha=3 if samples == 4 and array.dtype == np.uint8 else None,
        bits=1 if array.dtype.kind == "b" else None,
        axes_from="array",
    )
    return Document(name, (series,))


def _axes(shape: tuple[int, ...]) -> str:
    """A last axis of four or fewer is taken for colour."""
    tail = "YXS" if len(shape) > 2 and shape[-1] <= 4 else "YX"
    return tail.rjust(len(shape), "Q")


def write(document: Document, path: Path) -> list[str]:
    (series,) = document.series
    pixels = series.pixels
    if series.bits == 1:
        pixels = gather_bits(mapped(pixels), 1).astype(bool)
    header = {
        "descr": npy_format.dtype_to_descr(pixels.dtype),
        "fortran_order": False,
        "shape": pixels.shape,
    }
    with path.open("wb") as file:
        npy_format.write_array_header_1_0(file, header)
        file.writelines(run.tobytes() for run in in_runs(pixels))
    return [f"the names of the axes, {series.axes}"] if set(series.axes) & set("ZCT") else []
