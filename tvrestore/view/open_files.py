"""Which files are open: the picture, on its workbench, and a PSF."""

import contextlib
import itertools
import shutil
import tempfile
import threading
from pathlib import Path
from typing import IO, TYPE_CHECKING

from tvrestore.cli import flags
from tvrestore.cli.messages import printable
from tvrestore.files.storage import Scratch
from tvrestore.jobs.outcome import cause_of
from tvrestore.view.choices import FILE, Flags, Opened

if TYPE_CHECKING:
    from tvrestore.view.workbench import Workbench


class OpenFiles(contextlib.ExitStack):
    """Leaving its block stops all work, and deletes the copies of dropped files."""

    def __init__(self, given: Flags) -> None:
        super().__init__()
        self.given, self.psf_file = given, Opened(given.psf_file) if given.psf_file else None
        self._folder = Path(
            self.enter_context(
                tempfile.TemporaryDirectory(prefix="tvrestore-", ignore_cleanup_errors=True)
            )
        )
        self._scratch = self.enter_context(Scratch(self._folder / "pixels"))
        self._bench: Workbench | None = None
        self._error: str | None = None
        self._opening, self._copies = threading.RLock(), itertools.count()
        self.callback(self._put_away)

    def _put_away(self) -> None:
        with self._opening:
            if self._bench:
                self._bench.close()

    @property
    def bench(self) -> "Workbench":
        if self._bench is None:
            raise ValueError("no file is open")
        return self._bench

    def open_soon(self, source: Path) -> None:
        """In the background, so that the browser can start meanwhile."""
        begun = threading.Event()

        def run() -> None:
            with self._opening:
                begun.set()
                try:
                    self.open(Opened(source))
                except ValueError as error:
                    self._error = str(error)

        threading.Thread(target=run, daemon=True).start()
        begun.wait()

    def open(self, source: Opened) -> None:
        """If it fails, the file that was open stays open."""
        with self._opening:
            if self._bench and self._bench.saving and self._bench.saving.state == "running":
                raise ValueError("a file is being saved; wait for it, or cancel it")
            from tvrestore.view.workbench import Workbench  # Torch takes seconds to import.

            try:
                bench = Workbench(source, self.given, self._scratch)
            except Exception as error:
                raise ValueError(f"{source.known_as}: {cause_of(error)}") from error
            self._put_away()
            self._bench, self._error = bench, None

    def open_psf(self, source: Opened) -> None:
        try:
            flags.load_psf(str(source.path))
        except (ValueError, OSError) as error:
            raise ValueError(cause_of(error).replace(str(source.path), source.path.name)) from error
        self.psf_file = source

    def copy(self, name: str, stream: IO[bytes]) -> Opened:
        if Path(name).name != name or name in ("", "..") or "\0" in name:
            raise ValueError(f"{name!r} is not a file's name")
        (folder := self._folder / str(next(self._copies))).mkdir()
        with (folder / name).open("wb") as file:
            shutil.copyfileobj(stream, file)
        return Opened(folder / name, is_copy=True)

    def described(self) -> dict[str, object]:
        """It waits for a file that is being opened."""
        with self._opening:
            return {
                "file": self._bench and self._bench.described(),
                "error": self._error and printable(self._error),
                "psf": FILE if self.given.psf_file else self.given.psf.strip().lower(),
                "psfFile": self.psf_file and printable(self.psf_file.path.name),
            }
