"""Reports on each file: a line of text for people, or a JSON object for programs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tvrestore.cli.messages import print_json, say
from tvrestore.jobs.outcome import Outcome, Report, warning_of
from tvrestore.jobs.worklist import Worklist

_MOST_SENSORS = 4  # whose noise is told
ADVICE = (
    "try --region X,Y,W,H on a part with clear edges and one blur, "
    "or --psf shake or --psf defocus to use the best guess of that kind"
)


@dataclass(frozen=True)
class Reporter:
    psf: str  # as the user gave it
    json: bool
    quiet: bool
    say: Callable[[str], None] = say

    def tell(self, line: str) -> None:
        if not self.quiet:
            self.say(line)

    def announce(self, work: Worklist, notes: Sequence[str]) -> None:
        for note in notes:
            self.tell(f"{self.psf}: {note}")
        for note in work.notes:
            self.tell(note)
        for source, cause in work.refused:
            self.failed(source, cause)
        if work.finished:
            self.tell(f"skipped {len(work.finished)} finished files; {len(work.items)} to do")
        for item in work.finished if self.json else ():
            print_json({"input": str(item.source), "output": str(item.output), "status": "skipped"})

    def failed(self, source: Path, cause: str) -> None:
        self.say(f"tvrestore: error: {source}: {cause}")
        if self.json:
            print_json({"input": str(source), "status": "failed", "error": cause})

    def done(self, outcome: Outcome) -> None:
        item, reports = outcome.item, outcome.reports
        records = [self._record(report) for report in reports]
        notes = list(outcome.notes)
        sensors = list(dict.fromkeys(report.sensor for report in reports if report.sensor))
        notes += sensors[:_MOST_SENSORS]
        if len(sensors) > _MOST_SENSORS:
            notes.append(
                f"the output records the noise of the other {len(sensors) - _MOST_SENSORS}"
            )
        notes += dict.fromkeys(note for report in reports for note in _remarks(report))
        if any(report.stop_reason == "max_iter" for report in reports):
            notes.append("stopped at --max-iter before converging")
        if any(report.stop_reason == "diverged" for report in reports):
            notes.append("the solver diverged, so the result is not to be trusted")
        self.tell(f"{item.source} -> {item.output}: {_summary(records)}")
        for note in notes:
            self.tell(f"{item.source}: {note}")
        for warning in map(warning_of, outcome.damage):  # Even a quiet run says this.
            self.say(f"tvrestore: warning: {item.source}: {warning}")
            notes.append(warning)
        if self.json:
            names = {"input": str(item.source), "output": str(item.output), "status": "done"}
            planes = {"planes": records} if len(records) > 1 else {}
            print_json(names | records[0] | {"notes": notes} | planes | outcome.facts)

    def blur_of(self, report: Report) -> str:
        return report.blur or self.psf

    def _record(self, report: Report) -> dict[str, Any]:
        estimate = report.estimate
        record = {
            "psf": self.blur_of(report),
            "estimated": estimate is not None,
            "verdict": estimate.verdict if estimate else "given",
            "doubtful": bool(estimate and estimate.doubtful),
            "varying": report.varying,
            "gamma": report.gamma,
            "weight": report.weight,
            "iterations": report.iterations,
            "converged": report.converged,
            "stop_reason": report.stop_reason,
            "tiles": report.tiles,
            "clipped": round(report.tally.clipped),
            "defects": round(report.tally.defects),
            "restored_share": round(report.tally.restored_share, 4),
            "plan": report.plan | {"blur": self.blur_of(report)},
        }
        if report.resolution:
            record["resolution"] = report.resolution._asdict()
        if "psnr" in report.history:
            record["psnr"] = float(report.history["psnr"][-1])
        return record


def _remarks(report: Report) -> Iterator[str]:
    """What the user should know of what was estimated."""
    estimate = report.estimate
    if report.resolution:
        yield "{}: {:.2f} px before, {:.2f} px after".format(*report.resolution)
    if estimate is None:
        return
    if 0 < (share := report.tally.restored_share) < 0.995:
        yield f"restored {share:.0%} of the frame; the rest is sharp or does not fit this blur"
    if estimate.verdict in ("not_found", "rings"):
        yield ("" if report.weight else "the picture is left as it was; ") + (
            report.advice or ADVICE
        )
    elif estimate.rang:
        yield "a trial restoration rang, so an automatic weight restores more gently"
    elif estimate.doubtful and estimate.verdict == "found":
        yield "the blur estimate is doubtful, so an automatic weight restores gently"


def _summary(records: list[dict[str, Any]]) -> str:
    def span(key: str, form: str) -> str:
        low, high = (format(end(record[key] for record in records), form) for end in (min, max))
        return low if low == high else f"{low} to {high}"

    blurs = list(dict.fromkeys(record["psf"] for record in records))
    blur = "; ".join(blurs[:3]) + ("; and others" if len(blurs) > 3 else "")
    named = {"found": "estimated blur ", "given": "blur "}.get(records[0]["verdict"], "")
    parts = [f"{len(records)} planes"] * (len(records) > 1)
    parts += [
        named + blur,
        *[f"tone curve of gamma {span('gamma', 'g')}"] * any(r["gamma"] != 1 for r in records),
        f"weight {span('weight', 'g')}",
        f"{span('iterations', 'd')} iterations",
    ]
    if records[0]["tiles"] > 1:
        parts.append(f"{records[0]['tiles']} tiles")
    if "psnr" in records[0]:
        parts.append(f"PSNR {span('psnr', '.2f')} dB")
    return ", ".join(parts)
