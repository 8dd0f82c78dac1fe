"""A second try at a trail that explains little: it is fitted to some parts, and tested on others.

The search fits a kernel to a picture's few strongest edges, and noise draws it towards no blur.
Here the kernel descends the cost of `evidence` itself, which hears texture as well. The spectra
of scene and noise are fitted along with it. A kernel has hundreds of values, so it would soon fit
the scene; the step that is kept is the one that best predicts the parts that were held out.

The descent has a bias of its own: it gives the kernel a spike, to explain a JPEG's artefacts. So a
kernel that already explains the picture at full size is left as it is.
"""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage, optimize
from torch import Tensor

from tvrestore.blind import support
from tvrestore.blind.evidence import Judge
from tvrestore.blind.picture import Picture
from tvrestore.blind.trails import CLEAR_LEAD
from tvrestore.limits import MAX_ESTIMATED_SIDE
from tvrestore.operators import fourier
from tvrestore.runtime.threads import checkpoint

_log = logging.getLogger(__name__)

_PROMISING = CLEAR_LEAD / 3
_SIDE, _BLOCK = 640, 32  # of the part that is fitted, and of the blocks that it is split into
_SPECTRUM_STEPS, _KERNEL_STEPS = 6, 30
_ROOM, _SEED = 3, 0.03  # how far the trail may grow, and the share of its light that starts there
_SPARSITY = 4e-4  # in nats per pixel, for the sum of the roots of a kernel's values
_FAINT = 0.02  # of a typical value: less is neither priced as a value nor kept


class Step(NamedTuple):
    kernel: np.ndarray
    gain: float  # in nats per pixel of the parts that were held out


def polished(pictures: Sequence[tuple[Picture, int]], kernel: np.ndarray) -> np.ndarray | None:
    """A better kernel, if there is clearly one. Each picture comes with how much it is reduced.

    The first is a reduced copy, which has the least noise. If that gains little, that is all.
    """
    full = pictures[-1][0]
    if (
        Judge(full.part(full.edges.best(_SIDE)[1]), 1.0, max(kernel.shape)).lead(kernel)
        > _PROMISING
    ):
        return None
    for picture, factor in pictures:
        small = support.tight(support.pruned(support.shrunk(kernel, factor).clip(0), _FAINT, 0))
        found, gain = _descended(picture, small)
        _log.debug("at 1/%d of the size, the parts that were held out gain %.4f", factor, gain)
        if gain < (_PROMISING if factor > 1 else CLEAR_LEAD):
            return None
        kernel = support.magnified(found, factor, MAX_ESTIMATED_SIDE) if factor > 1 else found
    return support.tight(kernel)


def _descended(picture: Picture, kernel: np.ndarray) -> Step:
    kernel = np.pad(kernel, _ROOM)
    near = ndimage.binary_dilation(kernel > 0, iterations=_ROOM)
    start = np.sqrt(kernel + _SEED * ndimage.gaussian_filter(kernel, _ROOM / 2))[near]
    with torch.inference_mode(False), torch.enable_grad():
        cost = _Cost(picture.part(picture.edges.best(_SIDE)[1]), kernel, near)
        spectra = cost.descend(
            np.zeros(cost.spectrum_terms), _SPECTRUM_STEPS, np.sqrt(kernel[near])
        )
        before = cost.best
        cost.descend(np.concatenate([spectra, start]), _KERNEL_STEPS)
    return Step(support.pruned(cost.best.kernel, _FAINT, 0), cost.best.gain - before.gain)


class _Cost:
    """Of the logarithms of two smooth spectra, followed by the roots of the kernel's values."""

    def __init__(self, picture: Picture, kernel: np.ndarray, near: np.ndarray) -> None:
        self.judge = judge = Judge(picture, 1.0, max(kernel.shape))
        self.near, self.faint = torch.from_numpy(near), _FAINT * support.typical(kernel)
        self.best = Step(kernel, -math.inf)
        self.first = judge.fitted(torch.from_numpy(kernel).float())
        self.scene_basis, self.noise_basis = _bases(judge)
        self.spectrum_terms = self.scene_basis.shape[-1] + self.noise_basis.shape[-1]
        # What lies within a kernel of a clipped light is not a blurred scene.
        spoilt = ndimage.maximum_filter(picture.clipped.numpy(), max(kernel.shape) // 2 | 1)
        counted = torch.from_numpy(~spoilt)[judge.inner][1:, 1:] + 0.05
        rows, columns = (torch.arange(n) // _BLOCK for n in counted.shape)
        is_held_out = (rows[:, None] + 2 * columns) % 4 == 0
        self.counted, self.held_out, self.fitted = (
            one / one.sum() for one in (counted, counted * is_held_out, counted * ~is_held_out)
        )

    def descend(self, start: np.ndarray, steps: int, roots: np.ndarray | None = None) -> np.ndarray:
        """With `roots`, the kernel is held still."""

        def value_and_slope(values: np.ndarray) -> tuple[float, np.ndarray]:
            checkpoint()
            free = torch.tensor(values, dtype=torch.float32, requires_grad=True)
            own = free[self.spectrum_terms :] if roots is None else torch.from_numpy(roots).float()
            cost = 100 * self._cost(free[: self.spectrum_terms], own)
            return cost.item(), torch.autograd.grad(cost, free)[0].double().numpy()

        limits = {"maxiter": steps, "maxfun": steps}
        return optimize.minimize(
            value_and_slope, start, jac=True, method="L-BFGS-B", options=limits
        ).x

    def _cost(self, logs: Tensor, roots: Tensor) -> Tensor:
        judge, first = self.judge, self.first
        kernel = roots.new_zeros(self.near.shape).masked_scatter(self.near, roots * roots)
        kernel = kernel / kernel.sum()
        symbol = fourier.kernel_symbol(kernel, judge.canvas.shape)
        gain, (scene, noise) = fourier.power(symbol), logs.split(self.scene_basis.shape[-1])
        expected = first.scene * (self.scene_basis @ scene).exp() * (gain + first.leak)
        expected = expected + first.noise * (self.noise_basis @ noise).exp()
        # Beside a zero the phase swings fast, so there the filter fades.
        divisor = (gain + _FAINT * first.leak) * expected
        energy = judge.pooled(
            judge.slope_energy(first.spectrum * symbol.conj() * divisor.rsqrt()), expected
        )
        code = judge.code(energy, (energy * self.counted).sum())
        jacobian = (divisor / (gain + 1e-12)).log().mean()
        held_out = ((code * self.held_out).sum() + jacobian).item() / 2
        if -held_out > self.best.gain:
            self.best = Step(kernel.detach().double().numpy(), -held_out)
        price = _SPARSITY * (kernel + self.faint).sqrt().sum()
        return ((code * self.fitted).sum() + jacobian) / 2 + price


def _bases(judge: Judge) -> tuple[Tensor, Tensor]:
    """Smooth functions of frequency: by radius and direction for the scene, by radius for noise."""
    radius = (judge.radius / judge.radius.max())[..., None]
    turns = judge.angle[..., None] * torch.tensor([2, 4])
    by_radius = torch.cos(torch.pi * radius.sqrt() * torch.arange(6))
    scene = torch.cat([by_radius, turns.cos(), turns.sin()], -1)
    return scene, torch.cos(torch.pi * radius * torch.arange(3))
