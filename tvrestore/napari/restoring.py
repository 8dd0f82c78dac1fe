"""The plug-in's work on plain arrays. It knows nothing of napari or Qt."""

import math
from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tvrestore.files.document import Admission, Document, Series
from tvrestore.jobs.plans import Plans
from tvrestore.jobs.tasks import Job
from tvrestore.psf.measured import tidied
from tvrestore.psf.stored import StoredPsf
from tvrestore.restore.options import Options
from tvrestore.restore.settings import Settings

_PREVIEW = {2: (384, 384), 3: (64, 128, 128)}


@dataclass(frozen=True)
class Picture:
    """A layer's values. `scale` is in micrometres, and has no entry for a last axis of colours."""

    values: ArrayLike
    scale: Sequence[float]
    is_rgb: bool
    is_volume: bool

    @property
    def rank(self) -> int:
        return 2 + self.is_volume

    def document(self) -> Document:
        """Axes before the plane's or the volume's own make a series, as time does."""
        axes = "ZYX"[-self.rank :].rjust(len(self.scale), "T") + "S" * self.is_rgb
        Admission().check(np.shape(self.values), axes, getattr(self.values, "dtype", float))
        pixels = np.asarray(self.values)
        series = Series(
            pixels,
            axes,
            "rgb" if self.is_rgb else "grey",
            alpha=3 if self.is_rgb and pixels.shape[-1] == 4 else None,
            spacing=dict(zip("ZYX"[-self.rank :], self.scale[-self.rank :], strict=True)),
        )
        return Document("NumPy", (series,))


@dataclass(frozen=True)
class Beads:
    picture: Picture


@dataclass(frozen=True)
class Restored:
    values: np.ndarray  # with all of the picture's axes
    corner: tuple[int, ...]  # where they start in it
    notes: list[str]


def restore(
    picture: Picture,
    psf: str | Picture | Beads,
    strength: float,
    around: Sequence[float] | None = None,
) -> Generator[float, None, Restored]:
    """Yields the share that is done. With `around`, only a crop about that place is restored.

    Each step of `strength` halves the automatic weight.
    """
    notes: list[str] = []
    document = picture.document()
    options = Options(dtype=None if picture.is_rgb else "float32")
    plans = Plans(document, Job(Settings.of(_psf(psf, notes), "auto", options)))
    planes, images = plans.images[0].planes, plans.images
    shape = document.series[0].pixels.shape
    crop: tuple[slice, ...] = ()
    place = [0] * len(picture.scale)
    if around is not None:
        place = [min(max(round(at), 0), n - 1) for at, n in zip(around, shape, strict=False)]
        images = [images[planes.index_at(dict(enumerate(place)))]]
        crop = tuple(map(_span, place[-planes.rank :], _PREVIEW[planes.rank], planes.shape[1:]))
        place[-planes.rank :] = [span.start for span in crop]
    # Pages of it that a crop does not touch are never allocated.
    result = np.zeros(shape, options.dtype or document.series[0].pixels.dtype)
    for done, image in enumerate(images):
        plan = plans.of(image)
        if strength and plan.weight > 0:
            plan = plan.with_weight(float(plan.weight) * 2**-strength)
        tiles = [plan.preview_tile(crop)] if crop else plan.tiles()
        for count, tile in enumerate(tiles):
            yield (done + count / len(tiles)) / len(images)
            planes.write(result, image.index, tile.core, plans.applied(image, plan, tile))
        notes += [one.description for one in plan.blur.estimates]
        notes += [f"weight {float(plan.weight):.3g}"] * (not plan.decided.untouched)
    if crop:
        result = result[*(slice(at, at + 1) for at in place[: -planes.rank]), *crop].copy()
    return Restored(result, tuple(place), list(dict.fromkeys([*plans.notes, *notes])))


def _span(middle: int, side: int, size: int) -> slice:
    start = max(min(middle - side // 2, size - side), 0)
    return slice(start, min(start + side, size))


def _psf(psf: str | Picture | Beads, notes: list[str]) -> str | StoredPsf:
    """One from a layer brings that layer's voxel size, and is resampled to the picture's."""
    if isinstance(psf, str):
        return psf
    picture = psf.picture if isinstance(psf, Beads) else psf
    if isinstance(psf, Beads):
        plans = Plans(picture.document(), Job(Settings.of("points", 0, Options(varying=False))))
        (estimate,) = plans.of(plans.images[0]).blur.estimates
        kernel, remarks = estimate.kernel.numpy(), [estimate.description]
    elif picture.is_rgb or math.prod(np.shape(picture.values)[: -picture.rank]) > 1:
        raise ValueError(f"the PSF's layer must be one grey {picture.rank}-D image")
    else:
        values = np.asarray(picture.values, float)
        kernel, remarks = tidied(values.reshape(values.shape[-picture.rank :]), picture.rank)
    notes += remarks
    return StoredPsf(kernel, voxel=tuple(picture.scale[-kernel.ndim :]))
