"""The tasks that a worker runs on the images of files. Each is a pure function of its arguments."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from tvrestore.files.document import Document
from tvrestore.imaging import units
from tvrestore.jobs.devices import device_for
from tvrestore.jobs.outcome import Report, Resolved
from tvrestore.jobs.planes import Planes, instrument_of
from tvrestore.jobs.recipes import Choice
from tvrestore.model.solving import StopReason
from tvrestore.restore import assessing, blurs, execution, series
from tvrestore.restore.applying import Recording, apply
from tvrestore.restore.blurs import Source
from tvrestore.restore.blurs.estimated import Estimator
from tvrestore.restore.blurs.points import FromPoints, shows_beads
from tvrestore.restore.convergence import Convergence
from tvrestore.restore.pieces import Piece, read_window
from tvrestore.restore.plan import Plan
from tvrestore.restore.planning import plan, plan_in_series
from tvrestore.restore.sampling import Sampling
from tvrestore.restore.settings import Settings
from tvrestore.restore.survey import Survey, extremes_by_tile
from tvrestore.restore.tally import Tally
from tvrestore.restore.tiling import Region, Tile

_NO_CHOICE = Choice()


@dataclass(frozen=True)
class Job:
    """What holds for every file of a job."""

    settings: Settings
    device: str = "auto"
    axes: str | None = None
    history: bool = False
    preview: bool = False
    mask: Path | None = None
    per_plane: bool = False
    flags: Mapping[str, object] | None = None  # which the outputs record
    choices: tuple[Choice, ...] = ()  # of an earlier run, for each channel
    assess: bool = False  # Measure the resolution, even where that takes more solves.
    bytes_per_worker: int = 0  # of all its inputs, from which the work ahead is judged


@dataclass(frozen=True)
class Image:
    """One plane or volume of a file."""

    planes: Planes
    index: int
    number: int  # among all of the file's images
    total: int
    source: Source  # the job's, as it applies to this image's series
    reference: Planes | None = None
    shared: Plan | None = None  # the plan of its series
    choice: Choice = _NO_CHOICE
    job_samples: float = 0  # that its process will restore in all, roughly
    survey: Survey | None = None  # if it was made ahead

    @property
    def channel(self) -> int | None:
        return self.planes.place_on("C", self.index)

    def device(self, job: Job) -> torch.device:
        return device_for(job.device, self.planes.series.pixels.dtype, job.settings.options.dtype)

    @property
    def part_of_psf(self) -> tuple[int, int | None]:
        """Which of a PSF's images is this one's, and which channel; None for every channel."""
        images, channels = self.source.counts
        if images not in (1, self.total):
            raise ValueError(
                f"the PSF has kernels for {images} images, but the file has {self.total}"
            )
        image, channel = self.source.first_alike(self.number % images), self.channel
        if channel is None or channels == 1 or self.planes.shape[0] > 1:
            return image, None
        if channels != self.planes.series.size("C"):
            raise ValueError(f"the PSF has {channels} channels, not {self.planes.series.size('C')}")
        return image, channel

    def settings(self, settings: Settings) -> Settings:
        """With this image's own kernel, and by default its file's spacing and no-data value."""
        options = settings.options
        if options.spacing is None and self.planes.rank == 3:
            options = dataclasses.replace(options, spacing=self.planes.spacing)
        if options.nodata is None:
            options = dataclasses.replace(options, nodata=self.planes.series.nodata)
        if options.linear_light == "auto" and self.planes.series.metadata.is_developed:
            options = dataclasses.replace(options, linear_light=True)
        choice, source = self.choice, self.source.part(*self.part_of_psf)
        source = blurs.parse(choice.psf) if choice.psf else source
        weight = settings.weight if choice.weight is None else choice.weight
        return Settings(source, weight, options, choice.scale)

    @property
    def series_key(self) -> Hashable:
        """Equal for the planes of one channel of one series."""
        return self.number - self.index, self.channel, self.part_of_psf

    @property
    def likeness(self) -> Hashable:
        """Equal for images that can share a batch."""
        own = self.planes.series
        truth = self.reference and self.reference.series.pixels.dtype
        kind = (own.pixels.dtype, own.alpha is None, str(truth), own.nodata)
        origin = self.shared and id(self.shared), self.part_of_psf, id(self.choice)
        return (
            self.planes.shape,
            *kind,
            self.planes.spacing,
            own.microns,
            own.channels,
            self.planes.origin,
            own.metadata.is_developed,
            own.precision is None,
            *origin,
        )


def images_of(document: Document, job: Job) -> tuple[list[Image], list[str]]:
    """Each plane or volume of a file, and notes on what was made of its metadata."""
    fitted, notes = [], []
    for one in document.series:
        instrument = instrument_of(one, job.axes)
        settings, remarks = job.settings.for_instrument(instrument)
        is_stack = instrument.has_depth or instrument.may_have_depth
        if is_stack and settings.source == Estimator("auto"):
            volume = Planes.of(one, 3, job.axes)
            if shows_beads(volume.survey(0), settings.options):
                settings = dataclasses.replace(settings, source=FromPoints(3))
                remarks = ["the file states no optics, so the PSF is measured from its beads"]
        planes = Planes.of(one, settings.source.rank, job.axes)
        fitted.append(
            (dataclasses.replace(planes, nodata=settings.options.nodata), settings.source)
        )
        notes += remarks
    total, numbers = sum(planes.count for planes, _ in fitted), itertools.count()
    images = [
        Image(planes, index, next(numbers), total, source)
        for planes, source in fitted
        for index in range(planes.count)
    ]
    return _with_choices(images, job.choices) if job.choices else images, notes


def _with_choices(images: list[Image], choices: Sequence[Choice]) -> list[Image]:
    keys = list(dict.fromkeys(image.series_key for image in images))
    channels = len({image.channel for image in images})
    if len(choices) % channels:
        raise ValueError(f"the settings have {len(choices)} plans, but it has {channels} channels")
    is_alike = len(choices) == len(keys)  # Otherwise its first series speaks for all.
    places = {key: place if is_alike else place % channels for place, key in enumerate(keys)}
    return [dataclasses.replace(i, choice=choices[places[i.series_key]]) for i in images]


def series_among(job: Job, images: Sequence[Image]) -> list[list[Image]]:
    """The groups of a file's images that are to share one plan."""
    groups: dict[Hashable, list[Image]] = {}
    for image in () if job.per_plane else images:
        groups.setdefault(image.series_key, []).append(image)
    return [group for group in groups.values() if len(group) > 1]


