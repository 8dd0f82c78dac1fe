"""A blur that is measured from the stars or beads in each image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from tvrestore.blind import BlurEstimate, points
from tvrestore.limits import MAX_ESTIMATED_SIDE
from tvrestore.restore.blurs.kernel import blur_of_estimates
from tvrestore.restore.blurs.protocols import Blur, Instrument, Source
from tvrestore.restore.options import Options
from tvrestore.restore.survey import Survey

# What it takes for an image to count as a star field, when nobody has said that it is one.
_LEAST_COUNT, _LEAST_SHARE, _WIDEST = 8, 0.3, 16.0


@dataclass(frozen=True)
class FromPoints(Source):
    axes: int = 2

    @classmethod
    def parse(cls, psf: object) -> "FromPoints | None":
        return cls() if isinstance(psf, str) and psf == "points" else None

    def for_instrument(self, instrument: Instrument) -> tuple[Source, list[str]]:
        return FromPoints(2 + bool(instrument.has_depth or instrument.may_have_depth)), []

    def estimates(self, survey: Survey, options: Options) -> tuple[BlurEstimate, ...]:
        return tuple(_estimate(_measured(survey, row, options)) for row in range(survey.shape[0]))

    def blur_for(self, survey: Survey, options: Options) -> Blur:
        return blur_of_estimates(self.estimates(survey, options), survey, options)

    def largest_sides(self, shape: Sequence[int], options: Options) -> tuple[int, ...]:
        return (MAX_ESTIMATED_SIDE,) * self.axes

    @property
    def rank(self) -> int:
        return self.axes

    @property
    def is_estimate(self) -> bool:
        return True


def of_star_field(survey: Survey, row: int, options: Options) -> BlurEstimate | None:
    """The estimate from an image's stars, if it is mostly sky and they are many and alike."""
    if survey.background.flat_share[row].min() < survey.profiles[row].least_sky_for_stars:
        return None
    try:
        found = _measured(survey, row, options)
    except ValueError:
        return None
    is_field = found.count >= _LEAST_COUNT and found.share >= _LEAST_SHARE
    return _estimate(found) if is_field and max(found.widths) <= _WIDEST else None


def _measured(survey: Survey, row: int, options: Options) -> points.Points:
    scale = float(survey.scale_and_range[0][row])
    values = (survey.windows[row].detach() / scale).float().cpu().numpy()
    if survey.visible is not None:
        values = np.where(survey.visible[row].cpu().numpy(), values, np.nan)
    ceiling = float(survey.saturation_level[row])
    # One clipped colour spoils a star.
    greys = np.where((values >= ceiling).any(1), values.max(1), values.mean(1))
    windows = []
    for grey, place in zip(greys, survey.places, strict=True):
        corner = [span.start for span in place]
        if options.region is not None:
            left, top, width, height = options.region
            rows, columns = (np.arange(span.start, span.stop) for span in place[-2:])
            inside = np.outer(
                (rows >= top) & (rows < top + height), (columns >= left) & (columns < left + width)
            )
            grey = np.where(inside, grey, np.nan)
        windows.append(points.Window(grey, corner))
    return points.measure(windows, ceiling, options.psf_size or MAX_ESTIMATED_SIDE)


def _estimate(found: points.Points) -> BlurEstimate:
    widths = " x ".join(f"{width:.2f}" for width in found.widths[::-1])
    description = f"the mean of {found.count} point{'s' * (found.count > 1)}, FWHM {widths} px"
    return BlurEstimate(torch.from_numpy(found.kernel), "points", description)
