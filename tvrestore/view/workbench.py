"""What is open, and all that the page can ask about it. It knows nothing of HTTP.

Each request brings the whole of its tab's state. What is kept here only saves work.
"""

import dataclasses
import filecmp
import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path

import numpy as np

from tvrestore.blind import BlurEstimate
from tvrestore.cli import flags
from tvrestore.cli.messages import printable
from tvrestore.files import writing
from tvrestore.files.storage import Scratch
from tvrestore.jobs import devices, recipes, worklist
from tvrestore.jobs.planes import Planes
from tvrestore.jobs.tasks import Job
from tvrestore.limits import SMALLEST_ESTIMATED
from tvrestore.restore.blurs.estimated import Estimator
from tvrestore.restore.settings import Settings
from tvrestore.view import display, levels
from tvrestore.view.choices import Choices, Opened, Sent, quoted
from tvrestore.view.display import Box, Display, Levels
from tvrestore.view.previews import Previews
from tvrestore.view.saving import Saving
from tvrestore.view.subjects import OneFile, Shots, Subject
from tvrestore.view.turns import Turns
from tvrestore.view.wording import for_page

_PLANE_SIDE, _VOLUME_SIDE = 1024, 256  # of what the page has restored at a time
_LARGEST_PART = 4096**2
_KEPT_CHOICES, _MOST_STRENGTH = 8, 8


