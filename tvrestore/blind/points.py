"""The PSF as the mean of an image's own stars or beads, in two or three dimensions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

_SIGMAS = 6.0  # by which a smoothed peak stands over the noise
_SCALES = (1.0, 2.0, 4.0)  # of that smoothing, in pixels
_AMPLE = 60.0  # the same, from which a point needs no more of it
_MOST = 400
_REACH = 3.0  # of the frame, in widths
_CROWDING = 0.1  # A neighbour counts from this share of a point's own height.
_BACKGROUND_BLOCK = 48


@dataclass(frozen=True)
class Window:
    """Part of an image, and where it starts. Missing samples are NaN."""

    values: np.ndarray
    corner: Sequence[int]


@dataclass(frozen=True)
class Points:
    kernel: np.ndarray
    count: int
    widths: tuple[float, ...]  # at half maximum, along each axis
    share: float  # of the peaks that were tried, which agreed


@dataclass(frozen=True)
class _Peak:
    image: np.ndarray  # its window, less the background
    smooth: np.ndarray
    place: np.ndarray
    whole_place: np.ndarray
    height: float  # when smoothed
    noise: float
    significance: float
    is_clipped: bool


def measure(windows: Sequence[Window], ceiling: float, longest: int) -> Points:
    """`ceiling` is the value from which a sample may be clipped."""
    scale, peaks, usable = _matched_peaks(windows, ceiling)
    if not usable:
        cause = "are all clipped or single hot pixels" if peaks else "stand clear of the noise"
        raise ValueError(f"psf points: {'the peaks' if peaks else 'no stars or beads'} {cause}")
    brightest = usable[: max(len(usable) // 3, 1)]
    if scale == _SCALES[0]:
        widths = np.median([_widths(peak.image, peak.place) for peak in brightest], 0)
    else:  # Noise would end a faint profile early.
        widths = np.quantile([_widths(peak.smooth, peak.place) for peak in usable], 0.25, 0)
        widths = np.sqrt((widths**2 - 4 * scale**2).clip(4))
    reach = np.ceil(np.minimum(_REACH * widths + 1, np.array(usable[0].image.shape) - 1)).astype(
        int
    )
    reach = reach.clip(1, (longest - 1) // 2)

    places = np.array([peak.whole_place for peak in peaks]) / widths
    heights = np.array([peak.height for peak in peaks])
    apart = [p for p in usable if _is_isolated(places - p.whole_place / widths, heights / p.height)]
    stamps = [(stamp, p.noise) for p in apart if (stamp := _stamp(p, widths, reach)) is not None]
    if not stamps:
        raise ValueError("psf points: no star or bead stands apart from the others and the rim")
    images, noises = map(np.array, zip(*stamps, strict=True))
    kernel, count = _mean(images, noises, widths)
    measured = _widths(kernel, np.array(kernel.shape) // 2)
    return Points(kernel, count, tuple(map(float, measured)), count / len(usable))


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
    return [
        _Peak(
            image, smooth, at, at + window.corner, height, noise, rises[*at] / floor, clipped[*at]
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


def _widths(image: np.ndarray, place: np.ndarray) -> np.ndarray:
    """At half maximum, along each axis through a peak."""
    widths = []
    for axis, middle in enumerate(place):
        line = np.nan_to_num(image[*place[:axis], :, *place[axis + 1 :]])
        half, total = line[max(middle - 1, 0) : middle + 2].max() / 2, 0.0
        for side in (line[middle:], line[middle::-1]):
            end = int(np.argmax(np.append(side, 0) < half))
            outer = side[end] if end < len(side) else 0
            total += end - 1 + (side[end - 1] - half) / (side[end - 1] - outer) if end else 0
        widths.append(max(total, 1))
    return np.array(widths)


def _is_isolated(offsets: np.ndarray, heights: np.ndarray) -> bool:
    """From where all peaks lie, in widths, and how high they are against this one.

    A wide bead has several peaks of noise on its top, of which the highest stands for it.
    """
    distances = np.linalg.norm(offsets, axis=1)
    is_along_axis = (offsets.shape[1] == 3) & (np.linalg.norm(offsets[:, -2:], axis=1) < 1)
    least = np.select([distances < 0.7, is_along_axis], [1, 0.5], _CROWDING)
    return not ((distances <= _REACH) & (heights > least)).any()


def _stamp(peak: _Peak, widths: np.ndarray, reach: np.ndarray) -> np.ndarray | None:
    """The point in the very middle of a frame, or None if its core is not all there."""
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
    moved = ndimage.shift(np.nan_to_num(stamp), -centre, order=order, mode="nearest")
    if is_missing.any():
        moved[ndimage.shift(is_missing * 1.0, -centre, order=1, mode="nearest") > 0] = np.nan
    return moved[(slice(margin, -margin),) * stamp.ndim]


def _mean(stamps: np.ndarray, noises: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, int]:
    """Of the points that are alike. Doubles, galaxies and clumps differ from the median."""
    shape, stamps = stamps.shape[1:], stamps.reshape(len(stamps), -1)
    distances = np.linalg.norm(
        (np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2) / widths, axis=1
    )
    core, is_seen = distances <= 1.3, np.isfinite(stamps)
    rim = np.ma.array(stamps, mask=~is_seen | (distances < 0.9 * min(_REACH, distances.max())))
    stamps = np.nan_to_num(stamps - np.ma.median(rim, 1).filled(0)[:, None])
    fluxes = stamps[:, distances <= 0.7].sum(1).clip(1e-30)
    stamps, noises = stamps / fluxes[:, None], noises / fluxes
    bright = noises <= np.median(noises)
    typical = np.ma.median(np.ma.array(stamps, mask=~is_seen)[bright], 0).filled(0)
    errors = (stamps - typical) * is_seen
    misfits = np.sqrt(((errors[:, core] ** 2).mean(1) - 2 * noises**2).clip(0)) / typical.max()
    is_alike = misfits <= max(3 * np.median(misfits[bright]), 0.02)
    # No one point may rule, and a faint neighbour in its frame has no say.
    variances = noises[:, None] ** 2 + (0.003 * typical.max()) ** 2
    is_usual = errors**2 <= 16 * (variances + (0.1 * typical) ** 2)
    weights = is_alike[:, None] * (is_seen & is_usual) / variances
    kernel = ((weights * stamps).sum(0) / weights.sum(0).clip(1e-30)).reshape(shape)
    noise = 1 / math.sqrt(float((is_alike / (noises**2 + 1e-30)).sum()))
    return _without_noise(kernel, noise, max(widths.min() / 7, 1)), int(is_alike.sum())


def _without_noise(kernel: np.ndarray, noise: float, scale: float) -> np.ndarray:
    """The faint skirt is smoothed, and ends where it sinks into what noise is left."""
    smooth = ndimage.gaussian_filter(kernel, scale)
    regions, _ = ndimage.label(smooth > noise / (3.5 * scale**2) ** (kernel.ndim / 2))
    inside = regions == regions[tuple(n // 2 for n in kernel.shape)]
    kernel = np.where(smooth > 4 * scale**6 * noise, kernel, smooth).clip(0) * inside
    return kernel / kernel.sum()
