"""Output files that appear whole or not at all, and that one command writes at a time.

An output is written under a hidden name beside its own, synced, and then renamed. Its hidden files
belong to whoever holds its lock. The system frees the lock of a process that is killed, which is
how a later run knows that it may delete them.
"""

import contextlib
import hashlib
import io
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

_HIDDEN = re.compile(r"(\.tvrestore-[0-9a-f]{12}-)([0-9a-f-]+\.part|lock)")
_REPLACED = re.compile(r"(.+)\.replaced-[0-9a-f]{8}", re.DOTALL)


class _WithoutDescriptor(io.BufferedRandom):
    def fileno(self) -> int:
        raise io.UnsupportedOperation("fileno")


def created(path: Path) -> BinaryIO:
    """Open a new file on which every short write raises an error.

    Pillow and NumPy write straight to a file's descriptor if they can get it, and do not notice
    when the disk takes only part of the last block. So this file hides its descriptor.
    """
    return _WithoutDescriptor(io.FileIO(os.fspath(path), "w+"))


def partial_path(final: Path) -> Path:
    """A fresh hidden name beside `final`, on the same file system so that renaming is atomic."""
    final = _through_links(final)
    return final.with_name(f"{_prefix(final)}{secrets.token_hex(4)}.part")


def _through_links(path: Path) -> Path:
    return Path(os.path.realpath(path))


def _prefix(final: Path) -> str:
    return f".tvrestore-{hashlib.sha256(os.fsencode(final.name)).hexdigest()[:12]}-"


def remove(path: Path) -> None:
    """Delete a file, or the folder of a store, if it exists."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextlib.contextmanager
def claimed(final: Path) -> Iterator[None]:
    """Reserve an output for the block. Raises FileExistsError if another command has it."""
    target = _through_links(final)
    target.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(_locked(target.parent, _prefix(target)))
        except BlockingIOError:
            raise FileExistsError(f"another tvrestore command is writing {final}") from None
        except OSError:
            pass  # Some network file systems have no locks. `publish` still replaces nothing.
        yield


@contextlib.contextmanager
def _locked(folder: Path, prefix: str) -> Iterator[None]:
    """Raises BlockingIOError if the lock is held, and another OSError if there are no locks."""
    path = folder / f"{prefix}lock"
    if sys.platform == "win32":  # Windows deletes the file when its process ends.
        try:
            descriptor = os.open(path, os.O_CREAT | os.O_EXCL | os.O_TEMPORARY)
        except FileExistsError:
            raise BlockingIOError from None
        with os.fdopen(descriptor):
            yield
        return
    import fcntl

    while True:
        with path.open("ab") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if not isinstance(error, BlockingIOError):
                    path.unlink(missing_ok=True)
                raise
            if os.fstat(file.fileno()).st_nlink:  # Its last holder may have just deleted it.
                try:
                    yield
                finally:
                    path.unlink(missing_ok=True)
                return


def clear_leftovers(outputs: Iterable[Path]) -> None:
    """Tidy the folders of these outputs after runs that were killed. Live runs are left alone."""
    for folder in {_through_links(output).parent for output in outputs}:
        try:
            paths = list(folder.iterdir())
        except OSError:
            continue
        for path in paths:
            with contextlib.suppress(OSError):
                if hidden := _HIDDEN.fullmatch(path.name):
                    with _locked(folder, hidden[1]):
                        remove(path)
                elif (replaced := _REPLACED.fullmatch(path.name)) and path.is_dir():
                    _finish_swap(path, folder / replaced[1])


def _finish_swap(old: Path, final: Path) -> None:
    """The old store goes back if the new one never took its name."""
    with _locked(final.parent, _prefix(final)):
        if final.exists():
            _discard(old, final)
        else:
            old.rename(final)


def sync(path: Path) -> None:
    """Make sure that a file's bytes, or all of a store's, are on the disk."""
    for part in [*path.rglob("*"), path] if path.is_dir() else [path]:
        if part.is_dir():
            _sync_names(part)
        else:
            with part.open("r+b") as file:
                os.fsync(file.fileno())


def _sync_names(folder: Path) -> None:
    with contextlib.suppress(OSError):  # Not every system can sync a folder.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def publish(partial: Path, final: Path, overwrite: bool) -> None:
    """Give a synced file its name. If that name is a symbolic link, its target gets the file."""
    target = _through_links(final)
    try:
        if not overwrite:
            _take_free_name(partial, target, final)
        elif target.is_dir():
            _swap_folders(partial, target)
        else:
            if target.exists():
                partial.chmod(target.stat().st_mode & 0o777)
            partial.replace(target)
        _sync_names(target.parent)
    finally:
        remove(partial)


def _take_free_name(partial: Path, target: Path, final: Path) -> None:
    try:
        target.hardlink_to(partial)  # Linking fails if the name is taken, where renaming replaces.
    except OSError:
        if os.path.lexists(target):
            raise FileExistsError(f"{final} exists; pass --overwrite to replace it") from None
        partial.rename(target)


def _swap_folders(partial: Path, final: Path) -> None:
    """A folder cannot be replaced in one step, so the old one is set aside first."""
    old = final.rename(final.with_name(f"{final.name}.replaced-{secrets.token_hex(4)}"))
    try:
        partial.rename(final)
    except BaseException:
        old.rename(final)
        raise
    _discard(old, final)


def _discard(old: Path, final: Path) -> None:
    """It is renamed first, so that a half-deleted store is never put back."""
    remove(old.rename(partial_path(final)))


@contextlib.contextmanager
def atomically(final: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a path to write to, which becomes `final` if the block succeeds."""
    with claimed(final):
        partial = partial_path(final)
        try:
            yield partial
            sync(partial)
            publish(partial, final, overwrite)
        finally:
            remove(partial)
