"""The tasks that a worker runs on the images of files. Each is a pure function of its arguments."""

import dataclasses
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from tvrestore.jobs.devices import pick_device
from tvrestore.jobs.outcome import Report
from tvrestore.jobs.planes import Planes
from tvrestore.restoring import execution, units
from tvrestore.restoring.applying import Recording, apply
from tvrestore.restoring.convergence import Convergence
from tvrestore.restoring.planning import Plan, plan
from tvrestore.restoring.settings import Settings
from tvrestore.restoring.survey import Piece, Survey
from tvrestore.restoring.tiling import Region, Tile


@dataclass(frozen=True)
class Job:
    """What holds for every file of a job."""

    settings: Settings
    device: str = "auto"
    axes: str | None = None
    history: bool = False
    preview: bool = False


@dataclass(frozen=True)
class Image:
    """One plane or volume of a file."""

    planes: Planes
    index: int
    number: int  # among all of the file's images
    total: int
    reference: Planes | None = None

    def _part_of_psf(self, settings: Settings) -> tuple[int, int | None]:
        """Which of a PSF's images is this one's, and which channel; None for every channel."""
        images, channels = settings.source.counts
        if images not in (1, self.total):
            raise ValueError(
                f"the PSF has kernels for {images} images, but the file has {self.total}"
            )
        channel = self.planes.place_on("C", self.index)
        if channel is None or channels == 1 or self.planes.shape[0] > 1:
            return self.number % images, None
        if channels != self.planes.series.size("C"):
            raise ValueError(f"the PSF has {channels} channels, not {self.planes.series.size('C')}")
        return self.number % images, channel

    def settings(self, settings: Settings) -> Settings:
        """With this image's own kernel, and with its file's spacing unless the user gave one."""
        options = settings.options
        if options.spacing is None and self.planes.rank == 3:
            options = dataclasses.replace(options, spacing=self.planes.spacing)
        return Settings(
            settings.source.part(*self._part_of_psf(settings)), settings.weight, options
        )

    def likeness(self, settings: Settings) -> Hashable:
        """Equal for images that can share a batch."""
        series = self.planes.series
        truth = self.reference and self.reference.series.pixels.dtype
        kind = (series.pixels.dtype, series.alpha is None, str(truth))
        return (self.planes.shape, *kind, self.planes.spacing, self._part_of_psf(settings))


@torch.no_grad()
def restore_batch(job: Job, images: Sequence[Image]) -> list[tuple[np.ndarray | None, Report]]:
    """Restore images of one likeness that fit in memory together. None stands for no change."""
    piece = Piece.joined([image.planes.read(image.index) for image in images])
    piece, settings = piece.to(pick_device(job.device)), images[0].settings(job.settings)
    survey = Survey.of(piece.crop, piece.pixels.shape, settings.sampling(piece.pixels.shape[2:]))
    survey = dataclasses.replace(survey, table_steps=tuple(i.planes.table_step for i in images))
    planned = plan(survey, settings)
    pixels, convergence = execution.restore(piece, planned, _recording(job, images, (), planned))
    return [
        (None if planned.treatments[row].untouched else colours, report(planned, row, convergence))
        for row, colours in enumerate(pixels.cpu().numpy())
    ]


@torch.no_grad()
def plan_image(job: Job, image: Image) -> Plan:
    """For an image that is read piece by piece. The survey is small, so it stays on the CPU."""
    settings = image.settings(job.settings)
    return plan(
        image.planes.survey(image.index, settings.sampling(image.planes.shape[1:])), settings
    )


@torch.no_grad()
def restore_tile(
    job: Job, image: Image, planned: Plan, tile: Tile
) -> tuple[np.ndarray | None, Convergence]:
    device = pick_device(job.device)
    dtype = torch.float32 if device.type == "mps" else None  # It has no double precision.
    planned = planned.mapped(lambda tensor: tensor.to(device, dtype))
    piece = execution.read_window(
        lambda region: image.planes.read(image.index, region), tile.window, image.planes.shape[1:]
    )
    recording = _recording(job, [image], tile.core, planned)
    pixels, convergence = apply(planned, tile, piece.to(device), recording)
    return None if planned.treatment.untouched else pixels[0].cpu().numpy(), convergence.cpu()


def _recording(
    job: Job, images: Sequence[Image], region: Region, planned: Plan
) -> Recording | None:
    truths = [image.reference.read(image.index, region) for image in images if image.reference]
    if not truths:
        return Recording() if job.history else None
    is_float = images[0].planes.series.pixels.dtype.kind == "f"
    return Recording(units.on_unit_scale(Piece.joined(truths).pixels, is_float, planned.scale))


def report(planned: Plan, row: int, convergence: Convergence) -> Report:
    own, iterations = planned.rows([row]), int(convergence.iterations[row])
    history = convergence.history(math.prod(planned.image_shape))
    return Report(
        estimate=next(iter(own.blur.estimates), None),
        varying=own.blur.varies,
        gamma=own.treatment.curve.gamma,
        weight=float(f"{float(own.weight):.6g}"),
        iterations=iterations,
        converged=bool(convergence.converged[row]),
        tiles=len(own.tiles()),
        history={
            name: curve[: max(iterations, 1), row].cpu().numpy() for name, curve in history.items()
        },
    )
