"""A second opinion on a trail, for a small picture, whose few edges leave the first one noisy.

The latent slopes are found under a prior that keeps weak ones too: each is Gaussian, with a
variance that is learnt from those nearby (Wipf and Zhang, 2014). The kernel is fitted to them.
This fit errs in other ways than the search does, so the mean of the two is better than either.
"""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from tvrestore.blind import support
from tvrestore.blind.fitting import Strategy, thin_fit
from tvrestore.blind.latent import EVEN
from tvrestore.blind.picture import Picture
from tvrestore.model.canvas import Canvas
from tvrestore.operators import differences, fourier
from tvrestore.operators.neighbourhoods import mean_within
from tvrestore.optim.linear import conjugate_gradients
from tvrestore.runtime.threads import checkpoint

_NOISE, _FLATTEST = 0.015**2, 0.005**2  # variances of slopes, in a picture of unit contrast
_ROUNDS, _FIRST_PASSES, _CONJUGATE_STEPS, _ROOM = 15, 4, 8, 2
_FREELY = Strategy(sparsity=0, thinning=0)


def averaged_with_refit(picture: Picture, kernel: np.ndarray) -> np.ndarray:
    first = kernel = np.pad(kernel, _ROOM)
    near = ndimage.binary_dilation(kernel > 0, iterations=_ROOM)
    slopes = _Slopes(picture, Canvas.around(picture.shape, kernel.shape))
    for done in range(_ROUNDS):
        checkpoint()
        slopes.follow(torch.from_numpy(kernel).float(), 1 if done else _FIRST_PASSES)
        kernel = thin_fit(*slopes.equations(kernel.shape), kernel, _FREELY) * near
        kernel = kernel / kernel.sum() if kernel.any() else first
    return support.tight(support.pruned((first + kernel) / 2, 0.01, 0))


class _Slopes:
    """The mean and the variance of each slope of the sharp picture."""

    def __init__(self, picture: Picture, canvas: Canvas) -> None:
        seen = ~ndimage.binary_dilation(picture.clipped.numpy(), iterations=2)
        seen[-1] = seen[:, -1] = False
        self.shape, self.seen = canvas.shape, canvas.embed(torch.from_numpy(seen).float())
        self.mean = torch.stack(differences.gradient(canvas.extend(picture.light), EVEN))
        self.observed, self.variance = self.mean * self.seen, self.mean.square().mean()

    def _filtered(self, values: Tensor, symbol: Tensor) -> Tensor:
        return fourier.from_spectrum(fourier.to_spectrum(values, 2) * symbol, self.shape)

    def follow(self, kernel: Tensor, passes: int) -> None:
        self.symbol = symbol = fourier.kernel_symbol(kernel, self.shape)
        squares = fourier.kernel_symbol(kernel * kernel, self.shape)
        from_data = self._filtered(self.seen, squares.conj()).clamp_min(0)
        pull = self._filtered(self.observed, symbol.conj())
        for _ in range(passes):
            power = self.mean.square().mean(0) + self.variance
            prior = _NOISE / ((power + mean_within(power[None], 1)[0]) / 2 + _FLATTEST)
            self._update(pull, prior, from_data + prior)

    def _update(self, pull: Tensor, prior: Tensor, precision: Tensor) -> None:
        def normal(slopes: Tensor) -> Tensor:
            blurred = self.seen * self._filtered(slopes, self.symbol)
            return self._filtered(blurred, self.symbol.conj()).addcmul_(prior, slopes)

        start = self.mean[None]
        self.mean = conjugate_gradients(
            normal, lambda left: left / precision, start, pull - normal(start), _CONJUGATE_STEPS
        )[0]
        self.variance = _NOISE / precision

    def equations(self, sides: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """For the kernel that turns these slopes into the picture's. The unseen is predicted."""
        spectrum = fourier.to_spectrum(self.mean, 2)
        whole = self.observed + (1 - self.seen) * self._filtered(self.mean, self.symbol)
        gram, cross = (
            fourier.from_spectrum((spectrum.conj() * other).sum(0), self.shape)
            for other in (spectrum, fourier.to_spectrum(whole, 2))
        )
        return fourier.centred(gram, [2 * n - 1 for n in sides]), fourier.centred(cross, sides)
