"""An image's power spectrum, and its division into blurred scene and noise.

The model is `scene(f) * |H(f)|^2 + noise(f)`. The scene follows a power law. The noise is white,
plus a low-pass part (from JPEG, demosaicing or resampling), plus the scene that leaks through the
errors of the PSF. Frequencies are pooled by their radius and by the blur's gain there, so that a
fit costs the same at any size.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tvrestore.operators import fourier
from tvrestore.runtime.caching import cached_property
from tvrestore.runtime.tracing import host_for

_RINGS = 20
_LEVELS = 16
_LOWEST_RADIUS = 0.08  # radians per pixel
_LOWEST_GAIN = 1e-7
_STEPS, _SETTLED = 16, 0.01
_SCENE_SLOPE = -2.6
# For each parameter of `_design`: how firmly it is held to its expected value, and how far above
# that the fit starts. Noise starts high because a term that is too small has no pull to grow.
_STIFFNESS = (1e-5, 1e-2, 0.1, 1e-4, 1e-4, 1e-3, 1e-4, 0.1)
_HEAD_START = (0, 0, 0, 0, 3, 0, 4, 0)
_TERM = (0, 0, 0, 1, 2, 2, 3, 3)  # that each belongs to
_NEGLIGIBLE = -30.0  # the log of a term, beside the largest
# Cells average this root of the power, so that a few strong lines do not speak for a whole cell.
_ROOT = 4


@dataclass(frozen=True)
class Periodogram:
    """Power per pixel, `(B, *half spectrum)`, averaged over patches of `shape`."""

    power: Tensor
    shape: tuple[int, ...]
    slopes: tuple[float, ...]

    @classmethod
    def of(
        cls,
        windows: Tensor,
        side: int,
        most: int,
        slopes: tuple[float, ...] = (1.0, 1.0),
        visible: Tensor | None = None,
    ) -> "Periodogram":
        """From `(B, count, C, *frame)`, using up to about `most` patches of each channel."""
        ndim = len(slopes)
        frame = windows.shape[-ndim:]
        shape = tuple(min(n, side) for n in frame)
        across = max(1, round((most / windows.shape[1]) ** (1 / ndim)))
        starts = [_spread(size, n, across) for size, n in zip(frame, shape, strict=True)]
        taper = _taper(shape, windows)
        axes = fourier.last_axes(ndim)

        def cut(values: Tensor) -> Tensor:
            corners = itertools.product(*starts)
            return torch.cat([_patch(values, corner, shape) for corner in corners], 1).flatten(1, 2)

        patches = cut(windows)
        patches = (patches - patches.mean(axes, keepdim=True)) * taper
        power = fourier.power(fourier.to_spectrum(patches, ndim)).mean(1)
        if visible is not None:  # What was filled in holds neither noise nor detail.
            share = (cut(visible) * taper**2).sum(axes, keepdim=True).mean(1)
            power = power / share.clamp_min(0.02)
        return cls(power, shape, slopes)

    @cached_property
    def radius(self) -> Tensor:
        """Each frequency's size, as the gradient sees it."""
        return fourier.gradient_power(self.shape, self.slopes, self.power).sqrt()

    @cached_property
    def _lags(self) -> dict[int, Tensor]:
        """The taper's autocorrelation, for each length of side."""
        spectra = {n: torch.fft.rfft(_taper((n,), self.power), 2 * n) for n in self.shape}
        return {n: fourier.from_spectrum(fourier.power(s), [2 * n]) for n, s in spectra.items()}

    def gain(self, kernels: Tensor) -> Tensor:
        """`|H|^2` for kernels `(B, C, ...)`, as blurred by the taper."""
        sides = [
            min(2 * k - 1, 2 * n - 1) for k, n in zip(kernels.shape[2:], self.shape, strict=True)
        ]
        room = [fourier.fast_size(2 * k) for k in kernels.shape[2:]]
        squared = fourier.power(fourier.kernel_symbol(kernels, room)).mean(1)
        overlap = fourier.centred(fourier.from_spectrum(squared, room), sides)
        for axis, side, size in zip(fourier.last_axes(len(sides)), sides, self.shape, strict=True):
            lags = fourier.centred(self._lags[size], [side])
            overlap = overlap * lags.reshape(-1, *[1] * (-axis - 1))
        return fourier.kernel_symbol(overlap, self.shape).real.clamp_min(_LOWEST_GAIN / 100)


