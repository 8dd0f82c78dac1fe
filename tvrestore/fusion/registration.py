"""Bring one shot into line with another: a homography, and a gain and offset for each colour.

It matches intensities from coarse to fine, by Gauss-Newton steps with robust weights. Corners
would be quicker, but shake leaves few. What differing blurs leave over, their kernels take up.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage.registration import phase_cross_correlation
from torch import Tensor
from torch.nn.functional import grid_sample

from tvrestore.operators.regions import Region
from tvrestore.operators.scaling import block_means

_COARSEST = 80  # pixels along the longer side, at least
_TURNS = (0, *(sign * n for n in range(4, 33, 4) for sign in (1, -1)))  # degrees, tried there
_STEPS, _SMOOTHING = 12, 1.2
_SAMPLES = 60_000  # pixels that a step looks at
_LEAST_MATCH, _LEAST_OVERLAP = 0.5, 0.3
_PLAINLY = 0.05
_STIFFNESS = 1e-4  # holds the terms that a small subject cannot tell


@dataclass(frozen=True)
class Pose:
    """From the reference's places to a shot's. Each runs from -1 to 1 along the longer side."""

    homography: np.ndarray  # on (x, y, 1)
    gains: tuple[float, ...] = (1.0,)  # from the shot's values to the reference's
    offsets: tuple[float, ...] = (0.0,)

    def places(self, frame: tuple[int, ...], region: Region) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the shot that a region of the reference shows."""
        rows, columns = np.ogrid[region]
        return _mapped(self.homography, rows, columns, frame)


