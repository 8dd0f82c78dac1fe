"""The steps that a worker takes on images. Each is a pure function of its arguments."""

import copy
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from tvrestore.estimation import BlurEstimate
from tvrestore.files.psfs import StoredPsf
from tvrestore.jobs.devices import pick_device
from tvrestore.jobs.outcome import Report
from tvrestore.jobs.planes import Planes, joined
from tvrestore.restoring import applying, blurs
from tvrestore.restoring.course import Course
from tvrestore.restoring.recipe import Recipe
from tvrestore.restoring.restorer import Restorer, on_unit_scale
from tvrestore.restoring.survey import Piece
from tvrestore.restoring.tiling import Region, Tile


@dataclass(frozen=True)
class Settings:
    """What holds for every file of a job."""

    restorer: Restorer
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

    def kernel_row(self, restorer: Restorer) -> tuple[int, int] | None:
        """Which of a PSF's kernels is this image's: (image, channel), with -1 for every channel."""
        psf = restorer.psf
        if not isinstance(psf, torch.Tensor) or psf.ndim < 4:
            return None
        if len(psf) not in (1, self.total):
            raise ValueError(
                f"the PSF has kernels for {len(psf)} images, but the file has {self.total}"
            )
        channel = self.planes.place_on("C", self.index)
        if channel is None or psf.shape[1] == 1 or self.planes.shape[0] > 1:
            return self.number % len(psf), -1
        if psf.shape[1] != self.planes.series.size("C"):
            raise ValueError(
                f"the PSF has {psf.shape[1]} channels, not {self.planes.series.size('C')}"
            )
        return self.number % len(psf), channel

    def likeness(self, restorer: Restorer) -> tuple[Any, ...]:
        """Equal for images that can share a batch."""
        series = self.planes.series
        truth = self.reference and self.reference.series.pixels.dtype
        kind = (series.pixels.dtype, series.alpha is None, str(truth))
        return (self.planes.shape, *kind, self.planes.spacing, self.kernel_row(restorer))


@dataclass(frozen=True)
class Restored:
    colours: np.ndarray | None  # None when there was nothing to do
    course: Course


def restorer_for(image: Image, restorer: Restorer) -> Restorer:
    """With the image's own kernel, and with its file's spacing unless the user gave one."""
    chosen, row = copy.copy(restorer), image.kernel_row(restorer)
    if restorer._options.spacing is None and image.planes.rank == 3:
        chosen._options = dataclasses.replace(restorer._options, spacing=image.planes.spacing)
    if row is not None:
        kernels = restorer.psf[row[0]]  # type: ignore[index]
        chosen.psf = kernels[None] if row[1] < 0 else kernels[row[1]]
        if provenance := restorer._provenance:
            chosen._provenance = (provenance[row[0] % len(provenance)],)
    return chosen


@torch.no_grad()
def restore_batch(
    settings: Settings, images: Sequence[Image]
) -> list[tuple[np.ndarray | None, Report]]:
    """Restore images of one likeness that fit in memory together."""
    piece = joined(
        [image.planes.read(image.index) for image in images], pick_device(settings.device)
    )
    shape = piece.pixels.shape
    survey = applying.survey_of(piece, settings.restorer._sampling(shape[2:]))
    survey = dataclasses.replace(survey, table_steps=tuple(i.planes.table_step for i in images))
    recipe = restorer_for(images[0], settings.restorer)._settle(survey)
    pixels, course = applying.restore(piece, recipe, _watch(settings, images, (), recipe))
    return [
        (None if recipe.untouched[row] else colours, report(recipe, row, course, shape))
        for row, colours in enumerate(pixels.cpu().numpy())
    ]


@torch.no_grad()
def settle_recipe(settings: Settings, image: Image) -> Recipe:
    """For an image that is read piece by piece. The survey is small, so it stays on the CPU."""
    survey = image.planes.survey(image.index, settings.restorer._sampling(image.planes.shape[1:]))
    return restorer_for(image, settings.restorer)._settle(survey)


@torch.no_grad()
def restore_tile(settings: Settings, image: Image, recipe: Recipe, tile: Tile) -> Restored:
    device = pick_device(settings.device)
    single = device.type == "mps"  # It has no double precision.
    recipe = recipe.to(device, torch.float32 if single else None)

    def read(region: Region) -> Piece:
        return joined([image.planes.read(image.index, region)], device)

    watch = _watch(settings, [image], tile.core, recipe)
    pixels, course = applying.restore_tile(read, (1, *image.planes.shape), tile, recipe, watch)
    return Restored(None if recipe.untouched[0] else pixels[0].cpu().numpy(), course.cpu())


def _watch(
    settings: Settings, images: Sequence[Image], region: Region, recipe: Recipe
) -> applying.Watch | None:
    truths = [image.reference.read(image.index, region) for image in images if image.reference]
    if not truths:
        return applying.Watch() if settings.history else None
    is_float = images[0].planes.series.pixels.dtype.kind == "f"
    return applying.Watch(
        on_unit_scale(joined(truths, recipe.scale.device).pixels, is_float, recipe.scale)
    )


def report(recipe: Recipe, row: int, course: Course, shape: Sequence[int]) -> Report:
    estimate = recipe.estimates[row] if recipe.estimates else None
    iterations = int(course.iterations[row])
    history = course.history(int(np.prod(shape[1:])))
    return Report(
        estimate=estimate,
        gamma=recipe.curves[row].gamma,
        weight=float(f"{float(recipe.weight[row]):.6g}"),
        iterations=iterations,
        converged=bool(course.converged[row]),
        tiles=len(recipe.rows([row]).tiles(shape)),
        history={
            name: curve[: max(iterations, 1), row].cpu().numpy() for name, curve in history.items()
        },
    )


def used_psf(restorer: Restorer, reports: Sequence[Report]) -> StoredPsf:
    """The PSF of a file, as `--save-psf` stores it."""
    if isinstance(restorer.psf, torch.Tensor):
        return _stored(restorer.psf.numpy(), restorer._provenance)
    return stored_estimates([report.estimate for report in reports if report.estimate])


def stored_estimates(estimates: Sequence[BlurEstimate]) -> StoredPsf:
    kernels = blurs.stacked([estimate.kernel for estimate in estimates]).numpy()
    return _stored(
        kernels[0, 0] if len(kernels) == 1 else kernels, [blurs.Provenance.of(e) for e in estimates]
    )


def _stored(kernel: np.ndarray, provenance: Sequence[blurs.Provenance]) -> StoredPsf:
    cameras = [(one.curve.gamma, one.curve.offset, one.glare) for one in provenance]
    return StoredPsf(kernel, [one.caution for one in provenance] or None, cameras=cameras)