@dataclass(frozen=True)
class Parts:
    """A fitted spectrum. Each tensor is `(B, cells)`."""

    share: Tensor  # of all frequencies
    radius: Tensor
    gain: Tensor
    scene: Tensor
    noise: Tensor
    parameters: Tensor
    misfit: Tensor  # (B,): the mean squared error of the log spectrum

    @property
    def white_noise(self) -> Tensor:
        """The variance of the noise's white part, `(B, 1)`."""
        return self.parameters[:, 3:4].exp()


def decompose(periodogram: Periodogram, gain: Tensor, white: bool = False) -> Parts:
    """Fit the model for each image and `gain`. With `white`, the noise is only white."""
    return fit_cells(_pool(periodogram, gain), white)


def fit_cells(cells: Sequence[Tensor], white: bool) -> Parts:
    """`decompose`, for frequencies that are already pooled."""
    share, power, gain, radius = cells
    usable = (share > 0) & (radius > _LOWEST_RADIUS / 2)
    # The cells at high frequencies are many times fuller, but the model's errors are no smaller.
    confidence = torch.where(usable, share**0.25, 0)
    confidence = confidence / confidence.sum(1, keepdim=True).clamp_min(1e-12)
    observed = power.clamp_min(1e-14).log()
    features, offsets, owners = _design(radius, gain, white)

    def mean_where(values: Tensor, emphasis: Tensor) -> Tensor:
        weights = confidence * emphasis + 1e-12
        return (values * weights).sum(1) / weights.sum(1)

    level = mean_where(observed - offsets[:, 0], gain / radius)
    floor = mean_where(observed, torch.softmax(torch.where(usable, -2 * observed, -1e9), 1))
    zero = torch.zeros_like(level)
    expected = torch.stack(
        [level, zero, zero, floor - 0.5, floor - 1, zero + 3, level - 10, zero], 1
    )[:, : features.shape[1]]
    stiffness = expected.new_tensor(_STIFFNESS[: features.shape[1]])
    damping = torch.diag(stiffness + 1e-3)
    parameters = expected + expected.new_tensor(_HEAD_START[: features.shape[1]])
    is_settled = False
    for step in range(_STEPS + 1):
        terms = torch.baddbmm(offsets, owners * parameters[:, None], features)
        largest = terms.amax(1, keepdim=True)
        sizes = (terms - largest).clamp_min(_NEGLIGIBLE).exp()
        whole = sizes.sum(1, keepdim=True)
        error = observed - (largest + whole.log())[:, 0]
        if step == _STEPS or is_settled:
            break
        # Gauss-Newton, with less say for cells far off, such as the peaks of a regular texture.
        jacobian = owners.T @ (sizes / whole) * features
        weighted = jacobian * (confidence * (1 + error * error).rsqrt())[:, None]
        slope = (weighted * error[:, None]).sum(2) + stiffness * (expected - parameters)
        move = torch.linalg.solve_ex(torch.baddbmm(damping, weighted, jacobian.mT), slope).result
        parameters = parameters + move.clamp(-1.5, 1.5)
        # Only the estimator fits white noise alone. It runs on the CPU, where looking is free.
        is_settled = white and float(move.abs().max()) < _SETTLED
    scene, noise = terms[:, 0].exp() / gain, terms[:, 1:].exp().sum(1)
    return Parts(
        share * usable, radius, gain, scene, noise, parameters, (confidence * error**2).sum(1)
    )


