"""The sky, or a camera's offset: a level that light only adds to.

It is a quadratic surface, fitted to the dimmest blocks of the survey, and it counts as a
background if much of the image lies on it. An instrument's model has it as a term. A floor just
under it keeps any result from digging a moat round a bright point.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import pad

from tvrestore.imaging.units import FAR
from tvrestore.operators.neighbourhoods import least_within, mean_within
from tvrestore.operators.regions import Region
from tvrestore.optim.blocks import is_positive
from tvrestore.runtime.tracing import where_quickest

_BLOCK, _MOST_PLANES, _MOST_BLOCKS = 8, 16, 20_000
_LEAST_BLOCKS = 49
_FITS = 14
_PLANE_TERMS = 6
_DEPTH = 1.5  # of the floor under the level, in standard deviations of the noise
_SHOT = 35.0  # times the noise
_NOISELESS = 1e-4  # of the height
_FLAT = 0.03  # of the brightest block's height: a lower block is background, whatever the noise
SPARSE, _AMPLE, _SOME = 0.75, 0.4, 0.3  # shares of the image
_MOST_BELOW = 0.03


@dataclass(frozen=True)
class Background:
    """Each tensor is `(B, C, ...)`, in the units of the values that it was fitted to."""

    surface: Tensor  # the coefficients of `_terms`
    darkest: Tensor  # the level of the dimmest blocks
    noise: Tensor
    height: Tensor  # of the brightest block
    scatter: Tensor  # how far the true level strays from the surface
    flat_share: Tensor  # of the image, near the surface as the bright things go
    bare_share: Tensor  # and within the noise of it
    is_noisy: Tensor  # A drawing's empty parts are not.

    @classmethod
    def of(
        cls, windows: Tensor, visible: Tensor | None, places: Sequence[Region], frame: Sequence[int]
    ) -> "Background":
        """From a survey's windows `(B, count, C, *window)`."""
        means, *others = _blocks(windows.detach(), visible, places, frame)
        means = where_quickest(means)
        fitted = cls._fitted(means, *(one.to(means.device) for one in others))
        return cls(*(one.to(windows.device) for one in vars(fitted).values()))

    @classmethod
    def _fitted(cls, means: Tensor, grain: Tensor, counted: Tensor, terms: Tensor) -> "Background":
        origin = _mean(means, counted)
        unit = (means - origin).abs().amax(2, keepdim=True).clamp_min(torch.finfo(means.dtype).tiny)
        means, grain = (means - origin) / unit, grain / unit
        surface, excess, weights = _sunk(means, counted, terms)
        noise = _mean(grain, weights)
        height = (excess * counted).amax(2, keepdim=True)
        near = torch.maximum(noise, _FLAT * height)
        # Dark things on a bright ground are a picture, and so is a frame with nothing in it.
        possible = _mean(is_positive(-2 * near - excess), counted) < _MOST_BELOW
        blocks = counted.sum(2, keepdim=True)  # A surface fits a few of any kind.
        possible &= (height > noise + 1e-5) & (blocks >= _LEAST_BLOCKS)
        share = possible / blocks.clamp_min(1)
        apart = excess.abs()
        flat, bare = (counted * is_positive(limit - apart) for limit in (near, noise))
        rank = max(means.shape[2] // 50, 1)
        darkest = torch.where(counted > 0, means, 1).sort(2).values[..., rank - 1 : rank]
        surface = surface * unit
        surface[..., :1] += origin
        return cls(
            surface,
            (darkest * unit + origin)[..., 0],
            (noise * unit)[..., 0],
            (height * unit)[..., 0],
            (2 * _mean(apart, flat) * unit)[..., 0],
            flat.sum(2) * share[..., 0],
            bare.sum(2) * share[..., 0],
            _mean(is_positive(grain - 1e-6), weights)[..., 0] > _SOME,
        )

    def shot(self) -> Tensor:
        is_sky = (self.flat_share >= SPARSE) & (self.noise > _NOISELESS * self.height)
        return torch.where(is_sky, _SHOT * self.noise, torch.inf)

    def is_found(self, is_strict: Tensor) -> Tensor:
        """By image and channel. `is_strict` marks the images that need clear proof."""
        in_picture = (self.flat_share >= SPARSE) | (self.bare_share >= _AMPLE)
        if self.noise.shape[1] == 3:
            in_picture = (self.flat_share >= SPARSE).all(1, keepdim=True)
        return torch.where(is_strict[:, None], in_picture, self.flat_share >= _SOME)


@dataclass(frozen=True)
class Floor:
    """Where the result may not go below, on the [0, 1] scale. Tensors are `(B, C, ...)`."""

    surface: Tensor
    depth: Tensor  # under the surface
    leeway: Tensor | None  # how far it may follow the image upwards; None if it is fixed
    shot: Tensor  # the height from which a star's own light rules the variance

    @classmethod
    def found(cls, background: Background, where: Tensor, scale: Tensor) -> "Floor":
        surface = background.surface
        if surface.shape[2] > _PLANE_TERMS:  # Haze would bend the surface of a crowded volume.
            flat = pad(background.darkest[..., None], (0, surface.shape[2] - 1))
            surface = torch.where(background.flat_share[..., None] >= SPARSE, surface, flat)
        surface, scale = surface / scale[:, None, None], scale[:, None]
        depth = torch.where(where, _DEPTH * background.noise / scale, FAR)
        return cls(surface, depth, background.scatter / scale, background.shot() / scale)

    @classmethod
    def given(cls, level: float, background: Background, scale: Tensor) -> "Floor":
        surface = torch.zeros_like(background.surface)
        surface[..., 0] = level / scale[:, None]
        return cls(
            surface,
            _DEPTH * background.noise / scale[:, None],
            None,
            background.shot() / scale[:, None],
        )

    def precision(self, heights: Tensor) -> Tensor:
        """How much each pixel counts, from its height over the floor.

        If all counted alike, the fit would serve a star's core at the cost of its skirt, and so
        misjudge its light by a few per cent.
        """
        smooth = mean_within(heights.detach().flatten(1, -3), 1).reshape(heights.shape)
        shot = self.shot.reshape(*self.shot.shape, *[1] * (heights.ndim - 2))
        return (smooth / shot).clamp_min(1).reciprocal()

    def is_there(self, values: Tensor) -> Tensor:
        """For each image and channel, shaped to broadcast against `values`."""
        return (self.depth < FAR)[..., *[None] * (values.ndim - 2)]

    def level(self, values: Tensor, window: Region, frame: Sequence[int]) -> Tensor:
        """The surface, in the shape of the `values` in a window."""
        axes = [_places(span, size, values) for span, size in zip(window, frame, strict=True)]
        parts = zip(self.surface.unbind(2), _terms(axes), strict=True)
        terms = (c[..., *[None] * len(frame)] * term for c, term in parts)
        return sum(terms, torch.zeros_like(values))

    def under(self, values: Tensor, window: Region, frame: Sequence[int], reach: int) -> Tensor:
        """For the `values` in a window. Where they sag under the surface, the floor sags too."""
        level, spread = self.level(values, window, frame), (..., *[None] * len(frame))
        if self.leeway is not None:
            planes = (values.detach() - level).flatten(1, -3)
            lowest = mean_within(least_within(mean_within(planes, 2), reach), reach // 2)
            level = level + torch.minimum(lowest.reshape(values.shape), self.leeway[spread])
        return level - self.depth[spread]


def _sunk(means: Tensor, counted: Tensor, terms: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The surface through the dimmest blocks; and each block's height over it, and its say.

    The arrays are small, so the time goes by the count of operations. A Python number adds one.
    """
    count = len(terms)
    pairs = list(itertools.combinations_with_replacement(range(count), 2))
    products = torch.cat([terms[i] * terms[i:] for i in range(count)]).T
    square = [pairs.index((min(i, j), max(i, j))) for i in range(count) for j in range(count)]
    places = torch.tensor(square, device=terms.device)
    ridge = terms.new_tensor([1e-12] + [1e-5] * (count - 1)).diag()
    one, least = terms.new_tensor([1, 1e-6])
    weights = counted
    for fit in range(_FITS):
        normal = (weights @ products).index_select(2, places).unflatten(2, ridge.shape)
        normal = torch.addcmul(normal, normal[..., :1, :1].clamp_min(1e-20), ridge)
        surface = torch.linalg.solve_ex(normal, (weights * means) @ terms.T).result
        excess = means - surface @ terms
        # What lies under the surface sets the scale, so the fit sinks to the dimmest blocks.
        under = excess.clamp_max(0)
        depth = vecdot(weights, under) / vecdot(weights, under.sign()).clamp_max_(-1e-20)
        spread = torch.add(least, depth, alpha=2)[..., None]
        apart = excess.clamp_min(0).div_(spread) if fit < _FITS - 4 else excess / (spread + spread)
        weights = counted / torch.addcmul(one, apart, apart).square_()
    return surface, excess, weights


def _places(span: slice, size: int, like: Tensor) -> Tensor:
    """From -1 to 1 across the frame."""
    pixels = torch.arange(span.start, span.stop, device=like.device) % size
    return (2 * pixels.to(like.dtype) + 1) / size - 1


def _terms(axes: Sequence[Tensor]) -> list[Tensor]:
    """The monomials up to the second degree, shaped to broadcast over a grid of places."""
    lines = [axis.reshape(-1, *[1] * (len(axes) - 1 - i)) for i, axis in enumerate(axes)]
    pairs = itertools.combinations_with_replacement([lines[0].new_ones(()), *lines], 2)
    return [first * second for first, second in pairs]


def _blocks(
    windows: Tensor, visible: Tensor | None, places: Sequence[Region], frame: Sequence[int]
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each block's mean, its noise and whether it is whole, `(B, C, blocks)`; and its terms."""
    count, is_volume = len(places), len(frame) == 3
    side = [min(_BLOCK, max(n // 8, min(n, 3))) for n in windows.shape[-2:]]
    step = math.ceil(math.sqrt(count * math.prod(windows.shape[-2:]) / _MOST_BLOCKS) / _BLOCK)
    stride = [n * step for n in side]
    planes = slice(None, None, math.ceil(windows.shape[3] / _MOST_PLANES)) if is_volume else ...

    def bands(values: Tensor) -> Tensor:
        """The rows that blocks lie on, `(..., bands, rows, columns)`."""
        return values[:, :, :, planes].unfold(-2, side[0], stride[0]).mT

    def pooled(sums: Tensor) -> Tensor:
        """From the sum down each band."""
        blocks = sums.unfold(-1, side[1], stride[1]).sum(-1) / math.prod(side)
        return blocks.transpose(1, 2).flatten(2)

    rows = bands(windows)
    means, grain = pooled(rows.sum(-2)), pooled(_bends(rows)) * math.sqrt(math.pi / 12)
    counted = torch.ones_like(means)
    if visible is not None:
        counted = (pooled(bands(visible).sum(-2, dtype=means.dtype)) > 0.9).to(means.dtype)
    terms = []
    for place in places:
        axes = [_places(span, size, windows) for span, size in zip(place, frame, strict=True)]
        axes[0] = axes[0][planes]
        axes[-2:] = [
            a.unfold(0, n, s).mean(1) for a, n, s in zip(axes[-2:], side, stride, strict=True)
        ]
        terms.append(torch.stack(torch.broadcast_tensors(*_terms(axes))).flatten(1))
    return means, grain, counted, torch.cat(terms, 1)


def _bends(rows: Tensor) -> Tensor:
    """Second differences two pixels apart see no slope, and most of a noise that was resampled."""
    if rows.shape[-1] <= 6:
        return (rows.roll(2, -1) + rows.roll(-2, -1) - 2 * rows).abs().sum(-2)
    bends = (rows[..., :-4] + rows[..., 4:]).sub_(rows[..., 2:-2], alpha=2).abs_().sum(-2)
    return torch.cat([bends[..., :2], bends, bends[..., -2:]], -1)


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum(2, keepdim=True) / weights.sum(2, keepdim=True).clamp_min(1e-20)
