"""A free-form kernel, found coarse to fine.

Each round finds the latent image under the current kernel, then fits the kernel that turns its
edges into the photograph's. The frame follows the kernel as it grows, so its size need not be
known. The rounds settle in a local optimum, and which one depends on the `Strategy`.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from tvrestore.estimation import support
from tvrestore.estimation.latent import forward_differences, latent_image
from tvrestore.estimation.picture import Picture
from tvrestore.model.canvas import Canvas
from tvrestore.operators import fourier

ZOOM = 2**0.5  # from one level of the pyramid to the next; level 0 is the picture itself
_CONTRAST = 0.2  # the standard deviation to which prices and edge sizes apply
_USUAL_SLOPE = 0.25  # of a picture with a standard deviation of 1
_SECTORS = 12


@dataclass(frozen=True)
class Strategy:
    """How one level is searched."""

    dear: float = 0.02  # the price of an edge in the first round
    fair: float = 0.0015  # and in the last
    rounds: int = 5
    stiffest: float = 8.0  # the latent image's last penalty
    capped: bool = False  # the latent image may not exceed the brightest pixel, as on paper
    levelling: float = 0.7  # how far a picture's slopes are brought to the usual size, 0 to 1
    least_edge: float = 0.07  # weaker edges are left out of the kernel's fit
    balance: float = 0.5  # how far rare directions are raised to the weight of common ones
    emphasis: float = 0.0  # the power of the gradient's symbol by which fine detail counts more
    ridge: float = 2.0
    sparsity: float = 0.01  # the price of the kernel's mass, as a share of the strongest pull
    thinning: float = 0.03  # a further price away from the present trail
    momentum: float = 0.0
    faintest: float = 0.04  # see `support.pruned`
    lightest: float = 0.02
    margin: int = 3  # how far the kernel may grow in one round
    first_side: int = 13  # of the largest kernel, at the coarsest level
    sides: tuple[int, int] = (300, 420)  # the least and most of the picture that a level uses


def search(picture: Picture, strategy: Strategy, longest: int, level: int) -> np.ndarray:
    """The kernel at `level`, from a start with no blur. At level 0 it is within `longest`."""
    coarsest = max(level, round(math.log(longest / strategy.first_side, ZOOM)))
    kernel = np.outer([1, 6, 1], [1, 6, 1]) / 64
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
    # A cheaper edge would be fitted to the noise.
    least_price = 2 * float(picture.noise.mean()) * (stage.gain * scale) ** 2
    for index, price in enumerate(np.geomspace(strategy.dear, strategy.fair, strategy.rounds)):
        fitted = stage.fit(kernel, max(price, least_price))
        if fitted.sum() > 0:
            fitted = fitted / fitted.sum()
            if 0 < index < strategy.rounds - 1:
                fitted = (fitted + strategy.momentum * (fitted - kernel)).clip(0)
            kernel = support.centred(support.pruned(fitted, strategy.faintest, strategy.lightest))
        kernel = support.resampled(kernel, 1, margin, reach)
    return support.resampled(support.centred(kernel), 1, 0, reach)


class _Stage:
    """One level of the pyramid, on a canvas whose margin and clipped pixels are predicted."""

    def __init__(
        self, light: Tensor, clipped: Tensor, sides: tuple[int, ...], strategy: Strategy
    ) -> None:
        self.strategy = strategy
        self.canvas = canvas = Canvas.around(light.shape, [n + 2 * strategy.margin for n in sides])
        spread = float(light.std().clamp_min(1e-6))
        slope = float(light.diff(dim=0).square().mean() + light.diff(dim=1).square().mean()) ** 0.5
        relative = max(slope / spread / _USUAL_SLOPE, 0.05)
        self.gain = _CONTRAST / spread / relative**strategy.levelling
        image = self.gain * (light - light.mean())
        self.bounds = float(image.min()), float(image.max()) if strategy.capped else None
        self.blurred = canvas.extend(image)
        self.seen = canvas.embed(torch.ones_like(image))
        # What the camera saw is a lower bound where it clipped, and no bound outside the frame.
        self.floor = torch.where(self.seen > 0, self.blurred, -torch.inf)
        self.ceiling = torch.where(canvas.embed(~clipped), self.blurred, torch.inf)
        self.roughness = fourier.gradient_power(canvas.shape, (1.0, 1.0), image)
        self.emphasis = (self.roughness + 0.05) ** strategy.emphasis
        turn = torch.atan2(*fourier.angular_frequencies(canvas.shape, image)) / torch.pi
        self.sector = (turn * _SECTORS).round().long() % _SECTORS
        self.band = ((self.roughness > 0.05) & (self.roughness < 2)).flatten().nonzero()[::3, 0]
        self.band_sector = self.sector.flatten()[self.band]
        self.band_sizes = torch.bincount(self.band_sector, minlength=_SECTORS).clamp_min(1)
        self.settled = False

    def fit(self, kernel: np.ndarray, price: float) -> np.ndarray:
        shape, strategy = self.canvas.shape, self.strategy
        start = torch.from_numpy(kernel).to(self.blurred)
        symbol = fourier.kernel_symbol(start, shape)
        gain = fourier.power(symbol)
        passed = gain / (gain + 0.02 * self.roughness)
        for _ in range(1 if self.settled else 3):
            self._predict(torch.fft.rfft2(self.blurred) * passed)
        self.settled = True
        latent = latent_image(
            self.blurred, symbol, self.roughness, price, self.bounds, strategy.stiffest
        )
        self._predict(torch.fft.rfft2(latent) * symbol)

        down, right = forward_differences(latent)
        salient = (down * down + right * right > strategy.least_edge**2) * self.seen
        edges = torch.fft.rfft2(torch.stack([down, right]) * salient)
        slopes = torch.fft.rfft2(torch.stack(forward_differences(self.blurred)))
        energy = fourier.power(edges).sum(0)
        weights = self._weight_by_direction(energy) * self.emphasis
        gram = fourier.from_spectrum((energy * weights).to(edges.dtype), shape)
        gram[0, 0] += strategy.ridge
        cross = fourier.from_spectrum((edges.conj() * slopes).sum(0) * weights, shape)
        cross = fourier.centred(cross, kernel.shape)
        # A price that falls where the trail already is, as in reweighted L1, keeps the trail thin.
        near = ndimage.gaussian_filter(kernel, 0.8, mode="constant")
        away = torch.from_numpy(0.1 / (0.1 + near / support.typical(near))).to(cross)
        cross = cross - cross.max() * (strategy.sparsity + strategy.thinning * away)
        lags = [2 * n - 1 for n in kernel.shape]
        return _nonnegative_fit(fourier.centred(gram, lags), cross, start).double().numpy()

    def _weight_by_direction(self, energy: Tensor) -> Tensor:
        """Give rare directions more weight, or the kernel would smear along the commonest edges."""
        sums = torch.bincount(self.band_sector, energy.flatten()[self.band].sqrt(), _SECTORS)
        means = (sums / self.band_sizes) ** 2 + 1e-9
        return ((means.mean() / (means + 0.05 * means.mean())) ** self.strategy.balance)[
            self.sector
        ]

    def _predict(self, spectrum: Tensor) -> None:
        predicted = fourier.from_spectrum(spectrum, self.canvas.shape)
        self.blurred = predicted.clamp_(self.floor, self.ceiling)


def _nonnegative_fit(gram: Tensor, cross: Tensor, kernel: Tensor, steps: int = 40) -> Tensor:
    """Accelerated projected gradient on the normal equations `gram * kernel = cross`."""
    room = [fourier.fast_size(n) for n in gram.shape]
    symbol = fourier.kernel_symbol(gram, room).real
    top = symbol.abs().max()
    keep, cross, ahead = (1 - symbol / top).to(torch.complex64), cross / top, kernel
    for step in range(steps):
        moved = torch.fft.irfft2(torch.fft.rfft2(ahead, room).mul_(keep), room)
        newer = (moved[: kernel.shape[0], : kernel.shape[1]] + cross).clamp_min_(0)
        ahead, kernel = torch.lerp(kernel, newer, 1 + step / (step + 3)), newer
    return kernel
