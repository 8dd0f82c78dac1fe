"""Arrays that stay on disk."""

import contextlib
import gc
import math
import os
import secrets
import traceback
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from tvrestore.files.publishing import partial_path

LARGE_BYTES = 32 * 2**20  # from here on, an array is worth keeping on disk


@dataclass(frozen=True)
class DiskArray:
    """Raw pixels in a file. It pickles as a path, and each use maps the file afresh.

    A mapping that stayed open would keep every page it had touched in the process's memory.
    """

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int = 0
    order: Literal["C", "F"] = "C"

    @classmethod
    def create(cls, path: Path, shape: tuple[int, ...], dtype: DTypeLike) -> "DiskArray":
        # Claim the space now: a full disk under a mapping is a crash, not an exception.
        size = math.prod(shape) * np.dtype(dtype).itemsize
        with path.open("wb") as file:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            else:
                for start in range(0, size, LARGE_BYTES):
                    file.write(bytes(min(LARGE_BYTES, size - start)))
        return cls(path, tuple(shape), np.dtype(dtype))

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def reshape(self, shape: tuple[int, ...]) -> "DiskArray":
        return DiskArray(self.path, tuple(shape), self.dtype, self.offset, self.order)


Pixels: TypeAlias = np.ndarray | DiskArray


def mapped(pixels: Pixels, mode: Literal["r", "r+"] = "r") -> np.ndarray:
    """An array to slice, and to let go of soon."""
    if isinstance(pixels, np.ndarray):
        return pixels
    return np.memmap(pixels.path, pixels.dtype, mode, pixels.offset, pixels.shape, pixels.order)


def blank(
    shape: Sequence[int], dtype: DTypeLike, scratch: "Scratch | None", always: bool = False
) -> Pixels:
    """An array to fill: on disk if there is `scratch` and it is large, or `always`."""
    if scratch is not None and (
        always or math.prod(shape) * np.dtype(dtype).itemsize > LARGE_BYTES
    ):
        return scratch.array(tuple(shape), dtype)
    return np.empty(shape, dtype)


def fill(pixels: Pixels, value: float) -> None:
    """Set every value, a bounded run at a time."""
    for start in range(0, math.prod(pixels.shape), LARGE_BYTES):
        mapped(pixels, "r+").reshape(-1)[start : start + LARGE_BYTES] = value


def in_runs(pixels: Pixels) -> Iterator[np.ndarray]:
    """The values in C order, a bounded run at a time."""
    step = LARGE_BYTES // pixels.dtype.itemsize
    for start in range(0, math.prod(pixels.shape), step):
        array = mapped(pixels)
        flat = array.reshape(-1) if array.flags.c_contiguous else array.flat
        yield np.asarray(flat[start : start + step])


class Scratch:
    """Makes temporary arrays beside an output, and deletes them at the end of a `with` block.

    They share the start of their names, so those that a helper process made are deleted too.
    """

    def __init__(self, beside: Path) -> None:
        self._stem = partial_path(beside)

    def array(self, shape: tuple[int, ...], dtype: DTypeLike) -> DiskArray:
        self._stem.parent.mkdir(parents=True, exist_ok=True)
        path = self._stem.with_stem(f"{self._stem.stem}-{secrets.token_hex(4)}")
        return DiskArray.create(path, shape, dtype)

    def holding(self, pixels: Pixels) -> DiskArray:
        """The same pixels, where another process can read them."""
        if isinstance(pixels, DiskArray):
            return pixels
        array = self.array(pixels.shape, pixels.dtype)
        with array.path.open("r+b") as file:
            file.writelines(run.tobytes() for run in in_runs(pixels))
        return array

    def __enter__(self) -> "Scratch":
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        # Windows cannot delete a file that is mapped. A mapping lives as long as any view of it,
        # and those linger in the frames of a traceback and in reference cycles.
        while error is not None:
            traceback.clear_frames(error.__traceback__)
            error = error.__context__
        if os.name == "nt":
            gc.collect()
        for path in self._stem.parent.glob(f"{self._stem.stem}-*"):
            with contextlib.suppress(FileNotFoundError, PermissionError):  # The next run clears it.
                path.unlink()
