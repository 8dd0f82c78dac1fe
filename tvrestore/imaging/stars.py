"""Point sources: where a plane may hold some, and how they are drawn once they are restored.

A point is a peak that curves down in every direction, clear of the noise, and is no wider than
the PSF. An edge or a filament curves in one direction only, and a galaxy is too wide.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tvrestore.operators.neighbourhoods import (
    correlated,
    gaussian,
    least_within,
    mean_within,
    most_within,
)

SIGMAS_PER_FWHM = 1 / math.sqrt(8 * math.log(2))
_SLACK = 0.3  # of the PSF's variance
_PSF_WIDTH_ERROR = 0.3  # of its variance, summed over both axes
_SMOOTH = 0.5  # the variance from which a sampled Gaussian is the same wherever it lies
_SIGNIFICANCE = 4.0  # standard deviations of the weaker curvature
_WIDEST = 1.4  # times the PSF's width
_LEAST_CONTRAST = 0.6  # over the light that it stands on. A fainter point digs no visible ring


class Stars(NamedTuple):
    places: Tensor  # 1 round each point
    points: Tensor  # a first guess at their light
    rest: Tensor  # and at what lies under them


def slack_for(fwhm: float) -> float:
    """A point is solved for as a small patch with this variance, under a PSF that is that narrower.

    A patch can lie between pixels. It can also shrink for a star that is a little sharper than the
    PSF, which would otherwise dig a ring in the light round it.
    """
    return _SLACK * (fwhm * SIGMAS_PER_FWHM) ** 2


def find(light: Tensor, variance: Tensor, saturated: Tensor | None, fwhm: float) -> Stars:
    """In `(B, C, h, w)` without its background, under a PSF of this width in pixels."""
    sigma, reach = max(fwhm * SIGMAS_PER_FWHM, 0.8), math.ceil(fwhm)
    near, far = gaussian(light, sigma), gaussian(light, 2 * sigma)
    (mean, weaker), (broad, _) = _curvatures(near), _curvatures(far)
    # The norm of a Gaussian's second derivative gives the noise of a curvature.
    noise = (gaussian(variance, sigma) * 3 / (16 * math.pi * sigma**6)).sqrt()
    # A Gaussian of variance v curves by 1 / v^2 at its peak.
    is_narrow = broad < mean * ((_WIDEST**2 + 1) / (_WIDEST**2 + 4)) ** 2
    under = gaussian(most_within(least_within(near, 2 * reach), 2 * reach), sigma).clamp_min(0)
    is_clear = (weaker > _SIGNIFICANCE * noise) & (4 * sigma**2 * mean > _LEAST_CONTRAST * under)
    peaks = (is_narrow & is_clear & (mean == most_within(mean, 1))).to(light.dtype)
    places = most_within(peaks, max(round(fwhm / 2.5), 1) + 1)
    fluxes = peaks * mean * (8 * math.pi * sigma**4)
    if saturated is not None:  # The core of a clipped star is flat, but small.
        clipped = saturated.to(light.dtype)
        broad_areas = most_within(least_within(clipped, 2 * reach), 4 * reach)
        cores = clipped * (1 - broad_areas)
        middles = gaussian(cores, 2 * sigma)
        middles = cores * (middles == most_within(middles, 1))
        # Only its wings tell its light, so it has no freedom to be wide.
        apart, own = 1 - most_within(cores, reach), math.ceil(slack_for(fwhm) ** 0.5)
        places = (places * apart).maximum(most_within(middles, own))
        total, count = (mean_within(one, reach) for one in (light.clamp_min(0), middles))
        fluxes = fluxes * apart + middles * total / count.clamp_min(1e-6)
    covered = gaussian(most_within(places, reach), sigma)
    return Stars(places, gaussian(fluxes, 0.6) * places, torch.lerp(light, under, covered))


def drawn(points: Tensor, before: float, after: float) -> Tensor:
    """Restored `points` as Gaussians of FWHM `after`, for a PSF of FWHM `before`.

    A point comes out of the solve as a small patch, shaped by the pixels and by the PSF's errors.
    A patch that is no wider than those explain is gathered on its centre of light. A double is not.
    """
    down, across, spread = _moments(points, math.ceil(0.8 * before))
    spread = spread.maximum(_moments(points, math.ceil(1.6 * before))[2])
    explained = 2 * slack_for(before) + _PSF_WIDTH_ERROR * (before * SIGMAS_PER_FWHM) ** 2
    gathered = points * (2 - spread / explained).clamp(0, 1)
    variance = (after * SIGMAS_PER_FWHM) ** 2
    first = variance if variance < 2 * _SMOOTH else _SMOOTH
    placed = _placed(gathered, down, across, first)
    rest = gaussian(points - gathered, math.sqrt(max(variance - slack_for(before), 0)))
    return rest + gaussian(placed, math.sqrt(variance - first))


def _moments(points: Tensor, reach: int) -> tuple[Tensor, Tensor, Tensor]:
    """Of the light round each pixel: where its centre lies from there, and its variance."""
    offsets = range(-reach, reach + 1)

    def moment(down: int, across: int) -> Tensor:
        rows = correlated(points, [n**down for n in offsets], -2)
        return correlated(rows, [n**across for n in offsets], -1)

    light = moment(0, 0).clamp_min(1e-12)
    down, across = moment(1, 0) / light, moment(0, 1) / light
    return down, across, (moment(2, 0) + moment(0, 2)) / light - down**2 - across**2


def _placed(light: Tensor, down: Tensor, across: Tensor, variance: float) -> Tensor:
    """Each pixel's light as a small Gaussian, so far from where it was."""
    where = light.nonzero().unbind(1)
    steps, lines = torch.arange(-3, 4, device=light.device), []
    for start, shift, size in zip(where[2:], (down, across), light.shape[2:], strict=True):
        target = (start + shift[where])[:, None]
        pixels = target.detach().round().long() + steps
        shares = (-((pixels - target) ** 2) / (2 * variance)).softmax(1)
        lines.append((pixels.clamp(0, size - 1), shares))
    (rows, tall), (columns, wide) = lines
    planes = where[0][:, None, None], where[1][:, None, None]
    spots = (light[where][:, None] * tall)[:, :, None] * wide[:, None]
    places = *planes, rows[:, :, None], columns[:, None]
    return torch.zeros_like(light).index_put(places, spots, accumulate=True)


def _curvatures(image: Tensor) -> tuple[Tensor, Tensor]:
    """Downward: the mean of the two principal curvatures, and the weaker one."""
    wide = torch.nn.functional.pad(image, [1] * 4, "replicate")
    down, across = -wide.diff(2, -2)[..., 1:-1], -wide.diff(2, -1)[..., 1:-1, :]
    rows = wide[..., 2:, :] - wide[..., :-2, :]
    mean = (down + across) / 2
    return mean, mean - torch.hypot((down - across) / 2, (rows[..., 2:] - rows[..., :-2]) / 4)
