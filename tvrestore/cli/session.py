"""See a job through: each finished file gets its log rows, its sidecars, and last its name."""

import contextlib
from dataclasses import dataclass

from tvrestore.cli.audience import Audience
from tvrestore.cli.csv_log import CsvLog
from tvrestore.cli.messages import progress_bar
from tvrestore.files import storage
from tvrestore.jobs.outcome import Outcome, cause_of
from tvrestore.jobs.planning import Plan
from tvrestore.jobs.pools import Pool
from tvrestore.jobs.running import run_job
from tvrestore.jobs.work import Settings, used_psf


@dataclass
class Session:
    settings: Settings
    audience: Audience
    log: CsvLog | None
    overwrite: bool
    resume: bool

    def run(self, plan: Plan, pool: Pool) -> int:
        """Returns the number of files that failed."""
        outputs = [path for item in plan.items for path in (item.output, *item.sidecars.values())]
        storage.remove_partials(outputs)
        failures = 0
        with contextlib.ExitStack() as stack:
            stack.callback(storage.remove_partials, outputs)
            advance = stack.enter_context(progress_bar(len(plan.items), self.audience.quiet))
            for outcome in run_job(plan.items, self.settings, pool, advance):
                try:
                    error = outcome.error or self._publish(outcome)
                except (OSError, ValueError) as problem:
                    error = cause_of(problem)
                if error:
                    failures += 1
                    self.audience.failed(outcome.item.source, error)
                else:
                    self.audience.done(outcome)
        return failures

    def _publish(self, outcome: Outcome) -> str | None:
        item, first = outcome.item, outcome.reports[0]
        if outcome.partial is None or not outcome.partial.exists():
            return "the worker's output is not here; workers must share this file system"
        if path := item.sidecars.get("psf"):
            from tvrestore.files.psfs import write_psf

            psf = used_psf(self.settings.restorer, outcome.reports)
            with storage.atomically(path, self.overwrite or self.resume) as partial:
                outcome.notes += write_psf(psf, path.suffix, partial)
        if (path := item.sidecars.get("plot")) and outcome.preview:
            from tvrestore.cli.plot import draw_sheet

            kernel = used_psf(self.settings.restorer, [first]).kernel
            title = f"{item.source.name}: {self.audience.blur_of(first)}, weight {first.weight:g}"
            with storage.atomically(path, self.overwrite or self.resume) as partial:
                draw_sheet(title, *outcome.preview, kernel, first.history, partial, path.suffix)
        if self.log:
            self.log.add(outcome)
        storage.publish(outcome.partial, item.output, self.overwrite)
        return None
