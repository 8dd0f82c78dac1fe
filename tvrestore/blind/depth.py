"""Defocus that changes with depth: the radius of the blur's disk at each node of a grid.

The spectrum of a patch round each node is fitted as a power law under a disk, plus noise. A patch
spans a range of depths, which fills in the disk's zeros, so the fit goes by the fall of the main
lobe. The sharpest part of a patch rules its spectrum, so errors are on the safe side.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from tvrestore.blind.picture import Picture
from tvrestore.operators import fourier
from tvrestore.psf import specs

_PATCH = 64
_RADII = np.array([0, *np.geomspace(1, 11, 19)])
_RINGS = np.arange(2, 27)
_SLOPE, _SLOPE_PULL = -2.4, 4.0  # of a scene's log spectrum, and how firmly it is held to that
_TAIL = 0.3
_IN_FOCUS = 1.6  # A smaller radius is the lens's own softness.
_SHADING = 9.9  # A larger one is as likely to be a cheek or a sky.
_SPREAD = (0.7, 0.85, 1.0, 1.1)
_POOLING = 0.8  # in nodes


@dataclass(frozen=True)
class DepthMap:
    """Each array is `(rows, columns)`."""

    radii: np.ndarray  # in pixels, and 0 where the picture is in focus
    detail: np.ndarray  # from 0 to 1: how much there is to tell by

    def changes(self, even_behind_a_sharp_subject: bool) -> bool:
        """Whether much is out of focus, and by different amounts.

        A sharp subject on a soft ground is what a photographer wants, so the middle has to be soft.
        """
        soft, told = self.detail * (self.radii > 0), self.radii[self.detail > 0.5]
        middle = soft[*(slice(round(0.3 * n), round(0.7 * n)) for n in soft.shape)]
        if even_behind_a_sharp_subject:
            share, least, ends = soft.mean(), 0.1, [0.1, 0.95]
        else:
            share, least, ends = min(soft.mean(), middle.mean()), 0.42, [0.15, 0.85]
        if share < least or not told.size:
            return False
        narrow, wide = np.quantile(told, ends)
        return bool(wide > 2.2 * max(narrow, 1.2))


def depth_map(picture: Picture, places: Sequence[np.ndarray], jpeg_step: float) -> DepthMap:
    """At a grid of places, in the picture's pixels."""
    power = _ring_means(_patches(picture.light, places))
    grain = _patches(picture.noise, places).mean((1, 2))[:, None]
    # JPEG takes noise out, and its empty bands would pass for a blur's.
    removed = grain * (0.02 + (0.5 * jpeg_step / picture.grain) ** 2)
    power = power + removed
    finest = power[:, -4:].mean(1, keepdim=True)
    noise = torch.minimum(finest, removed + grain * (finest / grain).quantile(0.1))
    misfit = _misfits(power, noise).reshape(*map(len, places), -1).numpy()
    above = (power[:, :3].mean(1) / noise[:, 0]).log().reshape(misfit.shape[:2]).numpy()
    detail = ((above - 4) / 3).clip(0, 1)
    cost = np.log(misfit + 1)
    cost = (cost - cost.min(2, keepdims=True)) * (detail[..., None] + 1e-3)
    radii = _RADII[ndimage.gaussian_filter(cost, (_POOLING, _POOLING, 0)).argmin(2)]
    is_shading = radii > _SHADING
    return DepthMap(np.where((radii > _IN_FOCUS) & ~is_shading, radii, 0), detail * ~is_shading)


def disks(radii: np.ndarray) -> np.ndarray:
    """The field for a map. Each node spans a range of depths, so its disk has a soft rim."""
    reach = math.ceil(radii.max() * max(_SPREAD))

    def soft(radius: float) -> np.ndarray:
        parts = [specs.disk(max(radius * share, 0.1)) for share in _SPREAD]
        total = sum(np.pad(part, reach - len(part) // 2) for part in parts)
        return total / np.sum(total)

    distinct, which = np.unique(radii, return_inverse=True)
    return np.stack([soft(radius) for radius in distinct])[which.reshape(radii.shape)]


def _patches(image: Tensor, places: Sequence[np.ndarray]) -> Tensor:
    tops, lefts = (
        (middles - _PATCH / 2).round().clip(0, n - _PATCH).astype(int)
        for middles, n in zip(places, image.shape, strict=True)
    )
    return image.unfold(0, _PATCH, 1).unfold(1, _PATCH, 1)[tops[:, None], lefts].flatten(0, 1)


def _ring_means(patches: Tensor) -> Tensor:
    """The power per pixel in each of `_RINGS`."""
    line = torch.hann_window(_PATCH + 2, periodic=False, dtype=patches.dtype)[1:-1]
    taper = torch.outer(line, line) / line.square().sum()
    patches = patches - (patches * taper).sum((1, 2), keepdim=True) / taper.sum()
    power = fourier.power(torch.fft.rfft2(patches * taper))
    radius = (
        torch.hypot(*fourier.angular_frequencies((_PATCH, _PATCH), power)) * _PATCH / 2 / math.pi
    )
    members = (radius.round().flatten()[:, None] == torch.from_numpy(_RINGS)).to(power.dtype)
    return power.flatten(1) @ (members / members.sum(0))


def _misfits(power: Tensor, noise: Tensor) -> Tensor:
    """The least square error of the log spectrum, `(patches, radii)`, by Gauss-Newton."""
    squares = (_RADII[:, None] * _RINGS * 2 * math.pi / _PATCH) ** 2
    gains = np.exp(-squares / 3.6) + _TAIL * squares / (squares + 4) ** 2
    frequency = power.new_tensor(np.log(_RINGS / 6))
    base = power.new_tensor(np.log(gains)) + _SLOPE * frequency
    observed, floor, confidence = (
        power.log()[:, None],
        noise.log()[:, None],
        (-frequency).exp().clamp_max(1),
    )
    level = (observed - base)[..., :3].mean(2, keepdim=True)
    slope = torch.zeros_like(level)
    for _ in range(4):
        scene = level + slope * frequency + base
        error, share = observed - torch.logaddexp(scene, floor), torch.sigmoid(scene - floor)
        misfit = (confidence * error**2).sum(2) + _SLOPE_PULL * slope[..., 0] ** 2
        powers = torch.stack([confidence, confidence * frequency, confidence * frequency**2], 1)
        a, b, c = (share**2 @ powers + powers.new_tensor([0.01, 0, _SLOPE_PULL])).split(1, 2)
        first, second = (share * error @ powers[:, :2]).split(1, 2)
        second, determinant = second - _SLOPE_PULL * slope, a * c - b * b
        level = level + ((c * first - b * second) / determinant).clamp(-2, 2)
        slope = slope + ((a * second - b * first) / determinant).clamp(-1, 1)
    return misfit