@torch.no_grad()
def plan_series(job: Job, images: Sequence[Image]) -> Plan:
    readers = [functools.partial(image.planes.read, image.index) for image in images]
    planes, settings = images[0].planes, images[0].settings(job.settings)
    return series.plan_series(readers, (1, *planes.shape), settings, planes.origin)


def _within(job: Job, image: Image, survey: Survey) -> Survey:
    return dataclasses.replace(survey, job_samples=image.job_samples, device=image.device(job))


def _plan(survey: Survey, image: Image, settings: Settings) -> Plan:
    if image.shared is None:
        return plan(survey, settings)
    return plan_in_series(image.shared, survey, settings.options)


def _sampling(image: Image, settings: Settings) -> Sampling | None:
    return None if image.shared else settings.sampling(image.planes.shape[1:])


@torch.no_grad()
def restore_batch(job: Job, images: Sequence[Image]) -> list[tuple[np.ndarray | None, Report]]:
    """Restore images of one likeness that fit in memory together. None stands for no change."""
    piece = Piece.joined([image.planes.read(image.index) for image in images])
    piece, settings = piece.to(images[0].device(job)), images[0].settings(job.settings)
    survey = Survey.of(piece.crop, piece.pixels.shape, _sampling(images[0], settings))
    survey = dataclasses.replace(
        survey,
        table_steps=tuple(i.planes.table_step for i in images),
        origin=images[0].planes.origin,
    )
    planned = _plan(_within(job, images[0], survey), images[0], settings)
    pixels, convergence = execution.restore(piece, planned, _recording(job, images, (), planned))
    return [
        (
            None if _is_copy(job, planned, row) else colours,
            report(job, images[row], planned, row, convergence),
        )
        for row, colours in enumerate(pixels.cpu().numpy())
    ]


@torch.no_grad()
def survey_image(job: Job, image: Image) -> Survey:
    """For an image that is read piece by piece. The survey is small, so it stays on the CPU."""
    survey = image.planes.survey(image.index, _sampling(image, image.settings(job.settings)))
    survey = _within(job, image, survey)
    if image.source.is_estimate and image.shared is None:
        survey.look_ahead()
    return survey


