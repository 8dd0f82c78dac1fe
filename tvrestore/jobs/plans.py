"""A file's plans as the command would make them, each made only when it is first wanted."""

import dataclasses
from collections.abc import Hashable

import numpy as np

from tvrestore.files.document import Document
from tvrestore.jobs import tasks
from tvrestore.jobs.tasks import Image, Job
from tvrestore.restore.plan import Plan
from tvrestore.restore.tiling import Tile


class Plans:
    """For a caller that looks at one image at a time, and may try other weights on it."""

    def __init__(self, document: Document, job: Job) -> None:
        self._job = job
        self.images, self.notes = tasks.images_of(document, job)
        self._sharing = {g[0].series_key: g for g in tasks.series_among(job, self.images)}
        self._shared: dict[Hashable, Plan] = {}
        self._plans: dict[int, Plan] = {}

    def of(self, image: Image, weight: float | None = None) -> Plan:
        """With the automatic weight, unless one is given."""
        if image.number not in self._plans:
            key = image.series_key
            if key in self._sharing and key not in self._shared:
                self._shared[key] = tasks.plan_series(self._job, self._sharing[key])
            in_series = dataclasses.replace(image, shared=self._shared.get(key))
            self._plans[image.number] = tasks.plan_image(self._job, in_series)
        plan = self._plans[image.number]
        return plan if weight is None else plan.with_weight(weight)

    def applied(self, image: Image, plan: Plan, tile: Tile) -> np.ndarray:
        """The tile's core `(C, *sides)`, in the file's own units."""
        values = tasks.restore_tile(self._job, image, plan, tile)[0]
        if values is None:
            return image.planes.read(image.index, tile.core).pixels[0].numpy()
        return values