def _mapped(
    homography: np.ndarray, rows: np.ndarray, columns: np.ndarray, frame: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    half, (down, across) = max(frame) / 2, ((n - 1) / 2 for n in frame)
    x, y = (columns - across) / half, (rows - down) / half
    u, v, w = (a * x + b * y + c for a, b, c in homography)
    return v / w * half + down, u / w * half + across


def sampled(values: Tensor, rows: np.ndarray, columns: np.ndarray) -> Tensor:
    """`(B, C, h, w)` at these places, by bicubic interpolation. Its edges are repeated."""
    height, width = values.shape[2:]
    grid = np.stack([(2 * columns + 1) / width - 1, (2 * rows + 1) / height - 1], -1)
    places = values.new_tensor(grid).expand(len(values), -1, -1, -1)
    return grid_sample(values, places, "bicubic", "border", align_corners=False)


def register(reference: Tensor, shot: Tensor, frame: tuple[float, ...]) -> Pose | None:
    """For reduced copies `(C, h, w)`, in whose pixels the whole is `frame`. None if they differ."""
    homography = homography_of(reference.mean(0), shot.mean(0), frame)
    if homography is None:
        return None
    return Pose(homography, *_levels(homography, reference.numpy(), shot.numpy(), frame))


def homography_of(
    reference: Tensor, shot: Tensor, frame: tuple[float, ...], homography: np.ndarray | None = None
) -> np.ndarray | None:
    """The same for grey planes, perhaps from a guess."""
    levels = [[reference, shot]]
    while max(levels[-1][0].shape) >= 2 * _COARSEST and min(levels[-1][0].shape) >= _COARSEST // 2:
        levels.append([block_means(one[None, None], 2)[0, 0] for one in levels[-1]])
    for level, pair in reversed(list(enumerate(levels))):
        size = tuple(n / 2**level for n in frame)
        first, second = (_detail(one.numpy()) for one in pair)
        if homography is None:
            homography = _first_guess(first, second, size)
        homography, match = _refined(
            homography, first, second, size, is_rigid=level + 1 == len(levels) > 1
        )
        # Finer levels match less well for their differing blurs alone.
        if level == max(len(levels) - 2, 0) and not match >= _LEAST_MATCH:
            return None
    return homography


def _detail(grey: np.ndarray) -> np.ndarray:
    """Without noise or shading, and with the usual contrast."""
    detail = ndimage.gaussian_filter(grey, _SMOOTHING) - ndimage.gaussian_filter(
        grey, 8 * _SMOOTHING
    )
    return detail / max(float(detail.std()), 1e-12)


def _first_guess(first: np.ndarray, second: np.ndarray, frame: tuple[float, ...]) -> np.ndarray:
    """The best of some turns, each with the shift that suits it."""
    rows, columns = np.ogrid[: first.shape[0], : first.shape[1]]

    def tried(degrees: float) -> tuple[float, np.ndarray]:
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        turn = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        turned = ndimage.map_coordinates(second, _mapped(turn, rows, columns, frame), order=1)
        padded = (np.pad(one, [(0, n // 2) for n in one.shape]) for one in (turned, first))
        shift, error, _ = phase_cross_correlation(*padded, normalization=None)
        down, across = 2 * shift / max(frame)
        return float(error), turn @ np.array([[1, 0, across], [0, 1, down], [0, 0, 1]])

    if not (first.any() and second.any()):
        return np.eye(3)
    # A round subject fits any turn, so a turn has to be clearly better than none.
    guesses = [
        (error + _PLAINLY * bool(turn), guess) for turn in _TURNS for error, guess in [tried(turn)]
    ]
    return min(guesses, key=lambda guess: guess[0])[1]


def _refined(
    homography: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    frame: tuple[float, ...],
    is_rigid: bool,
) -> tuple[np.ndarray, float]:
    """By inverse compositional steps. Also returns how well the two then correlate."""
    stride = max(round(math.sqrt(first.size / _SAMPLES)), 1)
    part = (slice(2, -2, stride),) * 2
    rows, columns = np.indices(first.shape)[:, *part].reshape(2, -1)
    half, wanted = max(frame) / 2, first[part].ravel()
    dy, dx = (slope[part].ravel() * half for slope in np.gradient(first))
    x, y = (columns - (frame[1] - 1) / 2) / half, (rows - (frame[0] - 1) / 2) / half
    outward = dx * x + dy * y
    slopes = np.stack([dx * x, dx * y, dx, dy * x, dy * y, dy, -outward * x, -outward * y], 1)
    firm = (
        np.array([1, 1, 0, 1, 1, 0, 1, 1]) * _STIFFNESS + np.array([0] * 6 + [1e3] * 2) * is_rigid
    )
    match = 0.0
    for _ in range(_STEPS):
        seen = ndimage.map_coordinates(
            second, _mapped(homography, rows, columns, frame), order=1, cval=np.nan
        )
        inside = np.isfinite(seen)
        if inside.mean() < _LEAST_OVERLAP or not (seen[inside].any() and wanted[inside].any()):
            return homography, 0.0
        seen, own, along = seen[inside], wanted[inside], slopes[inside]
        error = seen * (np.linalg.norm(own) / np.linalg.norm(seen)) - own
        # What moved has little say. Flat ground always agrees, so it does not set the scale.
        scale = 3 * np.average(abs(error), weights=abs(own) + abs(seen)) + 1e-6
        weights = (1 + (error / scale) ** 2) ** -2
        match = float((weights * seen) @ own / np.sqrt((weights @ seen**2) * (weights @ own**2)))
        normal = (along.T * weights) @ along
        normal += np.diag(firm + 1e-9) * normal.trace()
        step = np.linalg.solve(normal, along.T @ (weights * error))
        homography = homography @ np.linalg.inv(np.eye(3) + np.append(step, 0).reshape(3, 3))
        if abs(step).max() * half < 0.005:
            break
    return homography, match


def _levels(
    homography: np.ndarray, reference: np.ndarray, shot: np.ndarray, frame: tuple[float, ...]
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The gain and the offset of each colour, from the parts that no blur changes."""
    sigma, lines = max(frame) / 50, []
    rows, columns = np.indices(reference.shape[1:])[:, ::2, ::2]
    for first, second in zip(reference, shot, strict=True):
        places = _mapped(homography, rows, columns, frame)
        seen = ndimage.map_coordinates(second, places, order=1, cval=np.nan)
        inside = np.isfinite(seen) & (np.maximum(first[::2, ::2], seen) < 0.98)
        inside = inside if inside.mean() > 0.1 else np.isfinite(seen)
        cover = ndimage.gaussian_filter(inside * 1.0, sigma / 2)[inside]
        wanted, seen = (
            ndimage.gaussian_filter(np.where(inside, one, 0), sigma / 2)[inside] / cover
            for one in (first[::2, ::2], seen)
        )
        gain, offset, weights = 1.0, 0.0, np.ones_like(seen)
        for _ in range(6):
            means = [np.average(one, weights=weights) for one in (wanted, seen)]
            spreads = [
                weights @ (one - m) ** 2 + 1e-9
                for one, m in zip((wanted, seen), means, strict=True)
            ]
            gain = math.sqrt(spreads[0] / spreads[1])
            offset = means[0] - gain * means[1]
            error = abs(gain * seen + offset - wanted)
            weights = (1 + (error / (3 * np.median(error) + 1e-6)) ** 2) ** -2
        lines.append((gain, float(offset)))
    gains, offsets = zip(*lines, strict=True)
    return gains, offsets
