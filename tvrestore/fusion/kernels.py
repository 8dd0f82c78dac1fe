"""The blurs of all shots, refined together (after Sroubek and Milanfar 2012).

One latent image has to explain every shot, so what one kernel loses the others must account for.
Latent image and kernels are fitted in turn, in a patch round each node of a grid. The result is a
field of kernels for each shot, which also takes up what a homography could not register.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tvrestore.blind import fitting, latent, support
from tvrestore.fusion import ghosts
from tvrestore.model.canvas import Canvas
from tvrestore.operators import fourier
from tvrestore.operators.regions import Region
from tvrestore.runtime.threads import checkpoint

ROUNDS = 4
_NODE_SPACING, _MOST_NODES, _PATCH = 270, 5, 360
_EDGE_COSTS = (0.004, 0.001)  # in the first round and the last
_STRATEGY = fitting.Strategy(sparsity=0.001, thinning=0.003, faintest=0.02, lightest=0.01)
_POOLING = 0.15  # of the mean patch, which a patch with few edges falls back on
_SHARPENING = 0.1  # how far the latent image is drawn to its version with few edges
_CLIPPED = 0.97

# For a shot's place and a region: its luma as light, and where that was seen.
Lumas = Callable[[int, Region], tuple[Tensor, Tensor]]


class Fitted(NamedTuple):
    fields: list[Tensor]  # each `(rows, columns, h, w)`
    shares: list[float]  # how much each shot counts; they add up to 1


def refine(
    lumas: Lumas,
    frame: Sequence[int],
    kernels: Sequence[np.ndarray | None],
    varies: bool,
    advance: Callable[[float], None],
) -> Fitted:
    """From each shot's own estimate, in the base's geometry. None stands for one not known."""
    widest = max((max(kernel.shape) for kernel in kernels if kernel is not None), default=15)
    starts = [_with_room(kernel, widest, frame) for kernel in kernels]
    patches = _Patches(lumas, frame, starts)
    shares = np.array([kernel is not None for kernel in kernels]) * 1.0
    shares[0] += not shares.any()
    is_new = shares == 0
    for count, cost in enumerate(np.geomspace(*_EDGE_COSTS, ROUNDS).tolist()):
        checkpoint()
        image = patches.latent(shares / shares.sum(), cost, passes=1 if count else 3)
        for shot in np.flatnonzero(is_new).tolist() * 3 if not count else ():
            patches.fit(shot, image, is_pooled=True)
        if count < 2:
            patches.leave_out_what_moved()
        errors = np.array([patches.fit(shot, image, not varies) for shot in range(len(starts))])
        # An error is partly the latent image's own, so it is not taken at its full power.
        shares = errors.clip(1e-12) ** -0.5
        advance(1 / ROUNDS)
    shares = shares / shares.sum()
    nodes = patches.nodes if varies else (1, 1)
    grids = (
        k[: np.prod(nodes)].reshape(*nodes, *k.shape[2:]).double().numpy() for k in patches.kernels
    )
    fields = [torch.from_numpy(support.trimmed(grid, max(frame))).float() for grid in grids]
    return Fitted(fields, shares.tolist())


def _with_room(kernel: np.ndarray | None, widest: int, frame: Sequence[int]) -> np.ndarray:
    """In a frame that lets it grow, and move."""
    kernel = np.pad(np.ones((1, 1)), widest // 2) if kernel is None else kernel
    return np.pad(kernel, min(6 + max(kernel.shape) // 12, min(frame) // 8))


class _Patches:
    """Each shot as a batch of patches on one canvas, whose unseen parts are predicted."""

    def __init__(self, lumas: Lumas, frame: Sequence[int], kernels: Sequence[np.ndarray]) -> None:
        reach = np.max([kernel.shape for kernel in kernels], 0).tolist()
        sides = [min(max(_PATCH, 2 * k + 40), n) for k, n in zip(reach, frame, strict=True)]
        self.nodes = tuple(
            1 if side == n else min(round(n / _NODE_SPACING) + 1, _MOST_NODES)
            for side, n in zip(sides, frame, strict=True)
        )
        down, across = (
            [
                slice(at, at + side)
                for at in (np.linspace(0, n, count) - side / 2).clip(0, n - side).astype(int)
            ]
            for side, n, count in zip(sides, frame, self.nodes, strict=True)
        )
        self.canvas = canvas = Canvas.around(sides, reach)
        self.data, self.seen, self.clipped, self.gain = [], [], [], 0.0
        for shot in range(len(kernels)):
            pairs = [lumas(shot, (rows, columns)) for rows in down for columns in across]
            light, seen = map(torch.cat, zip(*pairs, strict=True))
            self.gain = self.gain or latent.standard_gain(light.flatten(0, 2), _STRATEGY.levelling)
            self.data.append(canvas.extend(light * self.gain))
            self.seen.append(canvas.embed(seen))
            self.clipped.append(canvas.embed(light > _CLIPPED))
        self.values, self.counted = list(self.data), list(self.seen)
        count = len(self.data[0])
        self.kernels = [torch.from_numpy(k).float().expand(count, 1, -1, -1) for k in kernels]
        self.roughness = fourier.gradient_power(canvas.shape, (1.0, 1.0), self.data[0])

    def _symbol(self, shot: int) -> Tensor:
        return fourier.kernel_symbol(self.kernels[shot], self.canvas.shape)

    def _image(self, spectrum: Tensor) -> Tensor:
        return fourier.from_spectrum(spectrum, self.canvas.shape)

    def _predict(self, shot: int, spectrum: Tensor) -> Tensor:
        """Fill in a shot from its blurred latent image, and return what that leaves over."""
        predicted, data = self._image(spectrum), self.data[shot]
        known = torch.where(self.clipped[shot], predicted.maximum(data), data)
        self.values[shot] = torch.where(self.counted[shot], known, predicted)
        return self.values[shot] - predicted

    def latent(self, shares: np.ndarray, cost: float, passes: int) -> Tensor:
        """Its spectrum. All shots together act as one, whose blur has their mean power."""
        symbols = {shot: self._symbol(shot) for shot in np.flatnonzero(shares).tolist()}
        power = torch.stack([shares[n] * fourier.power(h) for n, h in symbols.items()]).sum(0)

        def matched() -> Tensor:
            parts = [
                float(shares[n]) * h.conj() * torch.fft.rfft2(self.values[n])
                for n, h in symbols.items()
            ]
            return torch.stack(parts).sum(0)

        for _ in range(passes):
            smooth = matched() / (power + 0.02 * self.roughness)
            for shot, symbol in symbols.items():
                self._predict(shot, smooth * symbol)
        pull, gain = matched(), power.sqrt().clamp_min(1e-6)
        bounds = min(float(self.data[0].min()), 0), None
        edges = latent.latent_image(
            self._image(pull / gain),
            gain.to(pull.dtype),
            self.roughness,
            cost,
            bounds,
            _STRATEGY.stiffest,
        )
        # Edges alone would bias the kernels, so the data are given back wherever they are clear.
        prior = _SHARPENING * self.roughness
        return (pull + prior * torch.fft.rfft2(edges)) / (power + prior)

    def leave_out_what_moved(self) -> None:
        inside, base = (..., *self.canvas.frame), torch.fft.rfft2(self.values[0])
        for shot in range(1, len(self.kernels)):
            own = torch.fft.rfft2(torch.where(self.seen[shot], self.data[shot], self.values[shot]))
            pair = base * self._symbol(shot), own * self._symbol(0)
            first, second = (self._image(one)[inside] / self.gain for one in pair)
            reach = max(*self.kernels[shot].shape[2:], *self.kernels[0].shape[2:])
            still = ghosts.is_still(first, second, self.seen[shot][inside], reach)
            self.counted[shot] = self.canvas.embed(still)

    def fit(self, shot: int, image: Tensor, is_pooled: bool) -> float:
        """Its kernels to the latent `image`'s gradients. Returns the mean square that is left."""
        symbol, old = self._symbol(shot), self.kernels[shot]
        left = torch.fft.rfft2(self._predict(shot, image * symbol))
        energy = fourier.power(image) * self.roughness
        grams = fourier.centred(self._image(energy), [2 * n - 1 for n in old.shape[2:]])[:, 0]
        pulls = energy * symbol + left * image.conj() * self.roughness
        crosses = fourier.centred(self._image(pulls), old.shape[2:])[:, 0]
        means = grams.mean(0), crosses.mean(0)
        if not means[0].any():  # There is not one edge.
            return 1.0
        systems = zip(grams + _POOLING * means[0], crosses + _POOLING * means[1], strict=True)
        fitted = [
            support.pruned(
                fitting.thin_fit(gram, cross, kernel[0].double().numpy(), _STRATEGY),
                _STRATEGY.faintest,
                _STRATEGY.lightest,
            )
            for (gram, cross), kernel in zip([means] if is_pooled else systems, old, strict=False)
        ]
        self.kernels[shot] = torch.from_numpy(np.array(fitted)).float()[:, None].expand_as(old)
        residual = self._predict(shot, image * self._symbol(shot))
        # Shading does not tell of a kernel, so only the finer part counts.
        fine = self._image(
            torch.fft.rfft2(residual) * (self.roughness / (self.roughness + 0.3)).sqrt()
        )
        return float(fine.square().sum() / self.counted[shot].sum().clamp_min(1))