class Workbench:
    def __init__(
        self,
        sources: Sequence[Opened],
        axes: str | None,
        device: str,
        psf_files: Mapping[str, Opened],
        scratch: Scratch,
    ) -> None:
        devices.pick_device(device)
        self._sources, self._axes, self._device, self._psf_files = sources, axes, device, psf_files
        self._subject: Subject = (
            OneFile(sources[0], scratch) if len(sources) == 1 else Shots(sources, scratch)
        )
        self._planes = [Planes.of(series, 2, axes) for series in self._subject.document.series]
        self.savings: dict[str, Saving] = {}  # by tab
        self._estimates: dict[Hashable, BlurEstimate] = {}
        self._previews: dict[Hashable, Previews] = {}
        self._turns = Turns()

    def described(self) -> dict[str, object]:
        first, others = self._sources[0], len(self._sources) - 1
        return {
            "name": printable(first.path.name) + f" and {others} more" * bool(others),
            "isCopy": first.is_copy,
            "isBurst": bool(others),
            "series": list(map(display.described, self._planes)),
            "output": self._subject.output_name,
            "smallestBox": SMALLEST_ESTIMATED,
        }

    @property
    def is_saving(self) -> bool:
        return any(saving.state == "running" for saving in self.savings.values())

    def close(self) -> None:
        self._turns.stop_all()
        for saving in self.savings.values():
            saving.cancel()

    def look(self, sent: Sent) -> dict[str, object]:
        """The size and the levels of the plane that is shown, before anything is restored."""
        shown = self._display(sent)
        return {"size": shown.shape[::-1], "levels": vars(levels.automatic(shown))}

    def before(self, sent: Sent) -> bytes:
        shown = self._display(sent)
        values = shown.values(shown.original, _box(sent, shown))
        return shown.drawn(values, Levels.of(sent.get("levels", {})), _factor(sent))

    def plan(self, sent: Sent) -> dict[str, object]:
        shown, choices = self._display(sent), Choices.of(sent, self._psf_files)
        with self._turns.take(_tab(sent), choices):
            previews = self._previews_for(sent, choices)
            finding, weight = previews.finding(shown), self._weight(sent, previews)
            side = _VOLUME_SIDE if finding.is_volume else _PLANE_SIDE
            restored = functools.partial(previews.restored, shown, weight)
            own_levels = levels.automatic(shown, restored, side)
        try:
            command, fault = self._command(sent, choices, weight), None
        except ValueError as error:  # A name that cannot be saved to does not stop the preview.
            command, fault = "", self._worded(str(error))
        notes = [*self._subject.document.notes, *flags.load_psf(choices.psf_to_load)[1]]
        return {
            "verdict": self._worded(finding.verdict),
            "kernel": display.thumbnail(finding.kernel, display.is_flipped(shown.planes)),
            "notes": list(map(self._worded, dict.fromkeys([*notes, *finding.notes]))),
            "spec": finding.spec,
            "guesses": [{"psf": psf, "name": name} for psf, name in finding.guesses],
            "hasCurve": finding.has_curve,
            "isRestored": bool(weight or finding.weight),
            "weight": weight or finding.weight,
            "side": side,
            "levels": vars(own_levels),
            "command": command,
            "fault": fault,
        }

    def after(self, sent: Sent) -> bytes:
        shown, choices = self._display(sent), Choices.of(sent, self._psf_files)
        box, own_levels = _box(sent, shown), Levels.of(sent.get("levels", {}))
        with self._turns.take(_tab(sent)):
            previews = self._previews_for(sent, choices)
            restored = functools.partial(previews.restored, shown, self._weight(sent, previews))
            after = shown.values(restored, box)
        before = shown.values(shown.original, box)
        # A file that is left alone is copied, and so loses nothing to JPEG.
        is_copied = self._subject.document.format == "JPEG" and np.array_equal(before, after)
        is_lossy = self._format(self._name(sent)) == "JPEG" and not is_copied
        tinted = display.left_alone(before, after) if sent.get("marksUnchanged") else None
        return shown.drawn(after, own_levels, _factor(sent), is_lossy, tinted)

    def save(self, sent: Sent) -> Saving:
        """Raises FileExistsError, with a question, unless `replacing` was agreed to."""
        choices, tab = Choices.of(sent, self._psf_files), _tab(sent)
        output = self._output(sent, choices)
        with self._turns.take(tab, choices):
            if tab in self.savings and self.savings[tab].state == "running":
                return self.savings[tab]
            is_agreed = sent.get("replacing") is True
            self._check_may_replace(output, is_agreed)
            job = self._job(choices, self._weight(sent, self._previews_for(sent, choices)))
            first, psf = str(self._sources[0].path), Path(choices.psf_to_load)
            work = worklist.list_work([first], str(output), psf=psf, overwrite=is_agreed)
            for _, cause in work.refused:
                raise ValueError(cause)
            write = self._subject.writer(job, choices, work, is_agreed)
            saving = Saving(write, choices.psf_to_type, self._sources, output, sent.get("settings"))
            self.savings[tab] = saving
        return saving

    def _worded(self, message: str) -> str:
        return for_page(message, [*self._sources, *self._psf_files.values()])

    def _display(self, sent: Sent) -> Display:
        """The voxel size that was typed gives an XZ section its shape."""
        sizes = Choices.of({"spacing": sent.get("spacing")}, {}).options.spacing or ()
        given = dict(zip("XYZ", reversed(sizes), strict=False))
        every = [
            dataclasses.replace(one, series=dataclasses.replace(one.series, spacing=given))
            for one in self._planes
        ]
        return Display.of(sent, every if given else self._planes)

    def _job(self, choices: Choices, weight: float | None) -> Job:
        psf = flags.load_psf(choices.psf_to_load)[0]
        settings = Settings.of(psf, weight or "auto", choices.options)
        if isinstance(settings.source, Estimator):
            remembering = dataclasses.replace(settings.source, memory=self._estimates)
            settings = dataclasses.replace(settings, source=remembering)
        recorded = recipes.flags_of(
            choices.psf_to_type, settings.weight, settings.options, self._axes, None, False
        )
        is_recorded = self._subject.verb == "deblur"
        return Job(settings, self._device, self._axes, flags=recorded if is_recorded else None)

    def _previews_for(self, sent: Sent, choices: Choices) -> Previews:
        # Three planes that are saved as one colour picture are restored as one.
        document = self._subject.document
        document = writing.three_planes_as_colour(document, self._format(self._name(sent)))
        known = self._previews.pop(key := (choices, document is self._subject.document), None)
        job = self._job(choices, None)
        self._previews[key] = known or self._subject.previews(document, job, choices)
        for old in list(self._previews)[:-_KEPT_CHOICES]:
            del self._previews[old]
        return self._previews[key]

    def _weight(self, sent: Sent, previews: Previews) -> float | None:
        """None for the automatic one. Each step of strength halves that.

        The command takes one weight for all planes. So it is worked out on the plane that was shown
        when the strength was set, and does not change as others are looked at.
        """
        strength = float(sent.get("strength") or 0)
        if not abs(strength) <= _MOST_STRENGTH:
            raise ValueError(f"Strength must be within {_MOST_STRENGTH} of 0; got {strength:g}")
        if not strength:
            return None
        automatic = previews.finding(Display.of(sent.get("strengthAt") or {}, self._planes)).weight
        return float(f"{automatic * 2**-strength:.3g}") or None

    def _name(self, sent: Sent) -> str:
        return str(sent.get("output") or self._subject.output_name)

    def _format(self, name: str) -> str:
        item = worklist.Item(self._sources[0].path, Path(name))
        return item.output_format(self._subject.document.format)

    def _output(self, sent: Sent, choices: Choices) -> Path:
        name, source = self._name(sent), self._sources[0]
        if Path(name).name != name or not Path(name).suffix or "\0" in name:
            raise ValueError(f"save as {name!r}: give a file name with an extension, and no folder")
        if Path(name).suffix.lower() != source.path.suffix.lower():
            worklist.check_output_name(Path(name))
        document = writing.three_planes_as_colour(self._subject.document, self._format(name))
        writing.check_fits(document, self._format(name), choices.dtype)
        return source.known_as.absolute().with_name(name)

    def _command(self, sent: Sent, choices: Choices, weight: float | None) -> str:
        inputs = [source.argument for source in self._sources]
        words = choices.words(weight=weight, axes=self._axes, device=self._device)
        output = str(self._output(sent, choices))
        return quoted(["tvrestore", self._subject.verb, *inputs, "-o", output, *words])

    def _check_may_replace(self, output: Path, is_agreed: bool) -> None:
        if not output.exists():
            return
        if any(output.samefile(source.path) for source in self._sources):
            raise ValueError(f"{output} is the file that is open; choose another name")
        if is_agreed:
            return
        if any(filecmp.cmp(output, source.path, shallow=False) for source in self._sources):
            raise FileExistsError(f"{output} is your original. If you replace it, it is lost.")
        raise FileExistsError(f"{output} exists. Choose another name, or replace it.")


def _tab(sent: Sent) -> str:
    return str(sent.get("tab"))


def _box(sent: Sent, shown: Display) -> Box:
    box = shown.box(*map(int, sent["box"]))
    if math.prod(span.stop - span.start for span in box) > _LARGEST_PART:
        raise ValueError(f"a part is limited to {_LARGEST_PART:,} pixels")
    return box


def _factor(sent: Sent) -> int:
    if (factor := int(sent.get("factor", 1))) not in [2**level for level in range(12)]:
        raise ValueError(f"factor must be a power of two, up to 2048; got {factor}")
    return factor
