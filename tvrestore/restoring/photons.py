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
    darkest: Tensor  # The offset is no higher than this level, nor the read noise than its noise.

    @classmethod
    @torch.no_grad()
    def of(cls, windows: Tensor, visible: Tensor | None, ceiling: Tensor) -> "Sensor":
        """From a survey's windows `(B, count, C, *window)`. `ceiling` is where they clip."""
        nothing = windows.new_zeros(len(windows), windows.shape[2])
        if min(windows.shape[-2:]) < _BLOCK + 2:
            return cls(nothing, nothing, nothing)
        spoilt = windows >= ceiling.reshape(-1, *[1] * (windows.ndim - 1))
        spoilt = spoilt if visible is None else spoilt | ~visible

        def planes(values: Tensor) -> Tensor:
            values = values.transpose(1, 2).flatten(2, -3)
            return values[:, :, :: -(-values.shape[2] // _MOST_PLANES)]

        def pooled(values: Tensor, side: int) -> Tensor:
            return avg_pool2d(values.flatten(0, 2), side, _BLOCK).reshape(*nothing.shape, -1)

        values = planes(windows)
        # A blurred scene has almost nothing at the finest chequer, so that is all noise.
        variances = pooled((values.diff(2, -1).diff(2, -2) / 6) ** 2, _BLOCK)
        levels = pooled(values[..., 1:-1, 1:-1], _BLOCK)
        counted = (pooled(planes(spoilt).to(values.dtype), _BLOCK + 2) == 0) & (variances > 0)
        gain, base, error = _line(levels, variances, counted.to(values.dtype))
        darkest = torch.where(counted, levels, torch.inf).amin(2)
        is_found = (gain > _SURE * error[0]) & (counted.sum(2) >= _LEAST_BLOCKS)
        pedestal = (-base / gain).minimum(darkest)
        # A small pedestal changes nothing, and true counts are to be left exactly as they are.
        matters = (base.abs() > _SURE * error[1]) & (pedestal.abs() > 0.3 * darkest.abs())
        return cls(
            *(
                torch.where(flag, value, 0)
                for flag, value in (
                    (is_found, gain),
                    (is_found & matters, pedestal),
                    (is_found, darkest),
                )
            )
        )

    def described(self, scale: float) -> str | None:
        """For the first channel of one image, if its values are not plain counts."""
        gain, pedestal, darkest = (
            float(t[0, 0]) * scale for t in (self.gain, self.pedestal, self.darkest)
        )
        if not pedestal:
            return None
        noise = max(gain * (darkest - pedestal), 0) ** 0.5
        return (
            f"camera units: gain {gain:.3g} a photon, offset up to {darkest:.4g} and read noise "
            f"up to {noise:.2g}; photons are counted from {pedestal:.4g}"
        )


def _line(levels: Tensor, variances: Tensor, counted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Slope, intercept and their standard errors. Each variance is known to a share of itself."""

    def total(values: Tensor) -> Tensor:
        return values.sum(2, keepdim=True)

    tiny = 1e-12
    expected, trust = (
        (variances + total(variances * counted) / total(counted).clamp_min(1) / 30),
        counted,
    )
    for _ in range(8):
        weights = trust / expected.clamp_min(tiny) ** 2
        norm = total(weights).clamp_min(tiny)
        level, variance = total(weights * levels) / norm, total(weights * variances) / norm
        leverage = total(weights * (levels - level) ** 2).clamp_min(tiny)
        slope = total(weights * (levels - level) * variances) / leverage
        expected = (variance + slope * (levels - level)).maximum(0.1 * variance)
        # Detail that is left in a block only ever raises its variance.
        trust = counted * (variances < 3.5 * expected)
    scatter = total(weights * (variances - expected) ** 2) / total(trust).clamp_min(1)
    errors = torch.stack([scatter / leverage, scatter * (1 / norm + level**2 / leverage)]).sqrt()
    return slope[..., 0], (variance - slope * level)[..., 0], errors[..., 0]
