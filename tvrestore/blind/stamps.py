"""From stamps, each with one centred star or bead, to the PSF that they share.

Each pixel of the PSF is a polynomial in the place on the frame (as in PSFEx, Bertin 2011). Degree 0
is the mean. A higher degree is taken only if it predicts stars that it was not fitted to.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

REACH = 3.0  # of a stamp, in widths
_MOST_DEGREE, _STARS_PER_TERM = 4, 3
_BETTER = 0.9  # A higher degree must cut the error of its predictions to this share.
_MAD_TO_SIGMA = 1.4826
_CLUTTER = 3.0  # Unlike noise, it does not average out from one pixel to the next.
_SKIRT = (1.4, 2.2)  # in widths: over this range the PSF passes to the mean, which is surer
_ROUNDS = 5  # of setting outliers aside


@dataclass(frozen=True)
class Stamps:
    values: np.ndarray  # (count, *shape), with NaN where nothing is known
    noises: np.ndarray
    places: np.ndarray  # (count, 2), from -1 to 1 across the frame
    widths: np.ndarray  # of the points, along each axis


@dataclass(frozen=True)
class Fit:
    stamps: Stamps
    degree: int
    coefficients: np.ndarray  # (terms, pixels)
    count: int  # of the points that agreed
    noise: float  # of a pixel of the PSF
    error: float  # in predicting a bright point that was left out
    scatter: float  # how far a typical bright point is from the rest, beyond noise, over the peak

    def kernel(self, place: tuple[float, float] = (0, 0)) -> np.ndarray:
        """Beyond the outermost points, it stays as it is there."""
        known = self.stamps.places
        terms = _terms(np.clip([place], known.min(0), known.max(0)), self.degree)
        kernel = (terms @ self.coefficients).reshape(self.stamps.values.shape[1:])
        return _without_noise(kernel, self.noise, max(self.stamps.widths.min() / 7, 1))

    def field(self) -> np.ndarray:
        """`(rows, columns, h, w)`, with nodes from one edge of the frame to the other."""
        nodes = np.linspace(-1, 1, 2 * self.degree + 1)
        return np.array([[self.kernel((row, column)) for column in nodes] for row in nodes])


def best_fit(stamps: Stamps, varying: bool | str) -> Fit:
    """With `varying` True, the PSF changes across the frame if there are points enough."""
    best = fit(stamps, 0)
    for degree in range(1, _MOST_DEGREE + 1) if varying else ():
        if best.count < _STARS_PER_TERM * (degree + 1) * (degree + 2) // 2:
            break
        other = fit(stamps, degree)
        if other.error < _BETTER * best.error or (varying is True and not best.degree):
            best = other
    return best


def fit(stamps: Stamps, degree: int) -> Fit:
    """To the points that are alike. Doubles, galaxies and clumps differ from the rest."""
    shape, values = stamps.values.shape[1:], stamps.values.reshape(len(stamps.values), -1)
    offsets = np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2
    distances = np.linalg.norm(offsets / stamps.widths, axis=1)
    core, is_seen = distances <= 1.3, np.isfinite(values)
    rim = np.ma.array(values, mask=~is_seen | (distances < 0.9 * min(REACH, distances.max())))
    values = np.nan_to_num(values - np.ma.median(rim, 1).filled(0)[:, None])
    fluxes = values[:, distances <= 0.7].sum(1).clip(1e-30)
    # A nebula round a point is noise too. Its own skirt is so faint there that it hardly counts.
    clutter = np.ma.median(abs(np.ma.array(values, mask=rim.mask)), 1).filled(0) * _MAD_TO_SIGMA
    excess = np.sqrt((clutter**2 - 1.2 * stamps.noises**2).clip(0))
    noises = np.hypot(stamps.noises, _CLUTTER * excess) / fluxes
    values = values / fluxes[:, None]
    bright = noises <= np.median(noises)
    expected = np.ma.median(np.ma.array(values, mask=~is_seen)[bright], 0).filled(0)
    peak, terms = expected.max(), _terms(stamps.places, degree)
    variances = noises**2 + (0.003 * peak) ** 2  # No one point may rule.
    leverage = np.zeros(len(values))

    def misfits() -> np.ndarray:
        squares = (((values - expected) * is_seen)[:, core] ** 2).mean(1)
        return np.sqrt(squares) / (1 - leverage).clip(0.05)

    for _ in range(_ROUNDS):
        excess = np.sqrt((misfits() ** 2 - 2 * noises**2).clip(0)) / peak
        scatter = float(np.median(excess[bright]))
        is_alike = excess <= max(3 * scatter, 0.04)
        # A faint neighbour in a point's frame has no say.
        allowed = 16 * (variances[:, None] + (0.1 * expected) ** 2)
        is_usual = is_seen & (core | ((values - expected) ** 2 <= allowed))
        roots = np.sqrt(is_alike / variances)[:, None]
        solver = np.linalg.pinv(terms * roots, 1e-4) * roots.T
        coefficients = solver @ np.where(is_usual, values, expected)
        expected = terms @ coefficients
        leverage = (terms * solver.T).sum(1) * bool(degree)
    weights = is_alike / variances
    mean = weights @ np.where(is_usual, values, expected) / weights.sum()
    coefficients = coefficients * (own := np.interp(distances, _SKIRT, (1, 0)))
    coefficients[0] += (1 - own) * mean
    noise = 1 / math.sqrt(float((is_alike / (noises**2 + 1e-30)).sum()))
    error = float(np.mean(np.sort(misfits()[bright])[: math.ceil(0.9 * bright.sum())] ** 2) ** 0.5)
    return Fit(stamps, degree, coefficients, int(is_alike.sum()), noise, error, scatter)


def _terms(places: np.ndarray, degree: int) -> np.ndarray:
    powers = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
    return np.stack([places[:, 0] ** i * places[:, 1] ** j for i, j in powers], 1)


def _without_noise(kernel: np.ndarray, noise: float, scale: float) -> np.ndarray:
    """The faint skirt is smoothed, and ends where it sinks into what noise is left."""
    smooth = ndimage.gaussian_filter(kernel, scale)
    regions, _ = ndimage.label(smooth > noise / (3.5 * scale**2) ** (kernel.ndim / 2))
    inside = regions == regions[tuple(n // 2 for n in kernel.shape)]
    kernel = np.where(smooth > 4 * scale**6 * noise, kernel, smooth).clip(0) * inside
    return kernel / kernel.sum()
