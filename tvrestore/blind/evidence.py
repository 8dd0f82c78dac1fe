"""How well a kernel explains a picture, with no sharp original to compare with.

Under a kernel, the picture has a predicted power spectrum. Dividing by that, and undoing the
kernel's phase, gives a whitened picture: an invertible change of variable, whose Jacobian is
known. The gradients of a sharp scene are sparse, so the cost of a kernel is the length of a code
for the whitened gradients that adapts to their local size, plus the log Jacobian. A kernel with
the wrong spectrum pays in the second part, and one with the wrong phase in the first.

JPEG and clipping leave areas that are exactly flat, which would make "no blur" look sparse. So the
picture is scored as if it held the noise that they removed.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from tvrestore.blind import support
from tvrestore.blind.picture import Picture, resized
from tvrestore.blind.spectrum import Periodogram, decompose, predicted
from tvrestore.model.canvas import Canvas
from tvrestore.operators import fourier
from tvrestore.psf import specs

_RINGS_PER_RADIAN = 16
_RADIAL_TERMS = 6
_SECTORS = 36
_REGIONS = 3  # along each side
_LEAST_SPREAD = 1e-4
_ADDED_GRAIN = 2.5  # times the picture's own
_LEAK = 0.05  # of a ring's mean gain, into the kernel's zeros
_FLATTEST = 0.06  # of the mean energy: a flatter place earns nothing more


class Judge:
    """Scores kernels up to `longest` a side on one picture, seen at `scale`.

    Any smooth change of the spectrum with radius or with direction is free, since scenes differ in
    those ways. So brickwork earns a streak nothing, and a Gaussian costs the same as no blur.
    """

    def __init__(self, picture: Picture, scale: float, longest: int) -> None:
        self.scale, longest = scale, int(longest * scale) + 1
        image = resized(picture.light, scale)
        self.pixels = image.numel()
        self.noise = resized(picture.noise, scale).clamp_min(0) * _ADDED_GRAIN**2
        self.floor = float(self.noise.mean())
        bare = Periodogram.of(image[None, None, None], 192, 4)
        self.periodogram = Periodogram(bare.power + self.floor, bare.shape, bare.slopes)
        self.canvas = canvas = Canvas.around(image.shape, (longest, longest))
        self.spectrum = fourier.to_spectrum(canvas.extend(image - image.mean()), 2)
        self.image = image - image.mean()
        rim = min(longest // 4 + 4, min(image.shape) // 8)
        self.inner = tuple(slice(rim, n - rim) for n in image.shape)
        self.radius = fourier.gradient_power(canvas.shape, (1.0, 1.0), image).sqrt().clamp_min(1e-6)
        angles = fourier.angular_frequencies(canvas.shape, image)
        size = self.radius * math.prod(canvas.shape)  # so that the inverse FFT need not divide
        self.directions = [torch.expm1(1j * angle) / size for angle in angles]
        self.pooled_rings = _Bins((self.periodogram.radius * _RINGS_PER_RADIAN).long())
        self.rings = _Bins((self.radius * _RINGS_PER_RADIAN).long())
        self.sectors = _Bins((torch.atan2(*angles) / torch.pi * _SECTORS).round().long() % _SECTORS)
        place = torch.linspace(0, 1, len(self.rings.sizes), dtype=image.dtype)
        basis = torch.cos(torch.pi * place[:, None] * torch.arange(_RADIAL_TERMS))
        confidence = self.rings.sizes.to(image.dtype).sqrt()
        self.smoother = basis @ torch.linalg.pinv(basis * confidence[:, None]) * confidence
        self._known: dict[tuple, Tensor] = {}
        # A small blob can only stand in for the fit of scene and noise, so it sets the baseline.
        self.unblurred = min((self._costs(specs.gaussian(s)) for s in (0.1, 0.5, 0.8)), key=_mean)

    def lead(self, kernel: np.ndarray, scale: float = 1.0) -> float:
        """Nats per pixel saved against no blur, by a kernel that is sampled at `scale`."""
        return _mean(self._by_region(kernel, scale))

    def agreement(self, kernel: np.ndarray, scale: float = 1.0) -> float:
        """The lead, over its standard deviation from one region of the picture to another."""
        leads = self._by_region(kernel, scale)
        return _mean(leads) / (float(leads.std(correction=0)) + _LEAST_SPREAD)

    def _by_region(self, kernel: np.ndarray, scale: float) -> Tensor:
        if (key := (kernel.shape, kernel.tobytes(), scale)) not in self._known:
            self._known[key] = self._costs(support.shrunk(kernel, scale / self.scale))
        return self.unblurred - self._known[key]

    def _fitted(self, kernel: Tensor, gain: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The picture's spectrum, and the powers of the blurred scene and the noise in it."""
        # No real kernel is known so well that its zeros are empty.
        leak = _LEAK * self.rings.spread(self.rings.means(gain))
        pooled = self.periodogram.gain(kernel[None, None])
        pooled = pooled + _LEAK * self.pooled_rings.spread(self.pooled_rings.means(pooled))
        parts = decompose(self.periodogram, pooled, white=True)
        scene = predicted(parts.parameters[0], self.radius)
        noise = parts.white_noise[0, 0].clamp_min(self.floor)
        return self._spectrum_with_margin(gain + leak), scene * (gain + leak), noise

    def _costs(self, kernel: np.ndarray) -> Tensor:
        weights = torch.from_numpy(kernel).float()
        symbol = fourier.kernel_symbol(weights, self.canvas.shape)
        gain = fourier.power(symbol)
        phase = symbol.conj() * gain.clamp_min(1e-30).rsqrt()
        spectrum, scene, noise = self._fitted(weights, gain)
        power = fourier.power(spectrum) / self.noise.numel() + self.floor
        for _ in range(2):
            means = self.rings.means(power / (scene + noise)).clamp_min(1e-9)
            change = self.rings.spread((self.smoother @ means.log()).exp())
            scene, noise = scene * change, noise * change
            share = scene / (scene + noise)
            means = self.sectors.means(share * power / (scene + noise)) / self.sectors.means(share)
            scene = scene * self.sectors.spread(means.nan_to_num(1).clamp(0.1, 10))
        expected = scene + noise
        whitened = spectrum * expected.rsqrt()
        energy = self._slope_energy(whitened * phase)
        # The phase must gather the energy. It earns nothing for pushing some out of the frame.
        energy = energy * (
            self._slope_energy(whitened).mean() / energy.mean().clamp_min(1e-20)
        ).clamp_min(1)
        # The variance in each square of four pixels, with the noise that was missing.
        energy = energy + self.noise[self.inner] * expected.reciprocal().mean()
        energy = energy[1:] + energy[:-1]
        energy = (energy[:, 1:] + energy[:, :-1]) / 4
        code = adaptive_avg_pool2d((energy + _FLATTEST * energy.mean()).log()[None], _REGIONS)
        return (code + expected.log().mean()) / 2

    def _slope_energy(self, spectrum: Tensor) -> Tensor:
        down, right = (
            fourier.from_spectrum(spectrum * way, self.canvas.shape, scaled=False)[self.inner]
            for way in self.directions
        )
        return (down * down).addcmul_(right, right)

    def _spectrum_with_margin(self, gain: Tensor) -> Tensor:
        """The margin is made to look blurred by this kernel, or it would fill in its zeros."""
        passed = gain / (gain + 0.01 * self.radius**2) / math.prod(self.canvas.shape)
        spectrum, passed = self.spectrum, passed.to(self.spectrum.dtype)
        for _ in range(3):
            image = fourier.from_spectrum(spectrum * passed, self.canvas.shape, scaled=False)
            image[self.canvas.frame] = self.image
            spectrum = fourier.to_spectrum(image, 2)
        return spectrum


def _mean(values: Tensor) -> float:
    return float(values.mean())


class _Bins:
    """Groups of frequencies."""

    def __init__(self, index: Tensor) -> None:
        self.shape, self.index = index.shape, index.flatten()
        self.sizes = torch.bincount(self.index).clamp_min(1)

    def means(self, values: Tensor) -> Tensor:
        sums = values.new_zeros(len(self.sizes)).scatter_add_(0, self.index, values.flatten())
        return sums / self.sizes

    def spread(self, values: Tensor) -> Tensor:
        return values.index_select(0, self.index).view(self.shape)
