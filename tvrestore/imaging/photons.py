"""From a camera's units to photon counts.

A camera reports `gain * photons + offset`, plus read noise, so its variance rises in a straight
line with the level. That line meets zero at `offset - read_noise^2 / gain`, the *pedestal*. Above
it the values are near enough Poisson counts times the gain, which drops out of the model.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

_BLOCK, _LEAST_BLOCKS, _MOST_PLANES = 6, 60, 32
_SURE = 6.0  # standard errors
_MEDIAN_VARIANCE = 0.87  # of a block of white noise, over the true one
_LEAST_NOISE = 1e-4  # of the contrast, for data that have none
_GUESSED_NOISE = 100  # times that, in an image that is too small to tell
_CORRELATED = 1.5  # A smaller ratio of variances may be chance.


@dataclass(frozen=True)
class Sensor:
    """Each tensor is `(B, C)`, in the units of the values. Without a line, the gain is 0."""

    gain: Tensor
    pedestal: Tensor  # 0 too where the values are counts already
    noise: Tensor  # at the darkest level
    darkest: Tensor  # The offset is no higher than this level, nor the read noise than its noise.

    is_stated: bool = False  # The gain is the file's own.

    @classmethod
    @torch.no_grad()
    def of(
        cls, windows: Tensor, visible: Tensor | None, ceiling: Tensor, stated: Tensor | None = None
    ) -> "Sensor":
        """From a survey's windows `(B, count, C, *window)`. `ceiling` is where they clip.

        A gain that is `stated`, `(B,)`, is taken unless the image contradicts it.
        """
        nothing = windows.new_zeros(len(windows), windows.shape[2])
        least = _LEAST_NOISE * windows.transpose(1, 2).flatten(2).std(2, correction=0) + 1e-9
        if min(windows.shape[-2:]) < _BLOCK + 4:
            return cls(nothing, nothing, _GUESSED_NOISE * least, nothing)
        spoilt = windows >= ceiling.reshape(-1, *[1] * (windows.ndim - 1))
        spoilt = spoilt if visible is None else spoilt | ~visible

        def planes(values: Tensor) -> Tensor:
            values = values.transpose(1, 2).flatten(2, -3)
            return values[:, :, :: -(-values.shape[2] // _MOST_PLANES)]

        def pooled(values: Tensor, side: int) -> Tensor:
            return avg_pool2d(values.flatten(0, 2), side, _BLOCK).reshape(*nothing.shape, -1)

        values = _without_pattern(planes(windows))
        # A blurred scene has almost nothing at the finest chequer, so that is all noise.
        variances = pooled((values.diff(4, -1).diff(4, -2) / 70) ** 2, _BLOCK)
        levels = pooled(values[..., 2:-2, 2:-2], _BLOCK)
        counted = (pooled(planes(spoilt).to(values.dtype), _BLOCK + 4) == 0) & (variances > 0)
        gain, base, error = _line(levels, variances, counted.to(values.dtype))
        darkest = torch.where(counted, levels, torch.inf).amin(2)
        is_found = (gain > _SURE * error[0]) & (counted.sum(2) >= _LEAST_BLOCKS)
        usual, level = (
            torch.where(counted, one, torch.nan).nanquantile(0.5, 2).nan_to_num()
            for one in (variances / _MEDIAN_VARIANCE, levels)
        )
        is_stated = False
        if stated is not None:
            # A stack of frames keeps the card of one, and some cameras put a mere setting there.
            stated = stated[:, None].expand_as(gain)
            agrees = (stated - gain).abs() < (0.3 * gain).maximum(_SURE * error[0])
            is_stated = bool((agrees & counted.any(2)).all())
        if is_stated and stated is not None:
            gain, base, is_found = stated, usual - stated * level, torch.ones_like(is_found)
        noise = (gain * darkest + base).clamp_min(0).sqrt()
        # Values under the pedestal would be cut off, and that would add light.
        pedestal = (-base / gain).minimum(darkest - 3 * noise)
        # A small pedestal changes nothing, and true counts are to be left exactly as they are.
        matters = (base.abs() > _SURE * error[1]) & (pedestal.abs() > 0.3 * darkest.abs())
        gain, pedestal, darkest = (
            t.where(is_found, 0) for t in (gain, pedestal * matters, darkest)
        )
        noise = noise.where(is_found, usual.sqrt()).maximum(least)
        return cls(gain, pedestal, noise, darkest, is_stated)

    def variance(self, levels: Tensor) -> Tensor:
        """For expected values `(B, C, ...)`. It is never less than a quarter of a photon's."""
        spread = (..., *[None] * (levels.ndim - 2))
        gain, noise = self.gain[spread], self.noise[spread]
        line = torch.addcmul(noise**2 - gain * self.darkest[spread], gain, levels)
        return line.maximum(gain.maximum(noise) ** 2 / 4)

    def at_least(self, noise: Tensor, level: Tensor) -> "Sensor":
        """Scaled up to show `noise` at this level. Resampling hides noise from the finest scale."""
        ratio = (noise**2 / self.variance(level)).clamp_min(1)
        ratio = ratio.where(ratio > _CORRELATED, 1)
        is_stated = self.is_stated and bool((ratio == 1).all())
        return replace(
            self, gain=self.gain * ratio, noise=self.noise * ratio.sqrt(), is_stated=is_stated
        )

    def described(self, scale: float) -> str:
        """For the first channel of one image."""
        fields = self.gain, self.pedestal, self.noise, self.darkest
        gain, pedestal, noise, darkest = (float(t[0, 0]) * scale for t in fields)
        if not gain:
            return f"noise of {noise:.3g} at every level; no gain could be measured"
        origin = "the file's own" if self.is_stated else "from the image's variance"
        counting = f"; photons are counted from {pedestal:.4g}" * bool(pedestal)
        return (
            f"camera units: gain {gain:.3g} a photon ({origin}), offset up to {darkest:.4g} and "
            f"read noise up to {noise:.2g}{counting}"
        )


def _without_pattern(planes: Tensor) -> Tensor:
    """Odd and even rows or columns may have their own levels, as under a colour mosaic."""
    planes, level = planes.clone(), planes.mean((-2, -1), keepdim=True)
    for row, column in ((0, 0), (0, 1), (1, 0), (1, 1)):
        own = planes[..., row::2, column::2]
        own -= own.mean((-2, -1), keepdim=True) - level
    return planes


def _line(levels: Tensor, variances: Tensor, counted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Slope, intercept and their standard errors. Each variance is known to a share of itself."""

    def total(values: Tensor) -> Tensor:
        return values.sum(2, keepdim=True)

    tiny = 1e-12
    expected, confidence = (
        (variances + total(variances * counted) / total(counted).clamp_min(1) / 30),
        counted,
    )
    for _ in range(8):
        weights = confidence / expected.clamp_min(tiny) ** 2
        norm = total(weights).clamp_min(tiny)
        level, variance = total(weights * levels) / norm, total(weights * variances) / norm
        leverage = total(weights * (levels - level) ** 2).clamp_min(tiny)
        slope = total(weights * (levels - level) * variances) / leverage
        expected = (variance + slope * (levels - level)).maximum(0.1 * variance)
        # Detail that is left in a block only ever raises its variance.
        confidence = counted * (variances < 3.5 * expected)
    scatter = total(weights * (variances - expected) ** 2) / total(confidence).clamp_min(1)
    errors = torch.stack([scatter / leverage, scatter * (1 / norm + level**2 / leverage)]).sqrt()
    return slope[..., 0], (variance - slope * level)[..., 0], errors[..., 0]
