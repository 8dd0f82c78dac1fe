"""Arrays that stay on disk, and files that appear whole or not at all."""

import contextlib
import gc
import hashlib
import math
import os
import secrets
import shutil
import traceback
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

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
    def create(cls, path: Path, shape: tuple[int, ...], dtype: Any) -> "DiskArray":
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
    shape: Sequence[int], dtype: Any, scratch: "Scratch | None", always: bool = False
) -> Pixels:
    """An array to fill: on disk if there is `scratch` and it is large, or `always`."""
    if scratch is not None and (
        always or math.prod(shape) * np.dtype(dtype).itemsize > LARGE_BYTES
    ):
        return scratch.array(tuple(shape), dtype)
    return np.empty(shape, dtype)


def in_runs(pixels: Pixels) -> Iterator[np.ndarray]:
    """The values in C order, a bounded run at a time."""
    step = LARGE_BYTES // pixels.dtype.itemsize
    for start in range(0, math.prod(pixels.shape), step):
        array = mapped(pixels)
        flat: Any = array.reshape(-1) if array.flags.c_contiguous else array.flat
        yield np.asarray(flat[start : start + step])


def partial_path(final: Path) -> Path:
    """A fresh hidden name beside `final`, on the same file system so that renaming is atomic."""
    return final.with_name(f"{_partial_prefix(final)}{secrets.token_hex(4)}.part")


def _partial_prefix(final: Path) -> str:
    return f".tvrestore-{hashlib.sha256(os.fsencode(final.name)).hexdigest()[:12]}-"


def remove_partials(finals: Iterable[Path]) -> None:
    """Delete what a killed process left behind on its way to these files."""
    by_folder = defaultdict(set)
    for final in finals:
        by_folder[final.parent].add(_partial_prefix(final))
    for folder, prefixes in by_folder.items():
        with contextlib.suppress(OSError):
            for path in folder.glob(".tvrestore-*.part"):
                if path.name[: path.name.rindex("-") + 1] in prefixes:
                    remove(path)


def remove(partial: Path) -> None:
    """A file, or the folder of a store."""
    if partial.is_dir() and not partial.is_symlink():
        shutil.rmtree(partial)
    else:
        partial.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Make sure that the bytes are on the disk before a name says so."""
    for part in filter(Path.is_file, path.rglob("*")) if path.is_dir() else [path]:
        with part.open("r+b") as file:
            os.fsync(file.fileno())


def publish(partial: Path, final: Path, overwrite: bool) -> None:
    """Give a finished file its name."""
    try:
        if not overwrite:
            # Linking fails if the name was taken meanwhile, where renaming would replace it.
            with contextlib.suppress(OSError):
                final.hardlink_to(partial)
                return
            if os.path.lexists(final):
                raise FileExistsError(f"{final} exists; pass --overwrite to replace it")
        elif final.is_dir():
            _swap_folders(partial, final)
            return
        elif final.exists():
            partial.chmod(final.stat().st_mode & 0o777)
        partial.replace(final)
    finally:
        remove(partial)


def _swap_folders(partial: Path, final: Path) -> None:
    """A folder cannot be replaced in one step. The old one keeps a name that no run clears away."""
    old = final.rename(final.with_name(f"{final.name}.replaced-{secrets.token_hex(4)}"))
    try:
        partial.rename(final)
    except BaseException:
        old.rename(final)
        raise
    remove(old)


@contextlib.contextmanager
def atomically(final: Path, overwrite: bool) -> Iterator[Path]:
    """A path to write to, which becomes `final` if the block succeeds."""
    final.parent.mkdir(parents=True, exist_ok=True)
    partial = partial_path(final)
    try:
        yield partial
        flush(partial)
        publish(partial, final, overwrite)
    finally:
        partial.unlink(missing_ok=True)


class Scratch:
    """Makes temporary arrays beside an output, and deletes them at the end of a `with` block."""

    def __init__(self, beside: Path) -> None:
        self.beside = beside
        self._paths: list[Path] = []

    def array(self, shape: tuple[int, ...], dtype: Any) -> DiskArray:
        self.beside.parent.mkdir(parents=True, exist_ok=True)
        self._paths.append(partial_path(self.beside))
        return DiskArray.create(self._paths[-1], shape, dtype)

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
        if self._paths and os.name == "nt":
            gc.collect()
        for path in self._paths:
            with contextlib.suppress(FileNotFoundError, PermissionError):  # The next run clears it.
                path.unlink()
