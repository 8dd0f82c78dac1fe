"""One file on its way from input to output."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tvrestore.files import formats, storage, writing
from tvrestore.files.document import Admission, Document, Series
from tvrestore.files.storage import Pixels, Scratch
from tvrestore.jobs.outcome import Outcome, Report, cause_of
from tvrestore.jobs.planes import Planes
from tvrestore.jobs.tasks import Image, Job, images_of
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

        def opened(path: Path, admission: Admission) -> Document:
            document = formats.read_image(path, admission, scratch)
            if not (shared and scratch):
                return document
            held = (replace(s, pixels=scratch.holding(s.pixels)) for s in document.series)
            return replace(document, series=tuple(held))

        document, options = opened(item.source, admission), job.settings.options
        writing.check_fits(document, item.output_format(document.format), options.dtype)
        images, notes = images_of(document, job)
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
        return cls(item, replace(document, notes=(*document.notes, *notes)), images, targets, {})

    @property
    def samples(self) -> int:
        return sum(math.prod(image.planes.shape) for image in self.images)

    def share(self, planes: Sequence[Image], planned: Plan) -> None:
        for image in planes:
            self.images[image.number] = replace(image, shared=planned)

    def put(self, image: Image, colours: np.ndarray | None, region: Region = ()) -> None:
        image.planes.write(self.targets[image.number], image.index, region, colours)

    def write(self, is_retyped: bool = False) -> tuple[Path, list[str]]:
        """Write the output under a temporary name. Returns that, and notes for the user."""
        restored = [self.targets[image.number] for image in self.images if image.index == 0]
        pairs = zip(self.document.series, restored, strict=True)
        series = tuple(_holding(old, new, is_retyped) for old, new in pairs)
        self.item.output.parent.mkdir(parents=True, exist_ok=True)
        partial = storage.partial_path(self.item.output)
        try:
            name = self.item.output_format(self.document.format)
            losses = writing.write_image(Document(self.document.format, series), name, partial)
            storage.flush(partial)
        except BaseException:
            storage.remove(partial)
            raise
        return partial, list(dict.fromkeys([*self.document.notes, *losses]))

    def finish(self, job: Job) -> Outcome:
        outcome = Outcome(self.item, reports=[self.reports[i] for i in range(len(self.images))])
        if job.preview:
            outcome.preview = self._preview()
        outcome.partial, outcome.notes = self.write(job.settings.options.dtype is not None)
        unspaced = any(image.planes.rank == 3 and not image.planes.spacing for image in self.images)
        if unspaced and job.settings.options.spacing is None:
            outcome.notes.append("no voxel size is given, so voxels count as cubes; see --spacing")
        if job.preview or "psf" in self.item.sidecars:
            outcome.psf = self.images[0].source.stored(self.images[0].planes.shape[1:])
        outcome.notes += self._tallied(outcome.reports, job)
        return outcome

    def _tallied(self, reports: list[Report], job: Job) -> Iterator[str]:
        tally = Tally(*map(sum, zip(*(report.tally for report in reports), strict=True)))
        is_picture = self.targets[0].dtype.itemsize == 1
        if tally.clipped and (tally.is_noticeable or not is_picture):
            holds_floats = not formats.FORMATS[self.item.output_format(self.document.format)].depth
            yield tally.clipping("--dtype float32" + " with a .tif output" * (not holds_floats))
        if tally.defects:
            yield f"{tally.defects:,.0f} hot or dead pixels were filled in from their surroundings"
        is_chosen = self.images[0].source.is_estimate or isinstance(job.settings.weight, str)
        if is_chosen and any(image.shared for image in self.images):
            yield "each channel has one blur and weight for all of its planes; see --per-plane"

    def _preview(self) -> tuple[np.ndarray, np.ndarray]:
        before = self.images[0].planes
        after = replace(before, series=replace(before.series, pixels=self.targets[0]))
        across = math.ceil(max(before.shape[-2:]) / _PREVIEW_SIDE)
        steps = (math.ceil(before.shape[1] / _PREVIEW_PLANES), across, across)[-before.rank :]
        region = tuple(slice(None, None, step) for step in steps)
        first, second = (_shown(planes.read(0, region)) for planes in (before, after))
        # A volume is shown by its brightest value along Z.
        return (first, second) if before.rank == 2 else (first.max(1), second.max(1))


def _shown(piece: Piece) -> np.ndarray:
    return (piece.pixels if piece.visible is None else piece.filled())[0].numpy()


def _holding(series: Series, pixels: Pixels, is_retyped: bool) -> Series:
    if not is_retyped:
        return replace(series, pixels=pixels)
    metadata = replace(series.metadata, native=series.metadata.native | {"retyped": True})
    return replace(series, pixels=pixels, bits=None, metadata=metadata)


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