@torch.no_grad()
def plan_image(job: Job, image: Image) -> Plan:
    return _plan(image.survey or survey_image(job, image), image, image.settings(job.settings))


@torch.no_grad()
def restore_tile(
    job: Job, image: Image, planned: Plan, tile: Tile
) -> tuple[np.ndarray | None, Convergence]:
    if _is_copy(job, planned, 0) and not (job.history or image.reference):
        return None, Convergence.idle(planned.weight, None)
    device = image.device(job)
    planned = planned.mapped(lambda tensor: tensor.to(device))
    piece = read_window(
        lambda region: image.planes.read(image.index, region), tile.window, image.planes.shape[1:]
    )
    recording = _recording(job, [image], tile.core, planned)
    pixels, convergence = apply(planned, tile, piece.to(device), recording)
    return None if _is_copy(job, planned, 0) else pixels[0].cpu().numpy(), convergence.cpu()


def _is_copy(job: Job, planned: Plan, row: int) -> bool:
    return planned.decisions[row].untouched and job.settings.options.dtype is None


def _recording(
    job: Job, images: Sequence[Image], region: Region, planned: Plan
) -> Recording | None:
    truths = [image.reference.read(image.index, region) for image in images if image.reference]
    if not truths:
        return Recording() if job.history else None
    is_float = images[0].planes.series.pixels.dtype.kind == "f"
    return Recording(units.on_unit_scale(Piece.joined(truths).pixels, is_float, planned.scale))


def _psnr_peak(image: Image, reference: Planes, planned: Plan) -> torch.Tensor:
    """As the restorer has it. Only the truth's extremes matter, so it is read tile by tile."""
    if reference.series.pixels.dtype.kind != "f":
        return torch.ones(())
    ends = extremes_by_tile(functools.partial(reference.read, image.index), (1, *reference.shape))[
        1
    ]
    ends, is_float = ends[:, :2].reshape(1, -1), image.planes.series.pixels.dtype.kind == "f"
    return units.psnr_peak(ends, units.divisor_of(ends, is_float, planned.scale.cpu()))[0]


@torch.no_grad()
def report(job: Job, image: Image, planned: Plan, row: int, convergence: Convergence) -> Report:
    own, iterations = planned.rows([row]), int(convergence.iterations[row])
    history = convergence.history(math.prod(planned.image_shape))
    if image.reference is not None and "psnr" in history:
        history["psnr"] = history["psnr"] + 20 * _psnr_peak(image, image.reference, own).log10()
    has_pedestal = own.formulation.noise == "poisson" and own.sensor and own.sensor.pedestal.any()
    tells_of_noise = not own.decided.untouched and (own.decided.resolution or has_pedestal)
    is_first, resolution = image.number == 0 and not own.decided.untouched, own.decided.resolution
    has_points, rings = bool(resolution and resolution.has_points), None

    def read(region: Region) -> Piece:
        return image.planes.read(image.index, region).to(own.scale.device)

    if is_first and job.assess and resolution and not has_points:
        rings = Resolved("Fourier ring correlation", *assessing.ring_resolutions(own, read))
    is_float = image.planes.series.pixels.dtype.kind == "f"
    return Report(
        scale=float(own.scale) if is_float and own.scale != 1 else None,
        has_points=has_points,
        resolution=rings,
        residual=assessing.residual(own, read) if is_first and job.preview else None,
        estimate=next(iter(own.blur.estimates), None),
        description=image.source.part(*image.part_of_psf).description,
        sensor=own.sensor.described(float(own.scale)) if tells_of_noise and own.sensor else None,
        advice=profile.advice if (profile := image.planes.origin.likeliest) else "",
        varying=own.blur.varies,
        gamma=own.decided.curve.gamma,
        weight=float(f"{float(own.weight):.6g}"),
        iterations=iterations,
        converged=bool(convergence.converged[row]),
        stop_reason=StopReason(int(convergence.stop_reasons[row])).name.lower(),
        plan=planned.described(row),
        tiles=len(own.tiles()),
        untouched=own.decided.untouched,
        tally=Tally(*convergence.tally[row].tolist()),
        history={
            name: curve[: max(iterations, 1), row].cpu().numpy() for name, curve in history.items()
        },
    )
