"""The full job, in a thread that can be cancelled."""

import threading
from collections.abc import Sequence
from pathlib import Path

from tvrestore.cli.messages import printable
from tvrestore.cli.reporter import Reporter
from tvrestore.jobs.outcome import cause_of
from tvrestore.runtime.threads import Cancelled, cancellable, checkpoint
from tvrestore.view.choices import Opened
from tvrestore.view.subjects import Writer
from tvrestore.view.wording import for_page


class Saving:
    """`state` goes from running to done, failed or cancelled.

    `settings` are the page's own, which it compares with its present ones before it says "Saved".
    """

    def __init__(
        self, write: Writer, psf: str, files: Sequence[Opened], output: Path, settings: object
    ) -> None:
        self.state, self.share, self.lines = "running", 0.0, list[str]()
        self._files, self._output, self._settings = [*files, Opened(output)], output, settings
        reporter, self._stop = Reporter(psf, False, False, self.lines.append), threading.Event()
        self._thread = threading.Thread(target=self._run, args=(write, reporter), daemon=True)
        self._thread.start()

    def _run(self, write: Writer, reporter: Reporter) -> None:
        try:
            with cancellable(self._stop):
                self.state = "done" if write(reporter, self._advance) else "failed"
        except Cancelled:
            self.state = "cancelled"
        except Exception as error:
            self.lines.append(cause_of(error))
            self.state = "failed"

    def _advance(self, share: float) -> None:
        checkpoint()
        self.share += share

    def cancel(self) -> None:
        """Returns once whatever it had begun to write is gone."""
        self._stop.set()
        self._thread.join()

    def described(self) -> dict[str, object]:
        return {
            "state": self.state,
            "share": self.share,
            "output": printable(self._output),
            "settings": self._settings,
            "lines": [for_page(line, self._files) for line in self.lines],
        }
