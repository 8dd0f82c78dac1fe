"""The plans for one file under one set of choices, and the parts that were restored by them."""

import collections
import dataclasses
import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from tvrestore.files.document import Document
from tvrestore.jobs import tasks
from tvrestore.jobs.tasks import Image, Job
from tvrestore.restore import tiling
from tvrestore.restore.plan import Plan
from tvrestore.restore.tiling import Region, Tile
from tvrestore.view.display import Box, Display, Position

_KEPT_BYTES = 256 * 2**20
_SHORT = 20  # Such a kernel needs little overlap to match the saved file to 45 dB.
_SLAB = 64  # planes of a volume that are restored together, so that their slider costs nothing


class Part(NamedTuple):
    image: int
    weight: float | None
    core: Region
    values: np.ndarray


class Previews:
    def __init__(self, document: Document, job: Job) -> None:
        self.job = job
        images, self.notes = tasks.images_of(document, job)
        self._by_series: list[list[Image]] = []
        for image in images:
            if image.index == 0:
                self._by_series.append([])
            self._by_series[-1].append(image)
        self._sharing = {group[0].series_key: group for group in tasks.series_among(job, images)}
        self._shared: dict[Hashable, Plan] = {}
        self._plans: dict[int, Plan] = {}
        self._parts: collections.deque[Part] = collections.deque()

    def image_at(self, shown: Display, position: Position) -> Image:
        images = self._by_series[shown.series]
        return images[images[0].planes.index_at(position)]

    def plan(self, image: Image) -> Plan:
        """The one that the command would make, with the automatic weight."""
        if image.number not in self._plans:
            key = image.series_key
            if key in self._sharing and key not in self._shared:
                self._shared[key] = tasks.plan_series(self.job, self._sharing[key])
            in_series = dataclasses.replace(image, shared=self._shared.get(key))
            self._plans[image.number] = tasks.plan_image(self.job, in_series)
        return self._plans[image.number]

    def restored(
        self, shown: Display, weight: float | None, position: Position, box: Box
    ) -> np.ndarray:
        """`(C, rows, columns)` in the file's own units."""
        image = self.image_at(shown, position)
        wanted: Region = box
        core: Region = box
        if image.planes.rank == 3:
            depth = position.get(image.planes.series.axes.index("Z"), 0)
            first = depth // _SLAB * _SLAB
            wanted = (slice(depth, depth + 1), *box)
            core = (slice(first, min(first + _SLAB, image.planes.shape[1])), *box)
        known = (p for p in self._parts if (p.image, p.weight) == (image.number, weight))
        part = next((p for p in known if _holds(p.core, wanted)), None)
        part = part or self._solved(image, weight, core)
        values = part.values[:, *tiling.counted_from(part.core, wanted)]
        return values[:, 0] if image.planes.rank == 3 else values

    def _solved(self, image: Image, weight: float | None, core: Region) -> Part:
        plan = self.plan(image)
        if weight is not None:
            plan = plan.with_weight(weight)
        tile = _tile(plan, core)
        values = tasks.restore_tile(self.job, image, plan, tile)[0]
        if values is None:
            values = image.planes.read(image.index, tile.core).pixels[0].numpy()
        self._parts.appendleft(Part(image.number, weight, tile.core, values))
        while len(self._parts) > 1 and sum(p.values.nbytes for p in self._parts) > _KEPT_BYTES:
            self._parts.pop()
        return self._parts[0]


def _holds(outer: Region, inner: Region) -> bool:
    return all(o.start <= i.start and i.stop <= o.stop for o, i in zip(outer, inner, strict=True))


def _tile(plan: Plan, core: Region) -> Tile:
    """Nearly all of an image is taken as all of it, which serves every later view."""
    frame = plan.image_shape[1:]
    sides = [n if n > _SHORT or len(frame) == 3 else n // 3 for n in plan.blur.felt_sides]
    tile, (whole, *others) = tiling.cut(plan.image_shape, sides, None).around(core), plan.tiles()
    share = math.prod(span.stop - span.start for span in tile.window) / math.prod(frame)
    return whole if not others and share > 0.75 else tile
