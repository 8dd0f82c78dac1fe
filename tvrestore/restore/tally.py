"""What a restoration had to clip or discount, so that the user can be told."""

from typing import NamedTuple

import torch
from torch import Tensor

from tvrestore.optim.blocks import is_positive, total


class Tally(NamedTuple):
    """For one image. A batch holds these as a tensor `(B, fields)`, and tiles add theirs up."""

    samples: float = 0
    clipped: float = 0  # samples that came out past the output's range, and went in within it
    lost: float = 0  # the light that was cut from them, as far as it is known
    light: float = 0  # above the background
    restored: float = 0  # samples that were not left as they were
    defects: float = 0  # hot and dead pixels
    total: float = 0  # of an instrument's samples, before they were restored
    gained: float = 0  # and what restoring added to that

    @property
    def restored_share(self) -> float:
        return min(self.restored / self.samples, 1) if self.samples else 0

    @property
    def lost_share(self) -> float:
        return min(self.lost / self.light, 1) if self.light > 0 else 0

    @property
    def gained_share(self) -> float:
        return self.gained / self.total if self.total > 0 else 0

    def gaining(self, is_volume: bool) -> str:
        place, change = "volume" if is_volume else "frame", f"{abs(self.gained_share):.1%}"
        if self.gained < 0:
            return f"the result holds {change} less light: that is haze from outside the {place}"
        return (
            f"the result holds {change} more light: the PSF says that so much was blurred out of "
            f"the {place}, and it is put back"
        )

    @property
    def is_noticeable(self) -> bool:
        """In a picture for the eye, a few white pixels are not."""
        return self.lost_share >= 0.005 or self.clipped > 0.005 * self.samples

    def clipping(self, option: str) -> str:
        share = f", which lost {self.lost_share:.2%} of the light" * (self.lost_share >= 5e-5)
        return (
            f"{self.clipped:,.0f} of {self.samples:,.0f} samples were clipped to the output's "
            f"range{share}; {option} keeps them"
        )


def tally_of(
    before: Tensor,
    after: Tensor,
    ends: tuple[Tensor, Tensor] | None,
    floor: Tensor | None,
    visible: Tensor | None,
    defects: Tensor | None,
    kept: Tensor | None,
    counts_light: bool,
) -> Tensor:
    """`after` is not yet cut to the output's `ends`, if that has any."""
    samples, seen = before.new_full(before.shape[:1], before[0].numel()), None
    if visible is not None:
        seen = visible.expand_as(before).to(before.dtype)
        samples, defects = total(seen, batched=True), None if defects is None else defects & visible
    sums = [samples * 0] * 3
    if ends is not None:
        maps = _clipping(before.detach(), after.detach(), *ends, floor)
        sums = [total(one if seen is None else one * seen, batched=True) for one in maps]
    spiked = samples * 0 if defects is None else total(defects, batched=True).to(samples)
    restored = samples
    if kept is not None:
        restored = samples - total(kept.expand_as(before) * (1 if seen is None else seen), True)
    light = [samples * 0] * 2
    if counts_light:  # Sky-subtracted data have no total to speak of, so their noise counts too.
        light = [
            total(one.detach() * (1 if seen is None else seen), True)
            for one in (before.abs(), after - before)
        ]
    return torch.stack([samples, *sums, restored, spiked, *light], 1)


def _clipping(
    before: Tensor, after: Tensor, low: Tensor, high: Tensor, floor: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """`Tally.clipped`, `lost` and `light`, sample by sample."""
    within = is_positive(high - 0.01 * high.abs() - before)
    light = (before if floor is None else before - floor.clamp_min(low)).clamp_min(0)
    # A solve that was held under the top leaves its samples on it.
    excess = after - high
    inside = excess.sign().clamp_max_(0).mul_(is_positive(low - after).sub_(1))
    return within * (1 - inside), within * excess.clamp_min_(0), light
