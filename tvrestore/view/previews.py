"""The plans for what is open under one set of choices, and the parts restored by them."""

import collections
import dataclasses
import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch

from tvrestore.files.document import Document
from tvrestore.fusion import fusing, solving
from tvrestore.jobs import devices
from tvrestore.jobs.bursts import Frames
from tvrestore.jobs.plans import Plans
from tvrestore.jobs.tasks import Image, Job
from tvrestore.restore import tiling
from tvrestore.restore.options import DEFAULT_KEEP
from tvrestore.restore.tiling import Region, Tile
from tvrestore.runtime.caching import cached_property
from tvrestore.runtime.threads import checkpoint
from tvrestore.view import verdicts
from tvrestore.view.display import Box, Display, Position
from tvrestore.view.verdicts import Finding

_KEPT_BYTES = 256 * 2**20
_SLAB = 64  # planes of a volume that are restored together, so that their slider costs nothing


class Part(NamedTuple):
    image: int
    weight: float | None
    core: Region
    values: np.ndarray


class Previews(ABC):
    def __init__(self) -> None:
        self._parts: collections.deque[Part] = collections.deque()

    @abstractmethod
    def finding(self, shown: Display) -> Finding:
        """What was planned for the plane that is shown."""

    @abstractmethod
    def restored(
        self, shown: Display, weight: float | None, position: Position, box: Box
    ) -> np.ndarray:
        """`(C, rows, columns)` in the file's own units. A `weight` of None is the automatic one."""

    def _known(self, image: int, weight: float | None, wanted: Region) -> Part | None:
        alike = (part for part in self._parts if (part.image, part.weight) == (image, weight))
        return next((part for part in alike if _holds(part.core, wanted)), None)

    def _kept(self, part: Part) -> Part:
        self._parts.appendleft(part)
        while len(self._parts) > 1 and sum(p.values.nbytes for p in self._parts) > _KEPT_BYTES:
            self._parts.pop()
        return part


class FilePreviews(Previews):
    def __init__(self, document: Document, job: Job, psf_name: str) -> None:
        super().__init__()
        self._plans, self._psf_name = Plans(document, job), psf_name
        self._by_series: list[list[Image]] = []
        for image in self._plans.images:
            if image.index == 0:
                self._by_series.append([])
            self._by_series[-1].append(image)

    def finding(self, shown: Display) -> Finding:
        image = self._image_at(shown, shown.position)
        given = image.source.part(*image.part_of_psf).description or self._psf_name
        return verdicts.of_plan(self._plans.of(image), given, self._plans.notes)

    def _image_at(self, shown: Display, position: Position) -> Image:
        images = self._by_series[shown.series]
        return images[images[0].planes.index_at(position)]

    def restored(
        self, shown: Display, weight: float | None, position: Position, box: Box
    ) -> np.ndarray:
        image = self._image_at(shown, position)
        wanted: Region = box
        core: Region = box
        if image.planes.rank == 3:
            depth = position.get(image.planes.series.axes.index("Z"), 0)
            first = depth // _SLAB * _SLAB
            wanted = (slice(depth, depth + 1), *box)
            core = (slice(first, min(first + _SLAB, image.planes.shape[1])), *box)
        part = self._known(image.number, weight, wanted) or self._solved(image, weight, core)
        values = part.values[:, *tiling.counted_from(part.core, wanted)]
        if len(values) > shown.planes.shape[0]:  # The file's three planes were taken for colours.
            return values[[*position.values()][:1]]
        return values[:, 0] if image.planes.rank == 3 else values

    def _solved(self, image: Image, weight: float | None, core: Region) -> Part:
        plan = self._plans.of(image, weight)
        tile = _or_whole(plan.preview_tile(core), plan.tiles())
        return self._kept(
            Part(image.number, weight, tile.core, self._plans.applied(image, plan, tile))
        )


class BurstPreviews(Previews):
    def __init__(self, frames: Frames, job: Job) -> None:
        super().__init__()
        self._frames, self._job = frames, job

    @cached_property
    def _planned(self) -> fusing.Planned:
        return fusing.plan(self._frames.sources, self._job.settings, None, DEFAULT_KEEP, checkpoint)

    def finding(self, shown: Display) -> Finding:
        return verdicts.of_burst(self._planned)

    @torch.no_grad()
    def restored(
        self, shown: Display, weight: float | None, position: Position, box: Box
    ) -> np.ndarray:
        if (part := self._known(0, weight, box)) is None:
            fusion = self._planned.fusion
            fusion = dataclasses.replace(fusion, weight=weight or fusion.weight)
            tile = _or_whole(fusion.tiling.around(box), fusion.tiling.tiles())
            dtypes = shown.planes.series.pixels.dtype, self._job.settings.options.dtype
            solved = solving.solve(
                fusion, tile, devices.device_for(self._job.device, *dtypes), None
            )
            part = self._kept(Part(0, weight, tile.core, solved.pixels[0].cpu().numpy()))
        return part.values[:, *tiling.counted_from(part.core, box)]


def _holds(outer: Region, inner: Region) -> bool:
    return all(o.start <= i.start and i.stop <= o.stop for o, i in zip(outer, inner, strict=True))


def _or_whole(tile: Tile, every: list[Tile]) -> Tile:
    """Nearly all of an image is taken as all of it, which serves every later view."""
    is_most = len(every) == 1 and math.prod(tile.sides) > 0.75 * math.prod(every[0].sides)
    return every[0] if is_most else tile
