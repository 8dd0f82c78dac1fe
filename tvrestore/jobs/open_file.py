"""One file on its way from input to output."""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tvrestore.files import formats, publishing, storage, writing
from tvrestore.files.document import Admission, Document, Series
from tvrestore.files.storage import Pixels, Scratch
from tvrestore.files.tiff.record import TiffRecord
from tvrestore.files.tiff.writing import as_ome
from tvrestore.jobs import recipes
from tvrestore.jobs.outcome import Outcome, Report, Resolved, cause_of
from tvrestore.jobs.planes import Planes
from tvrestore.jobs.tasks import Image, Job, images_of
from tvrestore.jobs.worklist import Item
from tvrestore.psf.stored import StoredPsf
from tvrestore.restore import assessing
from tvrestore.restore.blurs import saving
from tvrestore.restore.pieces import Piece
from tvrestore.restore.plan import Plan
from tvrestore.restore.tally import Tally
from tvrestore.restore.tiling import Region

_PREVIEW_SIDE, _PREVIEW_PLANES = 1200, 64
_LIGHT_KEPT = 0.01
_NOT_IN_OME = ("the ImageJ metadata", "the mask page", "the overviews")


@dataclass
class OpenFile:
    """`images` are restored in any order and `put` back; `finish` then writes the output."""

    item: Item
    job: Job
    document: Document
    images: list[Image]
    targets: list[Pixels]  # for each image, the array that its series is restored into
    reports: dict[int, Report]
    notes: list[str]  # on what was made of its metadata

    @classmethod
    def of(
        cls,
        item: Item,
        job: Job,
        admission: Admission,
        scratch: Scratch | None = None,
        shared: bool = False,
        document: Document | None = None,
    ) -> "OpenFile":
        """With `shared`, pixels are kept on disk, where workers can read them by path.

        A `document` stands in for the item's source.
        """

        def opened(path: Path, admission: Admission) -> Document:
            read = formats.read_image(path, admission, scratch)
            if not (shared and scratch):
                return read
            return replace(read, series=tuple(_on_disk(s, scratch) for s in read.series))

        document, options = document or opened(item.source, admission), job.settings.options
        name = item.output_format(document.format)
        document = writing.three_planes_as_colour(document, name)
        writing.check_fits(document, name, options.dtype)
        images, notes = images_of(document, job)
        if item.source.is_file():  # The other files are taken to be as densely packed as this.
            density = sum(math.prod(i.planes.shape) for i in images) / item.source.stat().st_size
            images = [replace(i, job_samples=density * job.bytes_per_worker) for i in images]
        if job.mask is not None:
            with _naming("mask", job.mask):
                images = _masked(images, opened(job.mask, Admission()).series[0])
        if item.reference is not None:
            with _naming("reference", item.reference):
                images = _compared(images, opened(item.reference, Admission()), job)
        targets: list[Pixels] = []
        for planes in (image.planes for image in images if image.index == 0):
            pixels = planes.series.pixels
            target = storage.blank(pixels.shape, options.dtype or pixels.dtype, scratch)
            targets += [target] * planes.count
        file = cls(item, job, document, images, targets, {}, notes)
        file._restored()  # What the output cannot hold is refused before the work.
        return file

    @property
    def samples(self) -> int:
        return sum(math.prod(image.planes.shape) for image in self.images)

    def share(self, planes: Sequence[Image], planned: Plan) -> None:
        for image in planes:
            self.images[image.number] = replace(image, shared=planned)

    def put(self, image: Image, colours: np.ndarray | None, region: Region = ()) -> None:
        image.planes.write(self.targets[image.number], image.index, region, colours)

    @property
    def _format(self) -> str:
        return self.item.output_format(self.document.format)

    @property
    def _is_made_ome(self) -> bool:
        """Whether the output's name asks for a description that the input does not have."""
        has_own = self.document.series[0].metadata.own(TiffRecord).ome
        return (
            self._format == "TIFF" and formats.is_named_ome_tiff(self.item.output) and not has_own
        )

    def _restored(self) -> Document:
        """The output, as far as it has been filled in."""
        options, restored = self.job.settings.options, []
        firsts = [image for image in self.images if image.index == 0]
        for series, image in zip(self.document.series, firsts, strict=True):
            series = replace(series, pixels=self.targets[image.number])
            if options.dtype is not None:
                series = replace(series, bits=None, is_retyped=True)
            is_made_zarr = self._format == "OME-Zarr" != self.document.format
            if (
                self._is_made_ome or is_made_zarr
            ):  # Both name their axes, so the user's word counts.
                series = replace(series, axes=image.planes.series.axes)
            if options.spacing and "spacing" in formats.FORMATS[self._format].holds:
                axes = ("ZXY" if series.metadata.orientation > 4 else "ZYX")[
                    -len(options.spacing) :
                ]
                given = dict(zip(axes, options.spacing, strict=True))
                known = series.spacing if series.is_calibrated else {}
                series = replace(series, spacing=known | given, is_calibrated=True)
            restored.append(as_ome(series) if self._is_made_ome else series)
        # A plain TIFF has only a private tag for it, which an ordinary picture is spared.
        is_measured = any(r.plan["profile"] in ("sky", "microscope") for r in self.reports.values())
        is_ome = restored[0].metadata.own(TiffRecord).ome or restored[0].channels
        is_recorded = is_measured or is_ome or self._format != "TIFF"
        return Document(
            self.document.format, tuple(restored), recipe=self._recipe() if is_recorded else None
        )

    def _recipe(self) -> dict[str, object] | None:
        if self.job.flags is None or not self.reports:
            return None
        firsts = {image.series_key: image for image in reversed(self.images)}
        images = sorted(firsts.values(), key=lambda image: image.number)

        def psf_of(image: Image) -> StoredPsf | None:
            estimate = self.reports[image.number].estimate
            if estimate is None or estimate.inside or self.job.per_plane:
                return image.choice.psf
            return saving.estimates_to_store([estimate])

        reports = [self.reports[image.number] for image in images]
        return recipes.recipe_of(self.job.flags, reports, list(map(psf_of, images)))

    def _with_star_widths(self, report: Report) -> Report:
        """For the first image, as they are measured on the input and on the output."""
        before, after = (
            assessing.star_width(functools.partial(planes.read, 0), planes.shape[1:])
            for planes in self._first_planes()
        )
        if before is None or after is None:
            return report
        return replace(report, resolution=Resolved("star FWHM", before, after))

    def _first_planes(self) -> tuple[Planes, Planes]:
        before = self.images[0].planes
        return before, replace(before, series=replace(before.series, pixels=self.targets[0]))

    @property
    def _is_unchanged(self) -> bool:
        """Whether the input's own bytes are the output. A lossy format would not stay the same."""
        options, record = self.job.settings.options, self.document.series[0].metadata.record
        is_linked = isinstance(record, TiffRecord) and "FileName=" in (record.ome or "")
        is_same_kind = self._format == self.document.format and not self._is_made_ome
        is_idle = bool(self.reports) and all(one.untouched for one in self.reports.values())
        return is_idle and is_same_kind and not (is_linked or options.dtype or options.spacing)

    def write(self) -> tuple[Path, list[str]]:
        """Write the output under a temporary name. Returns that, and notes for the user."""
        self.item.output.parent.mkdir(parents=True, exist_ok=True)
        partial, notes = publishing.partial_path(self.item.output), list(self.notes)
        try:
            if self._is_unchanged:
                writing.copy_image(self.item.source, partial)
            else:
                losses = writing.write_image(self._restored(), self._format, partial)
                notes = [*self.document.notes, *notes, *losses]
                if self._is_made_ome and self.document.format == "TIFF":
                    own = self.document.series[0].metadata.losses
                    notes += [f"OME-TIFF leaves out {x}" for x in own if x in _NOT_IN_OME]
            publishing.sync(partial)
        except BaseException:
            publishing.remove(partial)
            raise
        return partial, list(dict.fromkeys(notes))

    def finish(self) -> Outcome:
        job = self.job
        if self.reports[0].has_points and not self.reports[0].untouched:
            self.reports[0] = self._with_star_widths(self.reports[0])
        outcome = Outcome(self.item, reports=[self.reports[i] for i in range(len(self.images))])
        if job.preview:
            outcome.preview = self._preview()
        outcome.partial, outcome.notes = self.write()
        outcome.damage, outcome.facts = self.document.damage, {"settings": self._recipe()}
        unspaced = any(image.planes.rank == 3 and not image.planes.spacing for image in self.images)
        if unspaced and job.settings.options.spacing is None:
            outcome.notes.append("no voxel size is given, so voxels count as cubes; see --spacing")
        if job.preview or "psf" in self.item.sidecars:
            first, estimates = self.images[0], [r.estimate for r in outcome.reports if r.estimate]
            source = first.settings(job.settings).source if first.choice.psf else first.source
            psf = source.stored(first.planes.shape[1:]) or saving.estimates_to_store(
                estimates if "psf" in self.item.sidecars else estimates[:1]
            )
            outcome.psf = first.planes.calibrated(psf)
        outcome.notes += self._tallied(outcome.reports, job)
        return outcome

    def _tallied(self, reports: list[Report], job: Job) -> Iterator[str]:
        tally = Tally(*map(sum, zip(*(report.tally for report in reports), strict=True)))
        is_picture = self.targets[0].dtype.itemsize == 1
        if tally.clipped and (tally.is_noticeable or not is_picture):
            holds_floats = not formats.FORMATS[self._format].depth
            yield tally.clipping("--dtype float32" + " with a .tif output" * (not holds_floats))
        if abs(tally.gained_share) >= _LIGHT_KEPT:
            yield tally.gaining(self.images[0].planes.rank == 3)
        if tally.defects:
            yield f"{tally.defects:,.0f} hot or dead pixels were filled in from their surroundings"
        is_chosen = self.images[0].source.is_estimate or isinstance(job.settings.weight, str)
        if is_chosen and not job.choices and any(image.shared for image in self.images):
            yield "each channel has one blur and weight for all of its planes; see --per-plane"

    def _preview(self) -> tuple[np.ndarray, np.ndarray]:
        before, after = self._first_planes()
        across = math.ceil(max(before.shape[-2:]) / _PREVIEW_SIDE)
        steps = (math.ceil(before.shape[1] / _PREVIEW_PLANES), across, across)[-before.rank :]
        region = tuple(slice(None, None, step) for step in steps)
        first, second = (_shown(planes.read(0, region)) for planes in (before, after))
        # A volume is shown by its brightest value along Z.
        return (first, second) if before.rank == 2 else (first.max(1), second.max(1))


