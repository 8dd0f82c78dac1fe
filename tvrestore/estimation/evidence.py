"""How well a kernel explains a picture, with no sharp original to compare with.

Under a kernel, the picture has a predicted power spectrum. Dividing by that, and undoing the
kernel's phase, gives a whitened picture: an invertible change of variable, whose Jacobian is
known. The gradients of a sharp scene are sparse, so the cost of a kernel is the length of a code
for the whitened gradients that adapts to their local size, plus the log Jacobian. A kernel with
the wrong spectrum pays in the second part, and one with the wrong phase in the first.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from tvrestore.estimation.spectrum import Periodogram, decompose, predicted
from tvrestore.model.canvas import Canvas
from tvrestore.operators import fourier

_RINGS_PER_RADIAN = 16
_RADIAL_TERMS = 6
_FLOOR = 0.02  # of the mean energy, so that a perfectly flat area is not infinitely cheap


class Judge:
    """Scores kernels up to `longest` a side on one grey image of unit contrast.

    Any smooth, round change of the spectrum is free, since scenes and cameras differ in that way.
    A Gaussian therefore costs the same as no blur, and only the spectrum can tell them apart.
    """

    def __init__(self, image: Tensor, periodogram: Periodogram, longest: int) -> None:
        self.periodogram = periodogram
        self.canvas = canvas = Canvas.around(image.shape, (longest, longest))
        self.image = canvas.extend(image - image.mean())
        self.seen = canvas.embed(torch.ones_like(image)) > 0
        rim = min(longest // 2 + 4, min(image.shape) // 6)
        self.inner = tuple(slice(rim, n - rim) for n in image.shape)
        self.radius = fourier.gradient_power(canvas.shape, (1.0, 1.0), image).sqrt().clamp_min(1e-6)
        angles = torch.broadcast_tensors(*fourier.angular_frequencies(canvas.shape, image))
        self.directions = torch.stack([torch.expm1(1j * angle) for angle in angles]) / self.radius

        self.ring = (self.radius * _RINGS_PER_RADIAN).long()
        self.ring_sizes = torch.bincount(self.ring.flatten())
        place = torch.linspace(0, 1, len(self.ring_sizes))
        basis = torch.cos(torch.pi * place[:, None] * torch.arange(_RADIAL_TERMS))
        trust = self.ring_sizes.sqrt()
        self.smoother = basis @ torch.linalg.pinv(basis * trust[:, None]) * trust

    def cost(self, kernel: np.ndarray) -> float:
        """Nats per pixel, up to a constant. Less is better."""
        shape = self.canvas.shape
        weights = torch.from_numpy(kernel).float()
        symbol = fourier.kernel_symbol(weights, shape)
        gain = fourier.power(symbol)
        spectrum = self._spectrum_with_margin(gain)
        parts = decompose(self.periodogram, self.periodogram.gain(weights[None, None]))
        expected = predicted(parts.parameters[0], self.radius, gain)
        for _ in range(2):
            ratio = fourier.power(spectrum) / expected
            means = torch.bincount(self.ring.flatten(), ratio.flatten()) / self.ring_sizes.clamp_min(1)
            expected = expected * (self.smoother @ means.clamp_min(1e-9).log()).exp()[self.ring]
        whitened = spectrum * symbol.conj().sgn() * expected.rsqrt()
        slopes = fourier.from_spectrum(whitened * self.directions, shape)[:, *self.inner]
        energy = avg_pool2d(slopes.square().sum(0, keepdim=True), 2, 1)
        code = (energy + _FLOOR * energy.mean()).log().mean()
        return float(code + expected.log().mean()) / 2

    def _spectrum_with_margin(self, gain: Tensor) -> Tensor:
        """The margin is made to look blurred by this kernel, or its zeros would be unfairly filled."""
        passed = gain / (gain + 0.01 * self.radius**2)
        spectrum = fourier.to_spectrum(self.image, 2)
        for _ in range(4):
            outside = fourier.from_spectrum(spectrum * passed, self.canvas.shape)
            spectrum = fourier.to_spectrum(torch.where(self.seen, self.image, outside), 2)
        return spectrum