def predicted(parameters: Tensor, radius: Tensor) -> Tensor:
    """The sharp scene's power at each frequency, by one row of fitted parameters."""
    log = radius.clamp_min(_LOWEST_RADIUS / 2).log()
    level, slope, bend = parameters[:3]
    return (level + (slope + _SCENE_SLOPE) * log + bend * log * log).exp()


def _design(radius: Tensor, gain: Tensor, white: bool) -> tuple[Tensor, Tensor, Tensor]:
    """`features`, `offsets` and `owners`, of which the last says which parameters a term has.

    The log of each term is `offsets + (owners * parameters) @ features`, `(B, terms, cells)`.
    """
    log = radius.log()
    zero, one = torch.zeros_like(log), torch.ones_like(log)
    # The scene's level, slope and bend, and the level of the white noise.
    features, offsets = [one, log, log * log, one], [gain.log() + _SCENE_SLOPE * log, zero]
    if not white:  # The level and width of the low-pass noise, and the level and slope of leakage.
        features += [one, -0.25 * radius**2, one, log]
        offsets += [zero, -2 * log]
    owners = [[own == term for own in _TERM[: len(features)]] for term in range(len(offsets))]
    return torch.stack(features, 1), torch.stack(offsets, 1), log.new_tensor(owners)


def _pool(periodogram: Periodogram, gain: Tensor) -> tuple[Tensor, ...]:
    """Share, and mean power, gain and radius, of each cell."""
    power, gain = torch.broadcast_tensors(periodogram.power, gain)
    radius = periodogram.radius
    top = 2 * math.hypot(*periodogram.slopes)
    ring = ((radius / top).sqrt() * _RINGS).long().clamp_max(_RINGS - 1)
    depth = (gain.log() / math.log(_LOWEST_GAIN)).clamp(0, 1).sqrt()
    cell = (ring * _LEVELS + (depth * _LEVELS).long().clamp_max(_LEVELS - 1)).flatten(1)
    # The two lowest frequencies of each axis are spoilt by taking away a patch's mean.
    counted = (radius > 9 / max(periodogram.shape)).to(power.dtype).expand_as(power)
    values = torch.stack(
        [counted, power ** (1 / _ROOT), gain ** (1 / _ROOT), radius.expand_as(power)], 1
    )
    values = (values * counted[:, None]).flatten(2)
    sums = values.new_zeros(len(power), 4, _RINGS * _LEVELS)
    count, *totals = sums.scatter_add_(2, cell[:, None].expand_as(values), values).unbind(1)
    power, gain, radius = (torch.where(count > 0, total / count, 1) for total in totals)
    return count / periodogram.radius.numel(), power**_ROOT, gain**_ROOT, radius


def _patch(windows: Tensor, corner: tuple[int, ...], shape: tuple[int, ...]) -> Tensor:
    for axis, start, size in zip(fourier.last_axes(len(shape)), corner, shape, strict=True):
        windows = windows.narrow(axis, start, size)
    return windows


def _spread(size: int, length: int, most: int) -> list[int]:
    """Where patches of `length` start, so as to sample an axis evenly."""
    count = min(most, math.ceil(size / length - 0.1))
    middles = (size * (2 * i + 1) // (2 * count) for i in range(count))
    return [min(max(middle - length // 2, 0), size - length) for middle in middles]


def _taper(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Flat in the middle and smooth at the edges, with unit energy."""
    lines = []
    for size in shape:
        place = (torch.arange(size, dtype=like.dtype, device=host_for(like)) + 0.5) / size
        ramp = min(max(0.25, 16 / size), 0.5)  # A short ramp would leak low frequencies far out.
        line = torch.sin((torch.minimum(place, 1 - place) / ramp).clamp_max(1) * math.pi / 2) ** 2
        lines.append((line / line.norm()).to(like.device))
    return functools.reduce(lambda taper, line: taper[..., None] * line, lines)
