"""A free-form kernel, found coarse to fine.

Each round finds the latent image under the current kernel, then fits the kernel that turns its
edges into the photograph's. The frame follows the kernel as it grows, so its size need not be
known. The rounds settle in a local optimum, and which one depends on the `Strategy`.
"""

import math

import numpy as np
import torch
from torch import Tensor

from tvrestore.blind import support
from tvrestore.blind.fitting import FrequencyWeights, Strategy, alternate, thin_fit
from tvrestore.blind.latent import EVEN, Blurred, standard_gain
from tvrestore.blind.picture import ZOOM, Picture
from tvrestore.model.canvas import Canvas
from tvrestore.operators import differences, fourier


def search(picture: Picture, strategy: Strategy, longest: int, level: int) -> np.ndarray:
    """The kernel at `level`, from a start with no blur. At level 0 it is within `longest`."""
    coarsest = max(level, round(math.log(longest / strategy.first_side, ZOOM)))
    kernel = support.SPECK
    for at in range(coarsest, level - 1, -1):
        kernel = refine(picture, kernel, 1 if at == coarsest else ZOOM, strategy, longest, at)
    return kernel


def refine(
    picture: Picture,
    kernel: np.ndarray,
    zoom: float,
    strategy: Strategy,
    longest: int,
    level: float,
) -> np.ndarray:
    """Magnify a kernel by `zoom`, which brings it to `level`, and improve it there."""
    scale, margin = ZOOM**-level, strategy.margin
    reach = max(2, round(longest * scale / 2)) if level else (longest - 1) // 2
    kernel = support.resampled(kernel, zoom, margin, reach)
    side = int(np.clip(6 * max(kernel.shape), *strategy.sides))
    stage = _Stage(*picture.view(scale, side), kernel.shape, strategy)
    noise = float(picture.noise.mean()) * (stage.gain * scale) ** 2
    return alternate(stage.fit, kernel, strategy, noise, reach)


class _Stage:
    """One level of the pyramid."""

    def __init__(
        self, light: Tensor, clipped: Tensor, sides: tuple[int, ...], strategy: Strategy
    ) -> None:
        self.strategy, self.gain = strategy, standard_gain(light, strategy.levelling)
        canvas = Canvas.around(light.shape, [n + 2 * strategy.margin for n in sides])
        image = self.gain * (light - light.mean())
        self.blurred = Blurred(image, clipped, torch.ones_like(clipped), canvas, strategy.capped)
        self.weights = FrequencyWeights(canvas.shape, strategy, image)

    def fit(self, kernel: np.ndarray, cost: float) -> np.ndarray:
        blurred, strategy, shape = self.blurred, self.strategy, self.blurred.canvas.shape
        latent = blurred.latent(torch.from_numpy(kernel).float(), cost, strategy.stiffest)
        down, right = differences.gradient(latent, EVEN)
        salient = (down * down + right * right > strategy.least_edge**2) * blurred.seen
        edges = torch.fft.rfft2(torch.stack([down, right]) * salient)
        slopes = torch.fft.rfft2(torch.stack(differences.gradient(blurred.values, EVEN)))
        energy = fourier.power(edges).sum(0)
        weights = self.weights.given(energy)
        gram = fourier.from_spectrum((energy * weights).to(edges.dtype), shape)
        gram[0, 0] += strategy.ridge
        cross = fourier.from_spectrum((edges.conj() * slopes).sum(0) * weights, shape)
        gram = fourier.centred(gram, [2 * n - 1 for n in kernel.shape])
        return thin_fit(gram, fourier.centred(cross, kernel.shape), kernel, strategy)
