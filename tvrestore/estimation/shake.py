"""A free-form kernel, found coarse to fine.

Each round draws a cartoon of the scene under the current kernel, then fits the kernel that turns
the cartoon's edges into the photograph's. The frame follows the kernel as it grows, so its size
need not be known. The idea is that of the L0-gradient methods (Xu, Zheng and Jia, 2013).
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, max_pool2d

from tvrestore.estimation import support
from tvrestore.estimation.edges import PLANE, Cartoonist
from tvrestore.estimation.regions import EdgeMap
from tvrestore.model.canvas import Canvas
from tvrestore.operators import differences, fourier

_ZOOM = 2**0.5
_FIRST_SIDE = 13  # of the largest kernel, at the coarsest scale
_MARGIN = 3  # how far the kernel may grow in one round
_CONTRAST = 0.2  # the standard deviation to which the prices below apply
_LEAST_EDGE = 0.02
_RIDGE = 2.0
_ROUNDS, _FINAL_ROUNDS = 5, 8
_LARGEST_SIDE = 640
_SECTORS = 12


@dataclass(frozen=True)
class Schedule:
    """At each scale the price of an edge falls from `dear` to `fair`; at the last, to `cheap`."""

    dear: float
    fair: float
    cheap: float
    faintest: float  # the share of its peak below which the kernel is cut
    sparsity: float  # the price of the kernel's mass, which keeps faint ghosts from taking root
    side: int  # of the region that is looked at, unless the kernel calls for more


CAREFUL = Schedule(dear=2e-2, fair=3e-3, cheap=5e-4, faintest=0.05, sparsity=0.03, side=400)
# Reaches the far ends of a long, faint trail.
FREE = dataclasses.replace(CAREFUL, sparsity=0.0)
# Only the strongest edges, over a wider area: for grainy pictures and faint-tailed kernels.
BOLD = Schedule(dear=8e-2, fair=2e-2, cheap=4e-3, faintest=0.03, sparsity=0.0, side=_LARGEST_SIDE)


def estimate_shake(
    image: Tensor, clipped: Tensor, edge_map: EdgeMap, longest: int, noise: float, plan: Schedule
) -> np.ndarray:
    """The kernel of a grey image of unit contrast, no longer than `longest` either way."""
    coarsest = max(0, round(math.log(longest / _FIRST_SIDE, _ZOOM)))
    kernel, zoom = np.outer([1, 6, 1], [1, 6, 1]) / 64, 1.0
    for level in range(coarsest, -1, -1):
        scale = _ZOOM**-level
        reach = max(2, round(longest * scale / 2)) if level else (longest - 1) // 2
        kernel, zoom = support.resampled(kernel, zoom, _MARGIN, reach), _ZOOM
        side = min(max(plan.side, 7 * max(kernel.shape)), _LARGEST_SIDE)
        region = edge_map.best(round(side / scale))[1]
        spoilt = _shrunk(clipped[region].to(image.dtype), scale) > 0.2
        stage = _Stage(_shrunk(image[region], scale), spoilt, kernel)
        rounds = [
            (p, plan.sparsity, plan.faintest, 0.05)
            for p in np.geomspace(plan.dear, plan.fair, _ROUNDS)
        ]
        if level == 0:
            # Once the shape is right, cheaper edges and gentler pruning bring out its detail.
            prices = np.geomspace(plan.fair, plan.cheap, _FINAL_ROUNDS + 1)[1:]
            rounds += [(price, 0.15 * plan.sparsity, 0.6 * plan.faintest, 0.01) for price in prices]
        for price, sparsity, faintest, lightest in rounds:
            refined = stage.refine(
                kernel, max(price, 2 * (noise * _CONTRAST * scale) ** 2), sparsity
            )
            if refined.sum() > 0:
                kernel = support.centred(support.pruned(refined, faintest, lightest))
            kernel = support.resampled(kernel, 1, _MARGIN, reach)
    return support.resampled(support.centred(kernel), 1, 0, reach)


class _Stage:
    """One scale of the pyramid."""

    def __init__(self, image: Tensor, clipped: Tensor, kernel: np.ndarray) -> None:
        self.canvas = Canvas.around(image.shape, [n + 2 * _MARGIN for n in kernel.shape])
        self.cartoonist = Cartoonist(self.canvas.shape, image)
        self.seen = self.canvas.embed(torch.ones_like(image)) > 0
        self.usable = self.seen
        if clipped.any():
            near = _widened(clipped, [n // 4 for n in kernel.shape])
            # On white paper everything is near a clipped pixel, and the edges there are sound.
            if clipped.float().mean() < 0.15:
                self.usable = self.canvas.embed(~near)
        self.blurred = self.canvas.extend(_CONTRAST * (image - image.mean()))
        self.settled = False
        turn = torch.atan2(*fourier.angular_frequencies(self.canvas.shape, image)) / torch.pi
        self.sector = (turn * _SECTORS).round().long() % _SECTORS
        self.band = (self.cartoonist.roughness > 0.05) & (self.cartoonist.roughness < 2)
        self.band_sizes = torch.bincount(self.sector[self.band], minlength=_SECTORS).clamp_min(1)

    def refine(self, kernel: np.ndarray, price: float, sparsity: float) -> np.ndarray:
        shape, roughness = self.canvas.shape, self.cartoonist.roughness
        start = torch.from_numpy(kernel).to(self.blurred.dtype).to(self.blurred.device)
        symbol = fourier.kernel_symbol(start, shape)
        gain = fourier.power(symbol)
        for _ in range(1 if self.settled else 3):
            self._predict_margin(
                fourier.to_spectrum(self.blurred, 2) * (gain / (gain + 0.02 * roughness))
            )
        self.settled = True
        cartoon = self.cartoonist(self.blurred, symbol, price)
        self._predict_margin(cartoon * symbol)

        down, right = differences.gradient(fourier.from_spectrum(cartoon, shape), PLANE)
        salient = (down * down + right * right > _LEAST_EDGE**2) & self.usable
        edges = fourier.to_spectrum(torch.stack([down, right]) * salient, 2)
        slopes = fourier.to_spectrum(torch.stack(differences.gradient(self.blurred, PLANE)), 2)
        energy = fourier.power(edges).sum(0)
        say = self._say_by_direction(energy)
        gram = fourier.from_spectrum((energy * say).to(edges.dtype), shape)
        gram[0, 0] += _RIDGE
        cross = fourier.from_spectrum((edges.conj() * slopes).sum(0) * say, shape)
        cross = cross - sparsity * cross.max()
        lags = [2 * n - 1 for n in kernel.shape]
        fitted = _nonnegative_fit(
            fourier.centred(gram, lags), fourier.centred(cross, kernel.shape), start
        )
        return fitted.cpu().double().numpy()

    def _say_by_direction(self, energy: Tensor) -> Tensor:
        """Give rare directions more weight, or the kernel would smear along the commonest edges."""
        sums = torch.bincount(
            self.sector.flatten(), (energy.sqrt() * self.band).flatten(), _SECTORS
        )
        means = (sums / self.band_sizes) ** 2 + 1e-9
        return ((means.mean() / (means + 0.05 * means.mean())) ** 0.5)[self.sector]

    def _predict_margin(self, spectrum: Tensor) -> None:
        """Outside the frame, take the model's word for what the camera would have seen."""
        predicted = fourier.from_spectrum(spectrum, self.canvas.shape)
        self.blurred = torch.where(self.seen, self.blurred, predicted)


