"""One file on its way from input to output."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from tvrestore.files import formats, storage, writing
from tvrestore.files.document import Admission, Document, Series
from tvrestore.files.storage import Pixels, Scratch
from tvrestore.jobs.outcome import Outcome, Report, cause_of
from tvrestore.jobs.planes import Planes
from tvrestore.jobs.tasks import Image, Job
from tvrestore.jobs.worklist import Item
from tvrestore.restoring.pieces import Piece
from tvrestore.restoring.planning import Plan
from tvrestore.restoring.tally import Tally
from tvrestore.restoring.tiling import Region

_PREVIEW_SIDE, _PREVIEW_PLANES = 1200, 64


@dataclass
class OpenFile:
    """`images` are restored in any order and `put` back; `finish` then writes the output."""

    item: Item
    document: Document
    images: list[Image]
    targets: list[Pixels]  # for each image, the array that its series is restored into
    reports: dict[int, Report]

    @classmethod
    def of(
        cls,
        item: Item,
        job: Job,
        admission: Admission,
        scratch: Scratch | None = None,
        shared: bool = False,
    ) -> "OpenFile":
        """With `shared`, pixels are kept on disk, where workers can read them by path."""

        def planes_of(document: Document) -> list[Planes]:
            held = [
                dataclasses.replace(s, pixels=scratch.holding(s.pixels))
                if shared and scratch
                else s
                for s in document.series
            ]
            rank, nodata = job.settings.source.rank, job.settings.options.nodata
            return [dataclasses.replace(Planes.of(s, rank, job.axes), nodata=nodata) for s in held]

        document = formats.read_image(item.source, admission, scratch)
        dtype = job.settings.options.dtype
        writing.check_fits(document, item.output_format(document.format), dtype)
        sources = planes_of(document)
        if job.mask is not None:
            try:
                mask = formats.read_image(job.mask, Admission(), scratch).series[0]
                sources = [planes.masked_by(mask) for planes in sources]
            except (ValueError, OSError) as error:
                raise ValueError(f"mask {job.mask}: {cause_of(error)}") from error
        truths: list[Planes | None] = [None] * len(sources)
        if item.reference is not None:
            try:
                truths = list(planes_of(formats.read_image(item.reference, Admission(), scratch)))
            except (ValueError, OSError) as error:
                raise ValueError(f"reference {item.reference}: {cause_of(error)}") from error
            sizes = [[(p.count, *p.shape) for p in group if p] for group in (truths, sources)]
            if sizes[0] != sizes[1]:
                raise ValueError(
                    f"reference {item.reference} has shape {sizes[0]}, but the input {sizes[1]}"
                )

        total = sum(planes.count for planes in sources)
        images: list[Image] = []
        targets: list[Pixels] = []
        for planes, truth in zip(sources, truths, strict=True):
            target = _blank_like(planes.series, dtype, scratch)
            images += [Image(planes, i, len(images) + i, total, truth) for i in range(planes.count)]
            targets += [target] * planes.count
        return cls(item, document, images, targets, {})

    @property
    def samples(self) -> int:
        return sum(math.prod(image.planes.shape) for image in self.images)

    def share(self, planes: Sequence[Image], planned: Plan) -> None:
        for image in planes:
            self.images[image.number] = dataclasses.replace(image, shared=planned)

    def put(self, image: Image, colours: np.ndarray | None, region: Region = ()) -> None:
        image.planes.write(self.targets[image.number], image.index, region, colours)

    def write(self) -> tuple[Path, list[str]]:
        """Write the output under a temporary name. Returns that, and notes for the user."""
        restored = [self.targets[image.number] for image in self.images if image.index == 0]
        pairs = zip(self.document.series, restored, strict=True)
        series = tuple(_holding(old, new) for old, new in pairs)
        self.item.output.parent.mkdir(parents=True, exist_ok=True)
        partial = storage.partial_path(self.item.output)
        try:
            name = self.item.output_format(self.document.format)
            losses = writing.write_image(Document(self.document.format, series), name, partial)
            storage.flush(partial)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise
        return partial, [*self.document.notes, *losses]

    def finish(self, job: Job) -> Outcome:
        outcome = Outcome(self.item, reports=[self.reports[i] for i in range(len(self.images))])
        if job.preview:
            outcome.preview = self._preview()
        outcome.partial, outcome.notes = self.write()
        unspaced = any(image.planes.rank == 3 and not image.planes.spacing for image in self.images)
        if unspaced and job.settings.options.spacing is None:
            outcome.notes.append("no voxel size is given, so voxels count as cubes; see --spacing")
        for first in (image for image in self.images if image.index == 0):
            source, note = first.planes.fitted(job.settings)
            outcome.notes += [note] if note and note not in outcome.notes else []
            if source is not job.settings.source:
                outcome.resampled_psf = source.stored()
        outcome.notes += self._tallied(outcome.reports, job)
        return outcome

    def _tallied(self, reports: list[Report], job: Job) -> Iterator[str]:
        tally = Tally(*map(sum, zip(*(report.tally for report in reports), strict=True)))
        is_picture = self.targets[0].dtype.itemsize == 1
        if tally.clipped and (tally.is_noticeable or not is_picture):
            holds_floats = self.item.output_format(self.document.format) in ("TIFF", "NumPy")
            yield tally.clipping("--dtype float32" + " with a .tif output" * (not holds_floats))
        if tally.defects:
            yield f"{tally.defects:,.0f} hot or dead pixels were filled in from their surroundings"
        is_chosen = job.settings.source.value is None or isinstance(job.settings.weight, str)
        if is_chosen and any(image.shared for image in self.images):
            yield "each channel has one blur and weight for all of its planes; see --per-plane"

    def _preview(self) -> tuple[np.ndarray, np.ndarray]:
        before = self.images[0].planes
        after = dataclasses.replace(
            before, series=dataclasses.replace(before.series, pixels=self.targets[0])
        )
        across = math.ceil(max(before.shape[-2:]) / _PREVIEW_SIDE)
        steps = (math.ceil(before.shape[1] / _PREVIEW_PLANES), across, across)[-before.rank :]
        region = tuple(slice(None, None, step) for step in steps)
        first, second = (_shown(planes.read(0, region)) for planes in (before, after))
        # A volume is shown by its brightest value along Z.
        return (first, second) if before.rank == 2 else (first.max(1), second.max(1))


def _shown(piece: Piece) -> np.ndarray:
    return (piece.pixels if piece.visible is None else piece.filled())[0].numpy()


def _blank_like(series: Series, dtype: str | None, scratch: Scratch | None) -> Pixels:
    shape, kind = series.pixels.shape, np.dtype(dtype or series.pixels.dtype)
    if scratch is not None and math.prod(shape) * kind.itemsize > storage.LARGE_BYTES:
        return scratch.array(shape, kind)
    return np.empty(shape, kind)


def _holding(series: Series, pixels: Pixels) -> Series:
    bits = series.bits if pixels.dtype == series.pixels.dtype else None
    return dataclasses.replace(series, pixels=pixels, bits=bits)
