"""The history of a whole job, as one CSV file that grows as files finish."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path

from tvrestore.cli.messages import printable
from tvrestore.files.storage import atomically
from tvrestore.jobs.outcome import Outcome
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
        with path.open("a", encoding="utf-8", newline="") as file:
            csv.DictWriter(file, self.columns, extrasaction="ignore").writerows(rows)


def _cell(path: Path) -> str:
    """A spreadsheet would run a name that starts like a formula. An apostrophe keeps it text."""
    name = printable(path)
    return f"'{name}" if name.lstrip()[:1] in tuple("=+-@") else name
