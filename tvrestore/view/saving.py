"""The full job, through the command's own session, in a thread that can be cancelled."""

import threading

from tvrestore.cli.messages import printable
from tvrestore.cli.reporter import Reporter
from tvrestore.cli.session import Session
from tvrestore.jobs.outcome import cause_of
from tvrestore.jobs.pools import ThisProcess
from tvrestore.jobs.records import Records
from tvrestore.jobs.tasks import Job
from tvrestore.jobs.worklist import Worklist
from tvrestore.runtime.threads import Cancelled, cancellable, checkpoint


class Saving:
    """`state` goes from running to done, failed or cancelled."""

    def __init__(
        self, work: Worklist, job: Job, psf: str, records: Records, overwrite: bool
    ) -> None:
        self.state, self.share, self.lines = "running", 0.0, list[str]()
        self._source, self.output = work.items[0].source, work.items[0].output
        session = Session(
            job, Reporter(psf, False, False, self.lines.append), None, records, overwrite, False
        )
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(session, work), daemon=True)
        self._thread.start()

    def _run(self, session: Session, work: Worklist) -> None:
        try:
            with cancellable(self._stop):
                failures = session.run(work, ThisProcess(), self._advance)
            self.state = "failed" if failures else "done"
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
        # A dropped file's own path is a temporary one, which means nothing to the user.
        lines = [
            printable(line.replace(str(self._source), self._source.name)) for line in self.lines
        ]
        return {
            "state": self.state,
            "share": self.share,
            "output": printable(self.output),
            "lines": lines,
        }
