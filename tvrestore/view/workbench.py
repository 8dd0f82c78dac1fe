"""The file that is open, and all that the page can ask about it. It knows nothing of HTTP."""

import contextlib
import dataclasses
import threading
from collections.abc import Hashable, Iterator
from pathlib import Path

from tvrestore.blind import BlurEstimate
from tvrestore.cli import flags
from tvrestore.cli.messages import printable
from tvrestore.files import formats
from tvrestore.files.document import Admission, Series
from tvrestore.files.storage import Scratch
from tvrestore.jobs import devices, recipes, worklist
from tvrestore.jobs.planes import Planes
from tvrestore.jobs.records import Records
from tvrestore.jobs.tasks import Job
from tvrestore.restore.blurs.estimated import Estimator
from tvrestore.restore.settings import Settings
from tvrestore.runtime.threads import cancellable
from tvrestore.view import display, verdicts
from tvrestore.view.choices import FILE, Choices, Flags, Opened, as_argument, quoted, weight_in
from tvrestore.view.display import Display, Sent
from tvrestore.view.previews import Previews
from tvrestore.view.saving import Saving

TILE, _LARGEST_PREVIEW = 512, 1400**2
_KEPT_CHOICES = 6


class Workbench:
    def __init__(self, source: Opened, given: Flags, scratch: Scratch) -> None:
        devices.pick_device(given.device)
        self.source, self.given = source, given
        self.document = formats.read_image(source.path, Admission(), scratch)
        self.planes = [_shown(series, given) for series in self.document.series]
        self.saving: Saving | None = None
        self._estimates: dict[Hashable, BlurEstimate] = {}
        self._previews: dict[Hashable, Previews] = {}
        self._busy, self._turn, self._stop = threading.Lock(), threading.Lock(), threading.Event()

    def described(self) -> dict[str, object]:
        return {
            "name": printable(self.source.path.name),
            "isCopy": self.source.is_copy,
            "series": list(map(display.described, self.planes)),
            "notes": list(self.document.notes),
            "output": worklist.output_name(self.source.path),
        }

    def close(self) -> None:
        with self._newest():
            if self.saving:
                self.saving.cancel()

    @contextlib.contextmanager
    def _newest(self) -> Iterator[None]:
        """One piece of work at a time. Each cancels the one before it."""
        with self._turn:
            self._stop.set()
            stop = self._stop = threading.Event()
        with self._busy, cancellable(stop):
            yield

    def display_range(self, sent: Sent) -> tuple[float, float]:
        return display.usual_range(Display.of(sent, self.planes))

    def tile(self, sent: Sent) -> tuple[bytes, str]:
        """Of the picture as it is, `factor` times smaller."""
        shown, factor = Display.of(sent, self.planes), _factor(sent)
        side, step = TILE * factor, max(factor // 4, 1)
        rows, columns = shown.box(int(sent["x"]) * side, int(sent["y"]) * side, side, side)
        box = slice(rows.start, rows.stop, step), slice(columns.start, columns.stop, step)
        return shown.drawn(shown.values(shown.original, box), factor // step)

    def _job(self, choices: Choices, psf_file: Opened | None, weight: float | None) -> Job:
        psf = flags.load_psf(_psf(choices, psf_file, shown=False))[0]
        settings = Settings.of(psf, weight or "auto", choices.options(self.given))
        if isinstance(settings.source, Estimator):
            remembering = dataclasses.replace(settings.source, memory=self._estimates)
            settings = dataclasses.replace(settings, source=remembering)
        name, axes = _psf(choices, psf_file, shown=True), self.given.axes
        recorded = recipes.flags_of(name, settings.weight, settings.options, axes, None, False)
        return Job(settings, self.given.device, axes, flags=recorded)

    def _previews_for(self, sent: Sent, psf_file: Opened | None) -> Previews:
        key = (choices := Choices.of(sent)), psf_file if choices.psf == FILE else None
        known = self._previews.pop(key, None)
        self._previews[key] = known or Previews(self.document, self._job(choices, psf_file, None))
        for old in list(self._previews)[:-_KEPT_CHOICES]:
            del self._previews[old]
        return self._previews[key]

    def plan(self, sent: Sent, psf_file: Opened | None) -> dict[str, object]:
        shown, psf = Display.of(sent, self.planes), _psf(Choices.of(sent), psf_file, shown=True)
        with self._newest():
            previews = self._previews_for(sent, psf_file)
            image = previews.image_at(shown, shown.position)
            plan = previews.plan(image)
        given = image.source.part(*image.part_of_psf).description or printable(Path(psf).name)
        notes = [*flags.load_psf(_psf(Choices.of(sent), psf_file, shown=False))[1], *previews.notes]
        return verdicts.described(plan, given) | {"notes": list(dict.fromkeys(notes))}

    def preview(self, sent: Sent, psf_file: Opened | None) -> tuple[bytes, str]:
        shown, weight, factor = Display.of(sent, self.planes), weight_in(sent), _factor(sent)
        box = shown.box(*map(int, sent["box"]))
        if (box[0].stop - box[0].start) * (box[1].stop - box[1].start) > _LARGEST_PREVIEW:
            raise ValueError(f"a preview is limited to {_LARGEST_PREVIEW:,} pixels at a time")
        with self._newest():
            previews = self._previews_for(sent, psf_file)
            values = shown.values(lambda *place: previews.restored(shown, weight, *place), box)
        output = Path(str(sent.get("output") or self.source.path))
        return shown.drawn(values, factor, as_jpeg=formats.format_named(output) == "JPEG")

    def _output(self, sent: Sent) -> Path:
        name = str(sent.get("output") or worklist.output_name(self.source.path))
        if Path(name).name != name or not Path(name).suffix or "\0" in name:
            raise ValueError(f"save as {name!r}: give a file name with an extension, and no folder")
        return self.source.known_as.absolute().with_name(name)

    def command(self, sent: Sent, psf_file: Opened | None) -> str:
        """The line that gives the same file."""
        choices, source = Choices.of(sent), as_argument(self.source.known_as)
        words = choices.words(self.given, _psf(choices, psf_file, shown=True), weight_in(sent))
        return quoted(["tvrestore", "deblur", source, "-o", str(self._output(sent)), *words])

    def save(self, sent: Sent, psf_file: Opened | None) -> Saving:
        """Raises FileExistsError for an output that is there, unless `overwrite` was sent."""
        choices, weight, output = Choices.of(sent), weight_in(sent), self._output(sent)
        psf, overwrite = _psf(choices, psf_file, shown=False), sent.get("overwrite") is True
        with self._newest():
            if self.saving and self.saving.state == "running":
                raise ValueError("a file is being saved; wait for it, or cancel it")
            if output.exists() and output.samefile(self.source.path):
                raise ValueError(f"{output} is the file that is open; choose another name")
            job = self._job(choices, psf_file, weight)
            work = worklist.list_work(
                [str(self.source.path)], str(output), psf=Path(psf), overwrite=overwrite
            )
            for _, cause in work.refused:
                raise (FileExistsError if "pass --overwrite" in cause else ValueError)(cause)
            records = Records.of(psf, weight or "auto", job.axes, job.settings.options)
            self.saving = Saving(work, job, _psf(choices, psf_file, shown=True), records, overwrite)
        return self.saving


def _shown(series: Series, given: Flags) -> Planes:
    spacing = dict(zip("XYZ", reversed(flags.spacing(given.spacing) or ()), strict=False))
    return Planes.of(dataclasses.replace(series, spacing=spacing or series.spacing), 2, given.axes)


def _psf(choices: Choices, file: Opened | None, shown: bool) -> str:
    """The value of `--psf`: as the user is to type it, or as this process can open it."""
    if choices.psf != FILE:
        return choices.psf
    if file is None:
        raise ValueError("choose a PSF file")
    return as_argument(file.known_as) if shown else str(file.path)


def _factor(sent: Sent) -> int:
    if (factor := int(sent.get("factor", 1))) not in [2**level for level in range(12)]:
        raise ValueError(f"factor must be a power of two, up to 2048; got {factor}")
    return factor
