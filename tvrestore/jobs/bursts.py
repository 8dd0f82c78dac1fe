"""`fuse` on files: several of one frame each, or the frames of one."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tvrestore.blind import BlurEstimate
from tvrestore.files import formats
from tvrestore.files.document import Admission, Document, Series
from tvrestore.files.storage import Scratch, mapped
from tvrestore.fusion import fusing
from tvrestore.fusion.planning import Fusion
from tvrestore.fusion.shots import Opened, Source
from tvrestore.imaging import units
from tvrestore.jobs.open_file import OpenFile
from tvrestore.jobs.outcome import Outcome, Report, cause_of, warning_of
from tvrestore.jobs.planes import Planes
from tvrestore.jobs.tasks import Job
from tvrestore.jobs.worklist import Item
from tvrestore.model.priors import name_of
from tvrestore.model.solving import StopReason
from tvrestore.restore.applying import Recording
from tvrestore.restore.convergence import Convergence
from tvrestore.restore.tally import Tally
from tvrestore.restore.tiling import Region


class Frame(NamedTuple):
    path: Path
    document: Document
    planes: Planes
    index: int  # type: ignore[assignment]

    def opened(self) -> Opened:
        planes = self.planes
        read = functools.partial(planes.read, self.index)
        return Opened(read, planes.shape, planes.table_step, planes.origin)

    def alone(self) -> Document:
        """As a file of this one frame, with what metadata still hold for it."""
        series = self.planes.series
        if self.planes.count > 1:
            series = _one_plane(series, self.planes.place_of(self.index))
        elif len(self.document.series) == 1:
            return self.document
        return dataclasses.replace(self.document, series=(series,))


def _one_plane(series: Series, place: dict[int, int]) -> Series:
    """The format's own record describes all of the planes, so it is left behind."""
    where = tuple(place.get(axis, slice(None)) for axis in range(len(series.axes)))
    read_cards = getattr(series.metadata.record, "cards", None)  # A FITS header still holds.
    cards = read_cards() if read_cards else series.metadata.cards
    return dataclasses.replace(
        series,
        pixels=np.array(mapped(series.pixels)[where]),
        axes="".join(name for axis, name in enumerate(series.axes) if axis not in place),
        mask=None,
        precision=None,
        metadata=dataclasses.replace(series.metadata, record=None, animation=None, cards=cards),
    )


def _frames_in(path: Path, job: Job, scratch: Scratch | None) -> Iterator[Frame]:
    try:
        document = formats.read_image(path, Admission(), scratch)
        every = [Planes.of(series, 2, job.axes) for series in document.series]
    except (ValueError, OSError) as error:
        raise ValueError(f"{path}: {cause_of(error)}") from error
    for planes in every:
        if planes.series.size("C") > 1:
            raise ValueError(
                f"{path}: its channels are not frames of one scene; fuse each by itself"
            )
        planes = dataclasses.replace(planes, nodata=job.settings.options.nodata)
        yield from (Frame(path, document, planes, index) for index in range(planes.count))


class Frames:
    """The frames of several files, or of one. Each of several is decoded only when it is wanted."""

    def __init__(self, paths: Sequence[Path], job: Job, scratch: Scratch | None) -> None:
        self._paths, self._job = paths, job
        self._inside = list(_frames_in(paths[0], job, scratch)) if len(paths) == 1 else []
        self.warnings: dict[str, None] = {}
        names = [f"frame {n}" for n in range(len(self._inside))] or list(map(str, paths))
        self.sources = [
            Source(name, functools.partial(self._opened, place)) for place, name in enumerate(names)
        ]

    def __getitem__(self, place: int) -> Frame:
        if self._inside:
            found = self._inside[place]
        else:  # A phone's file may hold a depth map or a preview beside its picture.
            found = next(_frames_in(self._paths[place], self._job, None))
            if (count := found.planes.count) > 1:
                raise ValueError(f"{found.path} has {count} frames; fuse it by itself")
        self.warnings |= {f"{found.path}: {warning_of(d)}": None for d in found.document.damage}
        return found

    def _opened(self, place: int) -> Opened:
        return self[place].opened()


def fuse_files(
    paths: Sequence[Path],
    item: Item,
    job: Job,
    base: int | None,
    keep: int,
    advance: fusing.Progress,
) -> Outcome:
    """The output waits under a temporary name. `item.source` is replaced by the base's file."""
    with Scratch(item.output) as scratch:
        frames = Frames(paths, job, scratch)
        if base is not None and base >= (count := len(frames.sources)):
            raise ValueError(f"--base {base}: there are {count} frames, counted from 0")
        planned = fusing.plan(frames.sources, job.settings, base, keep, advance)
        first = frames[planned.fusion.shots[0].place]
        item = dataclasses.replace(item, source=first.path)
        alone = dataclasses.replace(first.alone(), damage=())
        file = OpenFile.of(
            item, dataclasses.replace(job, axes=None), Admission(), scratch, document=alone
        )
        file.notes = [*planned.notes, *frames.warnings]
        file.reports[0] = _report(planned.fusion, _restore(planned.fusion, file, advance))
        outcome = file.finish()
    outcome.facts = {
        "frames": [shot.name for shot in planned.fusion.shots],
        "left_out": planned.burst.left_out,
    }
    return outcome


def _restore(fusion: Fusion, file: OpenFile, advance: fusing.Progress) -> Convergence:
    (image,) = file.images
    is_float, scale = image.planes.series.pixels.dtype.kind == "f", fusion.shots[0].scale

    def recording(core: Region) -> Recording | None:
        if image.reference is None:
            return Recording() if file.job.history else None
        truth = image.reference.read(0, core).pixels
        return Recording(units.on_unit_scale(truth, is_float, torch.tensor([scale])))

    def put(core: Region, pixels: Tensor) -> None:
        file.put(image, pixels[0].cpu().numpy(), core)

    return fusing.run(fusion, image.device(file.job), put, advance, recording).cpu()


def _report(fusion: Fusion, convergence: Convergence) -> Report:
    """Its estimate is the base's blur, as it was refined."""
    shots, estimate, effort = fusion.shots, fusion.estimates[0], fusion.effort
    if fusion.fields:
        field, (height, width) = fusion.fields[0].double(), fusion.fields[0].shape[2:]
        estimate = BlurEstimate(
            field[field.shape[0] // 2, field.shape[1] // 2],
            "shake",
            f"of {len(shots)} frames together, {width} x {height} px in {shots[0].name}",
            curve=fusion.curve,
            field=field if field.shape[:2] != (1, 1) else None,
        )
    iterations = int(convergence.iterations[0])
    history = convergence.history(int(np.prod(shots[0].opened.shape)))
    return Report(
        estimate=estimate,
        description=None,
        sensor=None,
        advice="",
        varying=estimate.field is not None,
        gamma=fusion.curve.gamma,
        weight=fusion.weight,
        iterations=iterations,
        converged=bool(convergence.converged[0]),
        stop_reason=StopReason(int(convergence.stop_reasons[0])).name.lower(),
        plan={
            "profile": "burst",
            "shares": [round(share, 3) for share in fusion.shares],
            "regularizer": name_of(fusion.priors),
            "colour_step": fusion.colour_step,
            "texture": fusion.texture,
            "schedule": effort.schedule,
            "method": str(effort.method),
            "tiles": list(fusion.tiling.counts),
        },
        tiles=len(fusion.tiling.tiles()),
        untouched=False,
        tally=Tally(*convergence.tally[0].tolist()),
        history={name: curve[: max(iterations, 1), 0].numpy() for name, curve in history.items()},
    )
