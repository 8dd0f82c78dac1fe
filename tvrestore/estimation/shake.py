"""A free-form kernel, found coarse to fine.

Each round draws a cartoon of the scene under the current kernel, then fits the kernel that turns
the cartoon's edges into the photograph's. The frame follows the kernel as it grows, so its size
need not be known. The idea is that of the L0-gradient methods (Xu, Zheng and Jia, 2013).
"""

import math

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
_FIRST_SIDE = 7  # of the largest kernel, at the coarsest scale
_MARGIN = 3  # how far the kernel may grow in one round
_CONTRAST = 0.2  # the standard deviation to which the prices below apply
X=dict(p0=2e-2,p1=3e-3,p2=5e-4,n=5,nf=8,edge=.02,ridge=2.,rel=0.,th=.05,thf=.03,cc=.05,ccf=.01,side=400)


def estimate_shake(
    image: Tensor, clipped: Tensor, edge_map: EdgeMap, longest: int, noise: float
) -> np.ndarray:
    """The kernel of a grey image of unit contrast, no longer than `longest` either way."""
    coarsest = max(0, round(math.log(longest / _FIRST_SIDE, _ZOOM)))
    kernel, zoom = np.outer([1, 6, 1], [1, 6, 1]) / 64, 1.0
    for level in range(coarsest, -1, -1):
        scale = _ZOOM**-level
        reach = max(2, round(longest * scale / 2)) if level else (longest - 1) // 2
        kernel, zoom = support.resampled(kernel, zoom, _MARGIN, reach), _ZOOM
        side = min(max(X["side"], 7 * max(kernel.shape)), 640)
        region = edge_map.best(round(side / scale))[1]
        stage = _Stage(_shrunk(image[region], scale), _shrunk(clipped[region].to(image.dtype), scale) > 0.2, kernel)
        rounds = [(price, X["th"], X["cc"]) for price in np.geomspace(X["p0"], X["p1"], X["n"])]
        if level == 0:
            # Once the shape is right, cheaper edges bring out its finer detail.
            rounds += [(price, X["thf"], X["ccf"]) for price in np.geomspace(X["p1"], X["p2"], X["nf"] + 1)[1:]]
        for price, faintest, lightest in rounds:
            refined = stage.refine(kernel, max(price, 2 * (noise * _CONTRAST * scale) ** 2))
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

    def refine(self, kernel: np.ndarray, price: float) -> np.ndarray:
        shape, roughness = self.canvas.shape, self.cartoonist.roughness
        start = torch.from_numpy(kernel).to(self.blurred.dtype).to(self.blurred.device)
        symbol = fourier.kernel_symbol(start, shape)
        gain = fourier.power(symbol)
        for _ in range(1 if self.settled else 3):
            self._predict_margin(fourier.to_spectrum(self.blurred, 2) * (gain / (gain + 0.02 * roughness)))
        self.settled = True
        cartoon = self.cartoonist(self.blurred, symbol, price)
        self._predict_margin(cartoon * symbol)

        down, right = differences.gradient(fourier.from_spectrum(cartoon, shape), PLANE)
        salient = (down * down + right * right > X["edge"] ** 2) & self.usable
        edges = fourier.to_spectrum(torch.stack([down, right]) * salient, 2)
        slopes = fourier.to_spectrum(torch.stack(differences.gradient(self.blurred, PLANE)), 2)
        gram = fourier.from_spectrum(fourier.power(edges).sum(0).to(edges.dtype), shape)
        gram[0, 0] += X["ridge"] + X["rel"] * gram[0, 0]
        cross = fourier.from_spectrum((edges.conj() * slopes).sum(0), shape)
        lags = [2 * n - 1 for n in kernel.shape]
        fitted = _nonnegative_fit(fourier.centred(gram, lags), fourier.centred(cross, kernel.shape), start)
        return fitted.cpu().double().numpy()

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
