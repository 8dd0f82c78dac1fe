"""All the files that have been opened. Each has a key, and each tab knows the keys of its own."""

import contextlib
import secrets
import shutil
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple

from tvrestore.cli import flags
from tvrestore.cli.messages import printable
from tvrestore.files.formats import FORMATS
from tvrestore.files.storage import Scratch
from tvrestore.jobs.outcome import cause_of
from tvrestore.view.choices import FILE, Flags, Opened

if TYPE_CHECKING:
    from tvrestore.view.workbench import Workbench

_MOST_LOADED = 4  # Any other is read again when its tab next asks for it.


class _Entry(NamedTuple):
    sources: Sequence[Opened]
    axes: str | None


class OpenFiles(contextlib.ExitStack):
    """Leaving its block stops all work, and deletes the copies of dropped files."""

    def __init__(self, source: Path | None, given: Flags) -> None:
        super().__init__()
        folder = tempfile.TemporaryDirectory(prefix="tvrestore-", ignore_cleanup_errors=True)
        self._folder, self._given = Path(self.enter_context(folder)), given
        self._scratch = self.enter_context(Scratch(self._folder / "pixels"))
        self.files: dict[str, Opened] = {}
        self._entries: dict[str, _Entry] = {}
        self._benches: dict[str, Workbench] = {}
        self._opening = threading.Lock()
        self._first = source and self.open([self._add(Opened(source))], given.axes)
        self._psf = given.psf_file and self._add(Opened(given.psf_file))
        self.callback(self._close_all)

    def start(self) -> dict[str, object]:
        """What a new tab begins with."""
        given, psf = self._given, self._given.psf_file
        settings = {
            "psf": FILE if psf else given.psf.strip().lower(),
            "psfFile": self._psf,
            "psfName": printable(psf.name) if psf else "",
            "noise": "" if given.noise == "auto" else given.noise,
            "spacing": given.spacing or "",
        }
        suffixes = [suffix for kind in FORMATS.values() for suffix in kind.suffixes]
        return {"file": self._first, "settings": settings, "suffixes": suffixes}

    def _add(self, file: Opened) -> str:
        self.files[key := secrets.token_hex(8)] = file
        return key

    def copy(self, name: str, stream: IO[bytes]) -> str:
        """Keep a dropped file, and return its key."""
        if Path(name).name != name or name in ("", "..") or "\0" in name:
            raise ValueError(f"{name!r} is not a file's name")
        path = Path(tempfile.mkdtemp(dir=self._folder)) / name
        with path.open("wb") as file:
            shutil.copyfileobj(stream, file)
        return self._add(Opened(path, is_copy=True))

    def open(self, files: Sequence[str], axes: str | None = None) -> str:
        """The key of a workbench for one file, or for several shots. Nothing is read yet."""
        if not files or not set(files) <= set(self.files):
            raise ValueError("open the file again")
        entry = _Entry([self.files[key] for key in files], flags.axes(axes or None))
        self._entries[key := secrets.token_hex(8)] = entry
        return key

    def with_axes(self, key: str, axes: str) -> str:
        """The same files, with their axes named."""
        sources = self._entry(key).sources
        return self.open([key for key, file in self.files.items() if file in sources], axes)

    def _entry(self, key: str) -> _Entry:
        if key not in self._entries:
            raise ValueError("open the file again")
        return self._entries[key]

    def bench(self, key: str) -> "Workbench":
        with self._opening:
            known = self._benches.pop(key, None)
            self._benches[key] = known or self._loaded(self._entry(key))
            for old in list(self._benches)[:-_MOST_LOADED]:
                if not self._benches[old].is_saving:
                    self._benches.pop(old).close()
            return self._benches[key]

    def _loaded(self, entry: _Entry) -> "Workbench":
        from tvrestore.view.workbench import Workbench  # Torch takes seconds to import.

        try:
            return Workbench(*entry, self._given.device, self.files, self._scratch)
        except Exception as error:
            name = f"{entry.sources[0].known_as}: " * (len(entry.sources) == 1)
            raise ValueError(name + cause_of(error)) from error

    def load_first_soon(self) -> None:
        """In the background, so that the browser can start meanwhile."""

        def load() -> None:
            with contextlib.suppress(ValueError):  # The page's own request will be told.
                self.bench(self._first or "")

        threading.Thread(target=load, daemon=True).start()

    def _close_all(self) -> None:
        with self._opening:
            self._entries.clear()
            for bench in self._benches.values():
                bench.close()
