"""A blur that is measured from the stars or beads in each image."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from tvrestore.blind import BlurEstimate, points
from tvrestore.imaging.background import SPARSE
from tvrestore.imaging.profiles import SKY
from tvrestore.limits import MAX_ESTIMATED_SIDE
from tvrestore.notices import notify
from tvrestore.psf.placement import half_widths
from tvrestore.restore.blurs.field import blur_of_estimates
from tvrestore.restore.blurs.protocols import Blur, Instrument, Source
from tvrestore.restore.options import Options
from tvrestore.restore.survey import Survey

# What it takes for an image to count as a star field, when nobody has said that it is one.
_LEAST_COUNT, _LEAST_SHARE, _WIDEST = 8, 0.3, 16.0
_MOST_SCATTER = 0.06  # Stars differ by less. Galaxies, and lamps far and near, differ by more.
_LEAST_BEADS = 3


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
        return blur_of_estimates(self.constant_estimates(survey, options), survey, options)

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
    is_sky = survey.origin.profile is SKY  # A nebula may fill its frame.
    is_deep = not survey.dtype.is_floating_point and survey.dtype.itemsize > 1
    least = (SKY if is_deep else survey.profiles[row]).least_sky_for_stars
    if not is_sky and survey.background.flat_share[row].min() < least:
        return None
    try:
        found = _measured(survey, row, options)
    except ValueError:
        return None
    is_field = found.grey.count >= _LEAST_COUNT // (1 + is_sky) and found.share >= _LEAST_SHARE
    is_field = is_field and (is_sky or is_deep or found.grey.scatter <= _MOST_SCATTER)
    return _estimate(found) if is_field and max(found.widths) <= _WIDEST else None


def shows_beads(survey: Survey, options: Options) -> bool:
    """Whether a volume is empty but for some beads that are alike."""
    if survey.background.flat_share.min() < SPARSE:
        return False
    try:
        found = _measured(survey, 0, replace(options, varying=False))
    except ValueError:
        return False
    # Still points in a time series run through all of its planes.
    is_small = max(found.widths[1:]) <= _WIDEST and 2 * found.widths[0] < survey.shape[2]
    return is_small and found.grey.count >= _LEAST_BEADS and found.share >= _LEAST_SHARE


def _measured(survey: Survey, row: int, options: Options) -> points.Points:
    scale = float(survey.scale_and_range[0][row])
    values = (survey.windows[row].detach() / scale).float().cpu().numpy()
    if survey.visible is not None:
        values = np.where(survey.visible[row].cpu().numpy(), values, np.nan)
    ceiling = float(survey.saturation_level[row])
    # One clipped colour spoils a star.
    greys = np.where((values >= ceiling).any(1), values.max(1), values.mean(1))
    windows = []
    # In 8 bits, a picture's colour is too coarse to have PSFs of its own.
    has_colours = survey.shape[1] == 3 and survey.dtype.itemsize > 1
    for grey, colours, place in zip(greys, values, survey.places, strict=True):
        corner = [span.start for span in place]
        if options.region is not None:
            left, top, width, height = options.region
            rows, columns = (np.arange(span.start, span.stop) for span in place[-2:])
            inside = np.outer(
                (rows >= top) & (rows < top + height), (columns >= left) & (columns < left + width)
            )
            grey = np.where(inside, grey, np.nan)
        windows.append(points.Window(grey, corner, colours if has_colours else ()))
    longest = options.psf_size or MAX_ESTIMATED_SIDE
    varying = options.varying if options.region is None or options.varying is True else False
    if varying is True and len(survey.shape) > 4:
        raise ValueError("varying is for planes; the beads of a volume give one PSF")
    found = points.measure(windows, ceiling, longest, survey.shape[2:], varying)
    if varying is True and not found.grey.degree:
        notify(
            f"{found.grey.count} points are too few for a PSF that varies, so their mean is used"
        )
    return found


def _estimate(found: points.Points) -> BlurEstimate:
    grey, widths = found.grey, " x ".join(f"{width:.2f}" for width in found.widths[::-1])
    count = f"{grey.count} point{'s' * (grey.count > 1)}"
    estimate = BlurEstimate(
        torch.from_numpy(grey.kernel()), "points", f"the mean of {count}, FWHM {widths} px"
    )
    if found.colours:
        colours = torch.from_numpy(np.array([one.kernel() for one in found.colours]))
        estimate = replace(estimate, kernel=colours[1], colours=colours)
    if not grey.degree:
        return estimate
    fields = torch.from_numpy(np.array([one.field() for one in found.colours or [grey]]))
    widest = max(half_widths(kernel).max() for kernel in fields.flatten(0, 2).numpy())
    return replace(
        estimate,
        description=f"a field from {count}, FWHM {widths} px in the middle and up to {widest:.2f}",
        field=fields[len(fields) // 2],
        colour_fields=fields if found.colours else None,
    )