def _nonnegative_fit(gram: Tensor, cross: Tensor, kernel: Tensor, steps: int = 40) -> Tensor:
    """Accelerated projected gradient on the normal equations `gram * kernel = cross`."""
    room = [fourier.fast_size(n) for n in gram.shape]
    symbol = fourier.kernel_symbol(gram, room).real
    top = symbol.abs().max()
    keep, cross, ahead = 1 - symbol / top, cross / top, kernel
    for step in range(steps):
        moved = torch.fft.irfft2(torch.fft.rfft2(ahead, room) * keep, room)
        newer = (moved[: kernel.shape[0], : kernel.shape[1]] + cross).clamp_min_(0)
        ahead, kernel = torch.lerp(kernel, newer, 1 + step / (step + 3)), newer
    return kernel


def _shrunk(image: Tensor, scale: float) -> Tensor:
    if scale == 1:
        return image
    return interpolate(image[None, None], scale_factor=scale, mode="bicubic", antialias=True)[0, 0]


def _widened(mask: Tensor, reach: list[int]) -> Tensor:
    wide = max_pool2d(mask[None].float(), (2 * reach[0] + 1, 1), 1, (reach[0], 0))
    return max_pool2d(wide, (1, 2 * reach[1] + 1), 1, (0, reach[1]))[0] > 0
