"""Runs a job. Each finished file gets its log rows and its sidecars, and last its final name."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from tvrestore.cli.csv_log import CsvLog
from tvrestore.cli.messages import progress_bar
from tvrestore.cli.reporter import Reporter
from tvrestore.files import publishing
from tvrestore.jobs.outcome import Outcome, cause_of
from tvrestore.jobs.pools import Pool
from tvrestore.jobs.records import Records
from tvrestore.jobs.running import Progress, run_job
from tvrestore.jobs.tasks import Job
from tvrestore.jobs.worklist import Item, Worklist


@dataclass
class Session:
    job: Job
    reporter: Reporter
    log: CsvLog | None
    records: Records
    overwrite: bool
    resume: bool

    @classmethod
    def for_fusing(
        cls, job: Job, reporter: Reporter, log: CsvLog | None, overwrite: bool
    ) -> "Session":
        return cls(job, reporter, log, Records({"fused": True}, {}), overwrite, False)

    def fuse(
        self,
        frames: Sequence[Path],
        item: Item,
        base: int | None,
        keep: int,
        advance: Progress | None = None,
    ) -> None:
        """Make the item's output from several frames. Any failure is raised."""
        from tvrestore.jobs import bursts

        with publishing.claimed(item.output):
            with contextlib.ExitStack() as stack:
                advance = advance or stack.enter_context(progress_bar(1, self.reporter.quiet))
                outcome = bursts.fuse_files(frames, item, self.job, base, keep, advance)
            try:
                self.publish(outcome)
            finally:
                if outcome.partial:
                    publishing.remove(outcome.partial)
        self.reporter.done(outcome)

    def run(self, work: Worklist, pool: Pool, advance: Progress | None = None) -> int:
        """Returns the number of files that failed. Without `advance`, it shows its own progress."""
        for item in work.items:
            self.records.begin(item.source)
        failures = 0
        with contextlib.ExitStack() as stack:
            stack.callback(publishing.clear_leftovers, [item.output for item in work.items])
            bar = progress_bar(len(work.items), self.reporter.quiet)
            advance = advance or stack.enter_context(bar)
            outcomes = run_job(work.items, self.job, pool, advance)
            for outcome in stack.enter_context(contextlib.closing(outcomes)):
                try:
                    error = outcome.error or self.publish(outcome)
                except (OSError, ValueError) as problem:
                    error = cause_of(problem)
                if error:
                    failures += 1
                    self.reporter.failed(outcome.item.source, error)
                else:
                    self.reporter.done(outcome)
        return failures

    def publish(self, outcome: Outcome) -> str | None:
        item, first = outcome.item, outcome.reports[0]
        if outcome.partial is None or not outcome.partial.exists():
            return "the worker's output is not here; workers must share this file system"
        if (path := item.sidecars.get("psf")) and outcome.psf:
            from tvrestore.files.psfs import write_psf

            with self._sidecar(path) as partial:
                outcome.notes += write_psf(outcome.psf, path.suffix, partial)
        if (path := item.sidecars.get("plot")) and outcome.preview and outcome.psf:
            from tvrestore.cli.plot import draw_sheet

            kernel = outcome.psf.kernel
            title = f"{item.source.name}: {self.reporter.blur_of(first)}, weight {first.weight:g}"
            with self._sidecar(path) as partial:
                draw_sheet(
                    title,
                    *outcome.preview,
                    kernel,
                    first.history,
                    partial,
                    path.suffix,
                    first.residual,
                )
        if self.log:
            self.log.add(outcome)
        self.records.add(item.source, outcome.partial, item.output)
        publishing.publish(outcome.partial, item.output, self.overwrite or item.is_redone)
        return None

    @contextlib.contextmanager
    def _sidecar(self, path: Path) -> Iterator[Path]:
        try:
            with publishing.atomically(path, self.overwrite or self.resume) as partial:
                yield partial
        except OSError as error:
            raise ValueError(f"cannot write {path}: {cause_of(error)}") from error
