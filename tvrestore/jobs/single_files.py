"""Small jobs on single files: estimate a blur, make a test image, compare two images."""

import math
from pathlib import Path

import numpy as np
import torch
from skimage.metrics import structural_similarity

from tvrestore.blind import BlurEstimate
from tvrestore.files import formats, publishing
from tvrestore.files.document import Admission
from tvrestore.imaging import units
from tvrestore.jobs.open_file import OpenFile
from tvrestore.jobs.outcome import cause_of, warning_of
from tvrestore.jobs.planes import Planes
from tvrestore.jobs.tasks import Job, images_of
from tvrestore.jobs.worklist import Item
from tvrestore.psf.stored import StoredPsf
from tvrestore.restore.blurs import saving
from tvrestore.restore.options import Options
from tvrestore.restore.settings import Settings

_SSIM_WINDOW = 7


def psf_of_file(source: Path, job: Job) -> tuple[list[BlurEstimate], StoredPsf, list[str]]:
    """The estimate for each plane or volume, if there are any; what to save; and notes."""
    document = formats.read_image(source)
    images, notes = images_of(document, job)
    notes += map(warning_of, document.damage)
    if known := images[0].source.stored(images[0].planes.shape[1:]):
        return [], images[0].planes.calibrated(known), notes
    estimates: list[BlurEstimate] = []
    for image in images:
        own = image.settings(job.settings)
        survey = image.planes.survey(image.index, own.sampling(image.planes.shape[1:]))
        estimates += own.source.estimates(survey, own.options)
    return estimates, images[0].planes.calibrated(saving.estimates_to_store(estimates)), notes


def blur_file(
    item: Item, psf: object, sigma: float, seed: int, axes: str | None, overwrite: bool
) -> list[str]:
    """Returns notes for the user."""
    job, random = Job(Settings.of(psf, 0, Options()), axes=axes), np.random.default_rng(seed)
    file = OpenFile.of(item, job, Admission())
    for image in file.images:
        piece, source = image.planes.read(image.index), image.settings(job.settings).source
        blurred = source.blurred(piece.filled().double())[0].numpy()
        scale = float(image.planes.survey(image.index).scale_and_range[0])
        blurred += sigma * scale * random.standard_normal(blurred.shape)
        colours = units.to_dtype(torch.from_numpy(blurred), piece.pixels.dtype).numpy()
        file.put(
            image,
            colours
            if piece.visible is None
            else np.where(piece.visible[0], colours, piece.pixels[0]),
        )
    with publishing.claimed(item.output):
        partial, notes = file.write()
        publishing.publish(partial, item.output, overwrite)
    return [*map(warning_of, file.document.damage), *notes]


def compare_files(first: Path, second: Path, axes: str | None) -> tuple[float, float]:
    """PSNR and mean SSIM, on the [0, 1] scale. Alpha is not compared."""
    both = []
    for path in (first, second):
        try:
            both.append(_images(path, axes))
            scales = [planes.survey(index).scale_and_range[0] for planes, index in both[-1]]
        except (ValueError, OSError) as error:
            raise ValueError(f"{path}: {cause_of(error)}") from error
    shapes = [[planes.shape for planes, _ in images] for images in both]
    if shapes[0] != shapes[1]:
        one, other = (f"{len(group)} x {group[0]}" for group in shapes)
        raise ValueError(f"{first} and {second} differ in shape: {one} and {other}")
    squares, similarities, scale = 0.0, [], torch.stack(scales).amax(0).double()
    for pair in zip(*both, strict=True):
        a, b = (planes.read(index).pixels for planes, index in pair)
        a, b = units.on_unit_scale(a, b.is_floating_point(), scale)[0], b[0].double() / scale
        squares += float((a - b).square().sum())
        window = min(_SSIM_WINDOW, (min(a.shape[1:]) - 1) // 2 * 2 + 1)
        similarities.append(
            structural_similarity(
                a.numpy(),
                b.numpy(),
                data_range=1,
                channel_axis=0,
                win_size=window,
                use_sample_covariance=window > 1,
            )
        )
    mean = squares / sum(map(math.prod, shapes[0]))
    return -10 * math.log10(mean) if mean else math.inf, float(np.mean(similarities))


def _images(path: Path, axes: str | None) -> list[tuple[Planes, int]]:
    every = [Planes.of(series, 2, axes) for series in formats.read_image(path).series]
    return [(planes, index) for planes in every for index in range(planes.count)]
