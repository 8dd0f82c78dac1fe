"""The PSF from an image's own stars or beads, in two or three dimensions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from tvrestore.blind.stamps import REACH, Fit, Stamps, best_fit, fit
from tvrestore.psf.placement import half_widths

_SIGMAS = 6.0  # by which a smoothed peak stands over the noise
_SCALES = (1.0, 2.0, 4.0)  # of that smoothing, in pixels
_AMPLE = 60.0  # the same, from which a point needs no more of it
_MOST = 400
_CROWDING = 0.1  # A neighbour counts from this share of a point's own height.
_BACKGROUND_BLOCK = 48


@dataclass(frozen=True)
class Window:
    """Part of an image, and where it starts. Missing samples are NaN."""

    values: np.ndarray
    corner: Sequence[int]
    colours: Sequence[np.ndarray] = ()  # like `values`, which is their mean


@dataclass(frozen=True)
class Points:
    grey: Fit
    colours: tuple[Fit, ...]  # about the grey's centres, so that they keep their misalignment
    widths: tuple[float, ...]  # at half maximum, along each axis
    share: float  # of the peaks that were tried, which agreed


@dataclass(frozen=True)
class _Peak:
    image: np.ndarray  # its window, less the background
    colours: Sequence[np.ndarray]  # the same for each
    smooth: np.ndarray
    place: np.ndarray
    whole_place: np.ndarray
    height: float  # when smoothed
    noise: float
    significance: float
    is_clipped: bool


def measure(
    windows: Sequence[Window],
    ceiling: float,
    longest: int,
    frame: Sequence[int],
    varying: bool | str = False,
) -> Points:
    """`ceiling` is the value from which a sample may be clipped. `frame` is the whole image's."""
    scale, peaks, usable = _matched_peaks(windows, ceiling)
    if not usable:
        cause = "are all clipped or single hot pixels" if peaks else "stand clear of the noise"
        raise ValueError(f"psf points: {'the peaks' if peaks else 'no stars or beads'} {cause}")
    brightest = usable[: max(len(usable) // 3, 1)]
    if scale == _SCALES[0]:
        widths = np.median([half_widths(peak.image, peak.place) for peak in brightest], 0)
    else:  # Noise would end a faint profile early.
        widths = np.quantile([half_widths(peak.smooth, peak.place) for peak in usable], 0.25, 0)
        widths = np.sqrt((widths**2 - 4 * scale**2).clip(4))
    reach = np.ceil(np.minimum(REACH * widths + 1, np.array(usable[0].image.shape) - 1)).astype(int)
    reach = reach.clip(1, (longest - 1) // 2)

    places = np.array([peak.whole_place for peak in peaks]) / widths
    heights = np.array([peak.height for peak in peaks])
    apart = [p for p in usable if _is_isolated(places - p.whole_place / widths, heights / p.height)]
    cut = [(stamp, p) for p in apart if (stamp := _stamp(p, widths, reach)) is not None]
    if not cut:
        raise ValueError("psf points: no star or bead stands apart from the others and the rim")
    noises = np.array([peak.noise for _, peak in cut])
    places = (
        2 * np.array([peak.whole_place[-2:] for _, peak in cut]) / np.subtract(frame[-2:], 1) - 1
    )
    grey, *colours = (
        Stamps(values, noises * (len(apart[0].colours) ** 0.5 if index else 1), places, widths)
        for index, values in enumerate(np.stack([stamp for stamp, _ in cut], 1))
    )
    best = best_fit(grey, len(frame) == 2 and varying)
    measured = tuple(map(float, half_widths(best.kernel(), reach)))
    by_colour = tuple(fit(one, best.degree) for one in colours)
    return Points(best, by_colour, measured, best.count / len(usable))


def _matched_peaks(
    windows: Sequence[Window], ceiling: float
) -> tuple[float, list[_Peak], list[_Peak]]:
    """The smoothing that shows the points best, its peaks, and those of them that are of use."""
    best, most = (_SCALES[0], list[_Peak](), list[_Peak]()), 0.0
    for scale in _SCALES:
        found = {tuple(p.whole_place): p for one in windows for p in _peaks(one, ceiling, scale)}
        peaks = sorted(found.values(), key=lambda peak: -peak.height)[: 20 * _MOST]
        usable = [peak for peak in peaks if not peak.is_clipped and not _is_hot(peak)][:_MOST]
        clearness = [peak.significance for peak in usable[:10]]
        if sum(clearness) > 1.15 * most or scale == _SCALES[0]:
            best, most = (scale, peaks, usable), sum(clearness)
        if clearness and np.median(clearness) > _AMPLE:
            break
    return best


def _peaks(window: Window, ceiling: float, scale: float) -> list[_Peak]:
    if not np.isfinite(window.values).any():
        return []
    image = window.values - _background(window.values)
    filled = np.nan_to_num(image)
    smooth = _smoothed(filled, scale)
    noise, floor = (_spread(one[np.isfinite(image)]) for one in (filled, smooth))
    floor = max(floor, 1e-4 * smooth.max() / _SIGMAS)
    is_peak = (smooth == ndimage.maximum_filter(smooth, 5)) & (smooth > _SIGMAS * floor)
    # A peak of noise on a glow is high, but it is not clear.
    rises = smooth if scale > _SCALES[0] else smooth - ndimage.gaussian_filter(smooth, 4 * scale)
    top = np.nanmax(window.values)
    is_flat_topped = np.count_nonzero(window.values == top) > 2
    clipped = ndimage.maximum_filter(
        window.values >= (min(top, ceiling) if is_flat_topped else ceiling), 5
    )
    colours = [one - _background(one) for one in window.colours]
    return [
        _Peak(
            image,
            colours,
            smooth,
            at,
            at + window.corner,
            height,
            noise,
            rises[*at] / floor,
            clipped[*at],
        )
        for at, height in zip(np.argwhere(is_peak), smooth[is_peak], strict=True)
    ]


def _smoothed(image: np.ndarray, scale: float) -> np.ndarray:
    if scale == _SCALES[0]:
        return ndimage.gaussian_filter(image, scale)
    # Faint points are outshone by hot pixels, and by the glow of a cluster or a nebula.
    image = ndimage.median_filter(image, 3, axes=(-2, -1))
    return ndimage.gaussian_filter(image, scale) - ndimage.gaussian_filter(image, 4 * scale)


def _spread(values: np.ndarray) -> float:
    """The standard deviation, from the dark side, where there are no stars."""
    values = values[:: max(len(values) // 200_000, 1)]
    below = values[values <= np.median(values)] - np.median(values)
    return float(
        max(
            1.4826 * np.median(abs(below)),
            0.7 * np.sqrt(np.mean(below.clip(np.quantile(below, 0.01)) ** 2)),
        )
    )


def _background(values: np.ndarray) -> np.ndarray:
    """Medians of wide blocks, through all planes, joined by straight lines."""
    level = np.nan_to_num(values, nan=np.nanmedian(values))
    counts = [max(n // _BACKGROUND_BLOCK, 1) for n in values.shape[-2:]]
    bands = np.array_split(level, counts[0], -2)
    medians = np.array(
        [[np.median(b) for b in np.array_split(band, counts[1], -1)] for band in bands]
    )
    medians = ndimage.median_filter(medians, 3, mode="nearest")
    zoom = np.array(values.shape[-2:]) / counts
    return ndimage.zoom(medians, zoom, order=1, mode="nearest", grid_mode=True)


def _cut(image: np.ndarray, place: np.ndarray, reach: Sequence[int] | np.ndarray) -> np.ndarray:
    """Round a place, with NaN beyond the rim."""
    low, high = place - reach, place + reach + 1
    inside = image[*map(slice, low.clip(0), high)].astype(float)
    margins = np.stack([(-low).clip(0), (high - image.shape).clip(0)], 1)
    return np.pad(inside, margins, constant_values=np.nan)


def _is_hot(peak: _Peak) -> bool:
    """Light spreads both ways within a plane. A hot pixel or a cosmic ray's track does not."""
    near = np.nan_to_num(
        _cut(peak.image, peak.place, [0] * (peak.image.ndim - 2) + [2, 2])
    ).reshape(5, 5)
    row, column = np.add(np.unravel_index(near[1:-1, 1:-1].argmax(), (3, 3)), 1)
    beside = min(
        near[row - 1, column] + near[row + 1, column], near[row, column - 1] + near[row, column + 1]
    )
    return bool(beside + 2 * peak.noise < 0.25 * near[row, column])


def _is_isolated(offsets: np.ndarray, heights: np.ndarray) -> bool:
    """From where all peaks lie, in widths, and how high they are against this one.

    A wide bead has several peaks of noise on its top, of which the highest stands for it.
    """
    distances = np.linalg.norm(offsets, axis=1)
    is_along_axis = (offsets.shape[1] == 3) & (np.linalg.norm(offsets[:, -2:], axis=1) < 1)
    least = np.select([distances < 0.7, is_along_axis], [1, 0.5], _CROWDING)
    return not ((distances <= REACH) & (heights > least)).any()


def _stamp(peak: _Peak, widths: np.ndarray, reach: np.ndarray) -> np.ndarray | None:
    """The point in the middle of a frame, then each colour. None if its core is not all there."""
    margin = 3
    stamp = _cut(peak.image, peak.place, reach + margin)
    offsets = np.indices(stamp.shape).reshape(stamp.ndim, -1).T - reach - margin
    is_missing = np.isnan(stamp)
    if is_missing.ravel()[((offsets / np.maximum(0.7 * widths, 1)) ** 2).sum(1) <= 1].any():
        return None
    values, centre = np.nan_to_num(stamp).ravel(), np.zeros(stamp.ndim)
    is_near = (abs(offsets) <= 1.5 * widths + margin).all(1)
    values, offsets = values[is_near], offsets[is_near]
    for _ in range(12):  # A centroid under a window that follows it.
        weights = values * np.exp(-2 * (((offsets - centre) / widths) ** 2).sum(1))
        if weights.sum() <= 0:
            return None
        centre += 1.5 * (weights @ offsets / weights.sum() - centre)
    if (abs(centre) > margin).any():
        return None
    order = 3 if stamp.ndim == 3 else 5
    layers = [stamp, *(_cut(one, peak.place, reach + margin) for one in peak.colours)]
    moved = np.array(
        [ndimage.shift(np.nan_to_num(one), -centre, order=order, mode="nearest") for one in layers]
    )
    if is_missing.any():
        moved[:, ndimage.shift(is_missing * 1.0, -centre, order=1, mode="nearest") > 0] = np.nan
    return moved[:, *(slice(margin, -margin),) * stamp.ndim]