def _shown(piece: Piece) -> np.ndarray:
    return (piece.pixels if piece.visible is None else piece.filled())[0].numpy()


def _on_disk(series: Series, scratch: Scratch) -> Series:
    mask, precision = (
        m if m is None else scratch.holding(m) for m in (series.mask, series.precision)
    )
    return replace(series, pixels=scratch.holding(series.pixels), mask=mask, precision=precision)


@contextlib.contextmanager
def _naming(role: str, path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError) as error:
        raise ValueError(f"{role} {path}: {cause_of(error)}") from error


def _masked(images: list[Image], mask: Series) -> list[Image]:
    masked = {i.number: i.planes.masked_by(mask) for i in images if i.index == 0}
    return [replace(image, planes=masked[image.number - image.index]) for image in images]


def _compared(images: list[Image], reference: Document, job: Job) -> list[Image]:
    firsts = [image for image in images if image.index == 0]
    ranks = itertools.chain((i.planes.rank for i in firsts), itertools.repeat(2))
    truths = [
        Planes.of(s, rank, job.axes) for s, rank in zip(reference.series, ranks, strict=False)
    ]
    sizes = [[(p.count, *p.shape) for p in group] for group in (truths, [i.planes for i in firsts])]
    if sizes[0] != sizes[1]:
        raise ValueError(f"it has shape {sizes[0]}, but the input {sizes[1]}")
    by_first = {first.number: truth for first, truth in zip(firsts, truths, strict=True)}
    return [replace(image, reference=by_first[image.number - image.index]) for image in images]
