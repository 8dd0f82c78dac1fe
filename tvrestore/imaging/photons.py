"""From a camera's units to photon counts.

A camera reports `gain * photons + offset`, plus read noise, so its variance rises in a straight
line with the level. That line meets zero at `offset - read_noise^2 / gain`, the *pedestal*. Above
it the values are near enough Poisson counts times the gain, which drops out of the model.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

_BLOCK, _LEAST_BLOCKS, _MOST_PLANES = 6, 60, 32
_SURE = 6.0  # standard errors


@dataclass(frozen=True)
class Sensor:
    """Each tensor is `(B, C)`, in the units of the values. All are 0 where no line was found."""

    gain: Tensor
    pedestal: Tensor  # 0 too where the values are counts already
    noise: Tensor  # at the darkest level
    darkest: Tensor  # The offset is no higher than this level, nor the read noise than its noise.

    @classmethod
    @torch.no_grad()
    def of(cls, windows: Tensor, visible: Tensor | None, ceiling: Tensor) -> "Sensor":
        """From a survey's windows `(B, count, C, *window)`. `ceiling` is where they clip."""
        nothing = windows.new_zeros(len(windows), windows.shape[2])
        if min(windows.shape[-2:]) < _BLOCK + 4:
            return cls(nothing, nothing, nothing, nothing)
        spoilt = windows >= ceiling.reshape(-1, *[1] * (windows.ndim - 1))
        spoilt = spoilt if visible is None else spoilt | ~visible

        def planes(values: Tensor) -> Tensor:
            values = values.transpose(1, 2).flatten(2, -3)
            return values[:, :, :: -(-values.shape[2] // _MOST_PLANES)]

        def pooled(values: Tensor, side: int) -> Tensor:
            return avg_pool2d(values.flatten(0, 2), side, _BLOCK).reshape(*nothing.shape, -1)

        values = planes(windows)
        # A blurred scene has almost nothing at the finest chequer, so that is all noise.
        variances = pooled((values.diff(4, -1).diff(4, -2) / 70) ** 2, _BLOCK)
        levels = pooled(values[..., 2:-2, 2:-2], _BLOCK)
        counted = (pooled(planes(spoilt).to(values.dtype), _BLOCK + 4) == 0) & (variances > 0)
        gain, base, error = _line(levels, variances, counted.to(values.dtype))
        darkest = torch.where(counted, levels, torch.inf).amin(2)
        is_found = (gain > _SURE * error[0]) & (counted.sum(2) >= _LEAST_BLOCKS)
        noise = (gain * darkest + base).clamp_min(0).sqrt()
        # Values under the pedestal would be cut off, and that would add light.
        pedestal = (-base / gain).minimum(darkest - 3 * noise)
        # A small pedestal changes nothing, and true counts are to be left exactly as they are.
        matters = (base.abs() > _SURE * error[1]) & (pedestal.abs() > 0.3 * darkest.abs())
        found = (gain, pedestal * matters, noise, darkest)
        return cls(*(torch.where(is_found, value, 0) for value in found))

    def described(self, scale: float) -> str | None:
        """For the first channel of one image, if its values are not plain counts."""
        gain, pedestal, noise, darkest = (float(t[0, 0]) * scale for t in vars(self).values())
        if not pedestal:
            return None
        return (
            f"camera units: gain {gain:.3g} a photon, offset up to {darkest:.4g} and read noise "
            f"up to {noise:.2g}; photons are counted from {pedestal:.4g}"
        )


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
