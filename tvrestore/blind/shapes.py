"""First guesses at a Gaussian, a disk or a line, read from the power spectrum."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage, special

from tvrestore.blind.spectrum import Periodogram, fit_cells
from tvrestore.operators import fourier

_RING_WIDTH = 0.025  # radians per pixel
_FILLED = 0.3


class RoundFit(NamedTuple):
    sigma: float
    radius: float
    disk_misfit: float  # as a share of the best Gaussian's
    lens_radius: float  # of the best disk whose zeros may be partly filled
    misfit: float


def round_blurs(periodogram: Periodogram, longest: int) -> RoundFit:
    """The Gaussian and the disk that best explain the radial spectrum."""
    down, right = fourier.angular_frequencies(periodogram.shape, periodogram.power)
    width = max(_RING_WIDTH, 2 * math.pi / min(periodogram.shape))
    ring = (torch.hypot(down, right) / width).round().long().flatten().numpy()
    rings = np.arange(2, int(math.pi / width))

    def ring_means(values: torch.Tensor) -> np.ndarray:
        return np.bincount(ring, values.flatten().numpy())[rings] / np.bincount(ring)[rings]

    power, radius = ring_means(periodogram.power[0] ** 0.25) ** 4, ring_means(periodogram.radius)
    frequency = rings * width
    sigmas = np.geomspace(0.3, max(longest / 8, 1), 80)
    radii = np.geomspace(1, max(longest / 2, 2), 240)
    # A ring is a band of frequencies, which partly fills the disk's zeros.
    band = frequency + width * np.array([-0.6, 0, 0.6])[:, None, None]
    argument = radii[:, None] * band
    disks = ((2 * special.j1(argument) / argument * np.sinc(band / (2 * math.pi))) ** 2).mean(0)
    # A real lens's disk changes size with depth, colour and place, which partly fills its zeros.
    x = radii[::2, None] * frequency
    envelope = np.exp(-(x**2) / 4) + 4 / math.pi * x**2 / (x**5 + 150)
    lenses = (1 - _FILLED) * disks[::2] + _FILLED * envelope * np.sinc(frequency / 2 / math.pi) ** 2
    gains = np.concatenate([np.exp(-((sigmas[:, None] * frequency) ** 2)), disks, lenses]) + 1e-9
    arrays = np.broadcast_arrays(rings / rings.sum(), power, gains, radius)
    cells = [torch.tensor(array, dtype=torch.float32) for array in arrays]
    # Low-pass noise could stand in for the scene under any Gaussian, so that fit goes without.
    sigma = sigmas[int(fit_cells([c[: len(sigmas)] for c in cells], white=True).misfit.argmin())]
    misfit = torch.minimum(*(fit_cells(cells, white=white).misfit for white in (False, True)))
    shares = (misfit[len(sigmas) :] / misfit[: len(sigmas)].min()).numpy()
    disk, lens = shares[: len(radii)].argmin(), shares.argmin()
    sizes = np.concatenate([radii, radii[::2]])
    return RoundFit(*map(float, (sigma, sizes[disk], shares[disk], sizes[lens], shares[lens])))


def line_blurs(periodogram: Periodogram, longest: int) -> list[tuple[float, float]]:
    """Two guesses at length and angle, from the dip that a line leaves in the cepstrum.

    A long line's dip is shallower, so the second guess favours distance.
    """
    logs = periodogram.power[0].clamp_min(1e-12).log().numpy()
    cepstrum = np.fft.fftshift(np.fft.irfft2(logs, periodogram.shape))
    down, right = np.indices(cepstrum.shape) - np.array(cepstrum.shape)[:, None, None] // 2
    distance = np.hypot(down, right)
    plausible = (distance >= 3) & (np.maximum(abs(down), abs(right)) <= longest)
    dips = np.where(plausible, -ndimage.gaussian_filter(cepstrum, 0.5), 0).clip(0)
    guesses = []
    for favour in (-0.25, 0.4):
        place = np.unravel_index((dips * distance.clip(1) ** favour).argmax(), dips.shape)
        near = (np.hypot(down - down[place], right - right[place]) < 1.5) * dips + 1e-30
        dy, dx = np.average(down, weights=near), np.average(right, weights=near)
        guesses.append((max(math.hypot(dy, dx), 2.0), math.degrees(math.atan2(-dy, dx)) % 180))
    return guesses
