"""The history of a whole job, as one CSV file that grows as files finish."""

import csv
import io
import os
from collections.abc import Iterable
from pathlib import Path

from tvrestore.cli.messages import printable
from tvrestore.files.publishing import atomically
from tvrestore.jobs.outcome import Outcome, cause_of
from tvrestore.jobs.worklist import Worklist, obstacle_to

_LEADING = ("file", "plane", "iteration")
_CURVES = ("objective", "feasibility", "kkt", "step", "psnr")


class CsvLog:
    """Rows are added before their image is published, so a resumed job's log misses none."""

    def __init__(self, path: Path, work: Worklist, overwrite: bool, resume: bool) -> None:
        if problem := obstacle_to(path, overwrite or resume):
            raise FileExistsError(problem)
        self.path, self.may_replace = path, overwrite or resume
        scored = any(item.reference for item in work.items)
        self.columns = [*_LEADING, *(_CURVES if scored else _CURVES[:-1])]
        self.pending: list[dict[str, object]] | None = []  # None once the file is ours
        if resume and path.exists():
            self._take_over({_cell(item.source) for item in work.items})

    def _take_over(self, to_do: set[str]) -> None:
        text = self.path.read_text(encoding="utf-8", errors="replace")
        reader = csv.DictReader(
            io.StringIO(text[: text.rfind("\n") + 1])
        )  # A kill may tear a line.
        if tuple(reader.fieldnames or ())[:3] != _LEADING:
            raise FileExistsError(f"{self.path} exists and is not a tvrestore log; choose another")
        self.columns = list(dict.fromkeys([*(reader.fieldnames or ()), *self.columns]))
        self.pending = [dict(row) for row in reader if row["file"] not in to_do]

    def add(self, outcome: Outcome) -> None:
        rows = (
            {
                "file": _cell(outcome.item.source),
                "plane": plane,
                "iteration": k + bool(report.iterations),
            }
            | {name: f"{curve[k]:.8g}" for name, curve in report.history.items()}
            for plane, report in enumerate(outcome.reports)
            for k in range(len(report.history["objective"]))
        )
        if self.pending is None:
            self._append(self.path, rows)
            return
        with atomically(self.path, self.may_replace) as partial:
            self._append(partial, [{name: name for name in self.columns}, *self.pending, *rows])
        self.pending = None

    def _append(self, path: Path, rows: Iterable[dict[str, object]]) -> None:
        """All of the rows or, if the disk fills up, none."""
        text, length = io.StringIO(), path.stat().st_size if path.exists() else 0
        csv.DictWriter(text, self.columns, extrasaction="ignore").writerows(rows)
        try:
            with path.open("ab") as file:
                file.write(text.getvalue().encode())
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            os.truncate(path, length)
            raise ValueError(f"cannot write {self.path}: {cause_of(error)}") from error


def _cell(path: Path) -> str:
    """A spreadsheet would run a name that starts like a formula. An apostrophe keeps it text."""
    name = printable(path)
    return f"'{name}" if name.lstrip()[:1] in tuple("=+-@") else name
