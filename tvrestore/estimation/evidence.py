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
from torch.nn.functional import avg_pool2d, interpolate

from tvrestore.estimation import support
from tvrestore.estimation.spectrum import Periodogram, decompose, predicted
from tvrestore.model.canvas import Canvas
from tvrestore.operators import fourier

_RINGS_PER_RADIAN = 16
_RADIAL_TERMS = 6
_PHASE_SLACK = 0.03  # what a camera's artefacts may lose when a true kernel's phase is undone
_FLOOR = 0.02  # of the mean energy, so that a perfectly flat area is not infinitely cheap


class Evidence:
    """By how much kernels explain a picture better than `baseline` does, in nats per pixel."""

    def __init__(self, image: Tensor, baseline: np.ndarray, longest: int) -> None:
        self.image, self.baseline, self.longest = image, baseline, longest
        self._judges: dict[int, tuple[_Judge, float]] = {}

    def lead(self, kernel: np.ndarray, quick: bool = False) -> float:
        """The better of two scales: at the finest, a camera's own artefacts can drown the blur."""
        length = support.spread(kernel)[1]
        shrinks = (1, 2) if length < 2 else (2, 1) if length < 6 else (2, 3)
        return max(self._lead(kernel, shrink) for shrink in shrinks[: 1 if quick else 2])

    def _lead(self, kernel: np.ndarray, shrink: int) -> float:
        shrink = min(shrink, max(min(self.image.shape) // 32, 1))
        if shrink not in self._judges:
            judge = _Judge(self.image, self.longest, shrink)
            self._judges[shrink] = judge, judge.cost(self.baseline)[0]
        judge, baseline = self._judges[shrink]
        cost, unphased = judge.cost(kernel)
        # A scene's own grain can lend a false kernel the right spectrum, but not the right phase.
        return baseline - cost - max(cost - unphased - _PHASE_SLACK, 0)


class _Judge:
    """Scores kernels up to `longest` a side on one grey image of unit contrast.

    Any smooth, round change of the spectrum is free, since scenes and cameras differ in that way.
    A Gaussian therefore costs the same as no blur, and only the spectrum can tell them apart.
    """

    def __init__(self, image: Tensor, longest: int, shrink: int) -> None:
        """The picture is looked at `shrink` times smaller."""
        self.shrink, longest = shrink, longest // shrink + 1
        if shrink > 1:
            image = image[: image.shape[0] // shrink * shrink, : image.shape[1] // shrink * shrink]
            image = interpolate(
                image[None, None], scale_factor=1 / shrink, mode="bicubic", antialias=True
            )[0, 0]
        self.periodogram = Periodogram.of(image[None, None, None], 256, 4)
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

    def cost(self, kernel: np.ndarray) -> tuple[float, float]:
        """Nats per pixel, up to a constant: for the kernel, and for its magnitude alone."""
        shape = self.canvas.shape
        weights = torch.from_numpy(support.shrunk(kernel, self.shrink)).float()
        symbol = fourier.kernel_symbol(weights, shape)
        gain = fourier.power(symbol)
        spectrum = self._spectrum_with_margin(gain)
        parts = decompose(self.periodogram, self.periodogram.gain(weights[None, None]))
        expected = predicted(parts.parameters[0], self.radius, gain)
        for _ in range(2):
            ratio = fourier.power(spectrum) / expected
            means = torch.bincount(
                self.ring.flatten(), ratio.flatten()
            ) / self.ring_sizes.clamp_min(1)
            expected = expected * (self.smoother @ means.clamp_min(1e-9).log()).exp()[self.ring]
        whitened, jacobian = spectrum * expected.rsqrt(), float(expected.log().mean())
        turned = whitened * symbol.conj().sgn()
        return (self._code(turned) + jacobian) / 2, (self._code(whitened) + jacobian) / 2

    def _code(self, whitened: Tensor) -> float:
        slopes = fourier.from_spectrum(whitened * self.directions, self.canvas.shape)[
            :, *self.inner
        ]
        energy = avg_pool2d(slopes.square().sum(0, keepdim=True), 2, 1)
        return float((energy + _FLOOR * energy.mean()).log().mean())

    def _spectrum_with_margin(self, gain: Tensor) -> Tensor:
        """The margin is made to look blurred by this kernel, or it would fill in its zeros."""
        passed = gain / (gain + 0.01 * self.radius**2)
        spectrum = fourier.to_spectrum(self.image, 2)
        for _ in range(4):
            outside = fourier.from_spectrum(spectrum * passed, self.canvas.shape)
            spectrum = fourier.to_spectrum(torch.where(self.seen, self.image, outside), 2)
        return spectrum
