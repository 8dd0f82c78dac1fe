"""Hot and dead pixels: those that stand out more sharply than light through the PSF could.

A star rises above its neighbours, but it lifts them too. So a pixel's rise is compared with the
lift of its neighbours over the ring beyond them, and the PSF says what ratio a point would have.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from tvrestore.runtime.tracing import is_opaque, where_quickest

_SIGMAS, _OVER_GLINTS = 7.0, 8.0
_LEAST_SHARE = 0.1  # of the image's contrast: a smaller spike leaves no ring worth the risk
_MOST_SHARE = 0.01  # of the pixels: with more, the image is simply sharper than its PSF
_MARGIN = 2.0  # over the ratios of the PSF's own peak
# For a lone pixel and for a cluster. A star may be sharper than the PSF that was given for it, but
# at these it would have to be under 1.6 pixels wide.
_LEAST_RATIOS = (2.5, 8.0)
_DARK_RATIO = 1.0  # Nothing dark is a star.
_INNER = ((0, 1), (1, 0), (1, 1), (1, -1))
_OUTER = ((0, 2), (2, 0), (2, 2), (2, -2), (1, 2), (2, 1), (1, -2), (2, -1))


@dataclass(frozen=True)
class DefectDetector:
    """What marks a pixel as a defect. Tensors have a row for each image."""

    least: Tensor  # (B, C): the least rise
    ratios: Tensor  # (B, 2): of rise to lift, for a lone pixel and for a cluster

    @classmethod
    @torch.no_grad()
    def of(cls, windows: Tensor, kernels: Tensor | None, quantum: Tensor) -> "DefectDetector":
        """For a survey's windows, whose values come in steps of `quantum`, and for its PSF.

        Without a PSF, it takes only what no lens could make.
        """
        planes = windows.transpose(1, 2).flatten(2, -3)
        sample = planes[:, :, :: math.ceil(planes.shape[2] / 4)]
        bends = _bend(sample).abs().flatten(2)
        bends = bends[..., :: max(1, bends.shape[2] // 30_000)].sort(2).values
        count = bends.shape[2]
        noise, glints = (
            bends[..., count // 2] / 0.754,
            bends[..., int(count * (1 - 5 * _MOST_SHARE))],
        )
        # A sharp picture is full of glints. A defect has to stand out from those too.
        least = (_SIGMAS * noise.maximum(quantum[:, None])).maximum(_OVER_GLINTS * glints)
        least = least.maximum(_LEAST_SHARE * sample.flatten(2).std(2, correction=0))
        ratios = least.new_tensor([_LEAST_RATIOS[1]] * 2)
        if kernels is not None:
            ratios = _ratios_of(where_quickest(kernels)).to(least.device)
        detector = cls(least, ratios.expand(len(least), 2))
        found = detector.repair(planes)[1]
        if found is None:
            return detector
        crowded = found.flatten(1).sum(1, keepdim=True) > max(_MOST_SHARE * found[0].numel(), 4)
        return cls(torch.where(crowded, torch.inf, least), detector.ratios)

    def repair(self, values: Tensor) -> tuple[Tensor, Tensor | None]:
        """`(B, C, ..., h, w)` with each defect set from its neighbours, and where they were."""
        if is_opaque(values) or min(values.shape[-2:]) < 5:
            return values, None
        plain = values.detach()
        least = self.least.expand(len(plain), -1)
        # Few pixels bend sharply enough to be looked at closely.
        places = (
            _bend(plain).abs() > 0.4 * least.reshape(*least.shape, *[1] * (plain.ndim - 2))
        ).nonzero()
        if not len(places):
            return values, None
        centre, first, second = _neighbours(plain, places)
        first = where_quickest(first)
        centre, second, at, least, ratios = (
            one.to(first.device) for one in (centre, second, places, least, self.ratios)
        )
        least, ratios = least[at[:, 0], at[:, 1]], ratios.expand(len(plain), 2)[at[:, 0]]
        is_defect = torch.zeros_like(centre, dtype=torch.bool)
        for sign, lowest in ((1, _LEAST_RATIOS), (-1, (_DARK_RATIO, _LEAST_RATIOS[0]))):
            rise, lift = _rise_and_lift(sign * centre, sign * first, sign * second)
            allowed = ratios.maximum(ratios.new_tensor(lowest)) * lift + least[:, None]
            is_defect |= ((rise > allowed) & ratios.isfinite()).any(1)
        if not is_defect.any():
            return values, None
        where = tuple(at[is_defect].to(plain.device).T)
        usual = (
            torch.cat([first[:, :4], second[:, :4]], 1)[is_defect].sort(1).values[:, 3:5].mean(1)
        )
        found = torch.zeros_like(plain, dtype=torch.bool)
        return values.index_put(where, usual.to(plain)), found.index_put(where, found.new_ones(()))


def _mirrored(values: Tensor, reach: int) -> Tensor:
    mode = "reflect" if min(values.shape[-2:]) > reach else "replicate"
    planes = pad(values.reshape(-1, *values.shape[-2:]), [reach] * 4, mode)
    return planes.reshape(*values.shape[:-2], *planes.shape[1:])


def _bend(values: Tensor) -> Tensor:
    """Each pixel less the mean of the four beside it."""
    wide = _mirrored(values, 1)
    beside = wide[..., :-2, 1:-1] + wide[..., 2:, 1:-1] + wide[..., 1:-1, :-2] + wide[..., 1:-1, 2:]
    return values.sub(beside, alpha=0.25)


def _neighbours(values: Tensor, places: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """At each place: the value, and the two ends of each line through it, inner lines first."""
    *leading, rows, columns = places.T[..., None]
    down, right = places.new_tensor(_INNER + _OUTER).T
    wide = _mirrored(values, 2)
    first, second = (wide[*leading, rows + 2 + s * down, columns + 2 + s * right] for s in (1, -1))
    return values[*places.T], first, second


def _rise_and_lift(centre: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Each `(places, 2)`: over the highest line through the pixel, and over most neighbours."""
    lines = (first + second) / 2  # A mean of opposite pixels does not feel a slope.
    most = torch.cat([first[:, :4], second[:, :4]], 1).sort(1).values[:, 4]
    levels = torch.stack([lines[:, :4].amax(1), most], 1)
    return centre[:, None] - levels, (levels - lines[:, 4:].amin(1, keepdim=True)).abs()


def _ratios_of(kernels: Tensor) -> Tensor:
    """The greatest that a point shows through any of each image's kernels, `(B, 2)`."""
    if is_opaque(kernels):
        return kernels.new_ones(len(kernels), 2)
    kernels = pad(kernels, [2] * 4)
    peaks = kernels.amax(tuple(range(2, kernels.ndim)), keepdim=True)
    places = (kernels > 0.3 * peaks).nonzero()
    rise, lift = _rise_and_lift(*_neighbours(kernels, places))
    ratios = _MARGIN * rise.clamp_min(0) / lift.clamp_min(1e-9)
    ratios = torch.where(ratios > 100, torch.inf, ratios)
    rows = places[:, :1].expand(-1, 2)
    return ratios.new_zeros(len(kernels), 2).scatter_reduce(0, rows, ratios, "amax")
