"""Fitting a blur to the edges of a latent image, for a kernel and for a camera's poses alike."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from tvrestore.blind import support
from tvrestore.operators import fourier
from tvrestore.runtime.threads import checkpoint

_SECTORS = 12
_STEPS = 40


@dataclass(frozen=True)
class Strategy:
    """How one level is searched."""

    first_cost: float = 0.02  # the cost of an edge in the first round
    last_cost: float = 0.0015  # and in the last
    rounds: int = 5
    stiffest: float = 8.0  # the latent image's last penalty
    capped: bool = False  # the latent image may not exceed the brightest pixel, as on paper
    levelling: float = 0.7  # how far a picture's slopes are brought to the usual size, 0 to 1
    least_edge: float = 0.07  # weaker edges are left out of the kernel's fit
    balance: float = 0.5  # how far rare directions are raised to the weight of common ones
    emphasis: float = 0.0  # the power of the gradient's symbol by which fine detail counts more
    ridge: float = 2.0
    sparsity: float = 0.01  # the cost of the kernel's mass, as a share of the strongest pull
    thinning: float = 0.03  # a further cost away from the present trail
    momentum: float = 0.0
    faintest: float = 0.04  # see `support.pruned`
    lightest: float = 0.02
    margin: int = 3  # how far the kernel may grow in one round
    first_side: int = 13  # of the largest kernel, at the coarsest level
    sides: tuple[int, int] = (300, 420)  # the least and most of the picture that a level uses
    heaviest: float | None = None  # the most that a fit may sum to


def alternate(
    fit: Callable[[np.ndarray, float], np.ndarray],
    kernel: np.ndarray,
    strategy: Strategy,
    noise: float,
    reach: int,
) -> np.ndarray:
    """The rounds of one level. `fit` takes the kernel so far and the cost of an edge."""
    for index, cost in enumerate(
        np.geomspace(strategy.first_cost, strategy.last_cost, strategy.rounds)
    ):
        checkpoint()
        fitted = fit(kernel, max(cost, 2 * noise))  # A cheaper edge would be fitted to the noise.
        if fitted.sum() > 0:
            fitted = fitted / fitted.sum()
            if 0 < index < strategy.rounds - 1:
                fitted = (fitted + strategy.momentum * (fitted - kernel)).clip(0)
            kernel = support.centred(support.pruned(fitted, strategy.faintest, strategy.lightest))
        kernel = support.resampled(kernel, 1, strategy.margin, reach)
    return support.resampled(support.centred(kernel), 1, 0, reach)


class FrequencyWeights:
    """Gives rare directions more weight, or the kernel would smear along the commonest edges."""

    def __init__(self, shape: Sequence[int], strategy: Strategy, like: Tensor) -> None:
        roughness = fourier.gradient_power(shape, (1.0, 1.0), like)
        self.balance, self.emphasis = strategy.balance, (roughness + 0.05) ** strategy.emphasis
        turn = torch.atan2(*fourier.angular_frequencies(shape, like)) / torch.pi
        self.sector = (turn * _SECTORS).round().long() % _SECTORS
        self.band = ((roughness > 0.05) & (roughness < 2)).flatten().nonzero()[::3, 0]
        self.band_sector = self.sector.flatten()[self.band]
        self.band_sizes = torch.bincount(self.band_sector, minlength=_SECTORS).clamp_min(1)

    def given(self, energy: Tensor) -> Tensor:
        """For edges with this power spectrum."""
        sums = torch.bincount(self.band_sector, energy.flatten()[self.band].sqrt(), _SECTORS)
        means = (sums / self.band_sizes) ** 2 + 1e-9
        by_sector = (means.mean() / (means + 0.05 * means.mean())) ** self.balance
        return by_sector[self.sector] * self.emphasis


def thin_fit(gram: Tensor, cross: Tensor, kernel: np.ndarray, strategy: Strategy) -> np.ndarray:
    """Solve `gram * kernel = cross` from `kernel`, by accelerated projected gradient."""
    # A cost that falls where the trail already is, as in reweighted L1, keeps the trail thin.
    near = ndimage.gaussian_filter(kernel, 0.8, mode="constant")
    away = torch.from_numpy(0.1 / (0.1 + near / support.typical(near))).to(cross)
    cross = cross - cross.max() * (strategy.sparsity + strategy.thinning * away)
    room, frame = [fourier.fast_size(n) for n in gram.shape], tuple(map(slice, kernel.shape))
    symbol = fourier.kernel_symbol(gram, room).real
    top = symbol.abs().max()
    keep, cross = (1 - symbol / top).to(torch.complex64), cross / top
    ahead = fitted = torch.from_numpy(kernel).to(cross)
    for step in range(_STEPS):
        moved = torch.fft.irfftn(torch.fft.rfftn(ahead, room).mul_(keep), room)
        newer = (moved[frame] + cross).clamp_min_(0)
        if strategy.heaviest:
            newer = _no_heavier(newer, strategy.heaviest)
        ahead, fitted = torch.lerp(fitted, newer, 1 + step / (step + 3)), newer
    return fitted.double().numpy()


def _no_heavier(values: Tensor, most: float) -> Tensor:
    """Lower all values alike until their sum is about `most`, as a cost on mass would."""
    for _ in range(3):
        excess = float(values.sum()) - most
        if excess < 1e-3:
            break
        values = values.sub_(excess / int(values.count_nonzero())).clamp_min_(0)
    return values
