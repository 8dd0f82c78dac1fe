"""What a restoration had to clip or discount, so that the user can be told."""

from typing import NamedTuple

import torch
from torch import Tensor

from tvrestore.optim.blocks import total


class Tally(NamedTuple):
    """For one image. A batch holds these as a tensor `(B, 5)`, and tiles add theirs up."""

    samples: float = 0
    clipped: float = 0  # samples that came out past the output's range, and went in within it
    lost: float = 0  # the light that was cut from them, as far as it is known
    light: float = 0  # above the background
    defects: float = 0  # hot and dead pixels

    @property
    def lost_share(self) -> float:
        return min(self.lost / self.light, 1) if self.light > 0 else 0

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
    ends: tuple[Tensor, Tensor],
    floor: Tensor | None,
    visible: Tensor | None,
    defects: Tensor | None,
) -> Tensor:
    """`after` is not yet cut to the output's `ends`."""
    (low, high), before, after = ends, before.detach(), after.detach()
    # Signs and clamps are several times quicker than comparisons.
    within = (high - 0.01 * high.abs() - before).sign_().clamp_min_(0)
    light = (before if floor is None else before - floor.clamp_min(low)).clamp_min(0)
    samples, spikes = before.new_full(before.shape[:1], before[0].numel()), defects
    if visible is not None:
        seen = visible.expand_as(before).to(before.dtype)
        within, light, samples = within * seen, light * seen, total(seen, batched=True)
        spikes = None if defects is None else defects & visible
    # A solve that was held under the top leaves its samples on it.
    excess = after - high
    inside = excess.sign().clamp_max_(0).mul_((low - after).sign_().clamp_min_(0).sub_(1))
    sums = (within * (1 - inside), within * excess.clamp_min_(0), light)
    spiked = samples * 0 if spikes is None else total(spikes, batched=True).to(samples)
    return torch.stack([samples, *(total(one, batched=True) for one in sums), spiked], 1)
