"""The kernels that have names, such as `gaussian:S` and `motion:L,A`."""

import math
import re
from collections.abc import Callable

import numpy as np

from tvrestore.limits import MAX_PSF_SIDE

FORMS = "gaussian:SIGMA, disk:RADIUS, motion:LENGTH,ANGLE, moffat:FWHM,BETA or airy:FWHM"


def gaussian(sigma: float) -> np.ndarray:
    """A sampled Gaussian, cut off at four standard deviations as in `scipy.ndimage`."""
    line = np.exp(-0.5 * (_offsets(4 * sigma + 0.5) / max(sigma, 1e-3)) ** 2)
    return np.outer(line, line) / line.sum() ** 2


def disk(radius: float) -> np.ndarray:
    """A uniform disk whose rim fades over one pixel."""
    offsets = _offsets(radius + 0.499)
    kernel = np.clip(radius + 0.5 - np.hypot(offsets[:, None], offsets), 0, 1)
    return kernel / kernel.sum()


def motion(length: float, angle: float = 0.0) -> np.ndarray:
    """A straight streak, `angle` degrees anticlockwise from horizontal as seen on screen."""
    offsets = _offsets(length / 2 + 1)
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    right, up = offsets[None, :], -offsets[:, None]
    along, across = right * cos + up * sin, up * cos - right * sin
    kernel = np.clip(length / 2 + 0.5 - abs(along), 0, 1) * np.clip(1 - abs(across), 0, 1)
    kernel[kernel < 1e-9] = 0
    # A square frame, as small as the streak allows.
    reach = int(abs(np.argwhere(kernel) - len(offsets) // 2).max())
    kept = abs(offsets) <= reach
    return kernel[np.ix_(kept, kept)] / kernel.sum()


def moffat(fwhm: float, beta: float) -> np.ndarray:
    """A star's profile, out to 1e-4 of its peak or to six widths."""
    if not 1 < beta <= 1000:
        raise ValueError("BETA must be above 1, and at most 1000")
    core = max(fwhm, 1e-3) / 2 / math.sqrt(2 ** (1 / beta) - 1)
    offsets = _offsets(min(core * math.sqrt(1e4 ** (1 / beta) - 1), 6 * fwhm) + 1)
    kernel = (1 + (offsets[:, None] ** 2 + offsets**2) / core**2) ** -beta
    return kernel / kernel.sum()


def airy(fwhm: float) -> np.ndarray:
    """The diffraction pattern of a round aperture, with its first five rings."""
    from scipy.special import j1

    offsets = _offsets(6.1 * fwhm + 1)
    phase = (3.2327 / max(fwhm, 1e-3) * np.hypot(offsets[:, None], offsets)).clip(1e-9)
    kernel = (j1(phase) / phase) ** 2 * (phase < 19.616)
    return kernel / kernel.sum()


SHAPES: dict[str, Callable[..., np.ndarray]] = {
    "gaussian": gaussian,
    "disk": disk,
    "motion": motion,
    "moffat": moffat,
    "airy": airy,
}


def looks_like_spec(text: str) -> bool:
    """Tell a spec, even a malformed one, from a path. One letter and a colon is a drive."""
    return text.strip().lower() in SHAPES or bool(re.match(r"\s*[A-Za-z]{2,}\s*:[^/\\]*$", text))


def from_spec(spec: str) -> np.ndarray:
    """The kernel that `spec` names."""
    name, _, arguments = spec.partition(":")
    name = name.strip().lower()
    try:
        numbers = [float(part) for part in arguments.split(",")]
    except ValueError:
        numbers = []
    if name not in SHAPES or len(numbers) != (2 if name in ("motion", "moffat") else 1):
        raise ValueError(f"psf {spec!r} is malformed: write {FORMS}")
    if not all(map(math.isfinite, numbers)) or numbers[0] <= 0:
        raise ValueError(f"psf {spec!r} needs finite numbers and a size above zero")
    try:
        return SHAPES[name](*numbers)
    except ValueError as error:
        raise ValueError(f"psf {spec!r}: {error}") from None


def _offsets(reach: float) -> np.ndarray:
    if reach >= MAX_PSF_SIDE // 2 + 1:
        raise ValueError(f"the kernel is past the limit of {MAX_PSF_SIDE} pixels a side")
    return np.arange(-int(reach), int(reach) + 1, dtype=float)
