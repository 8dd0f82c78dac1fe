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
    seen = (
        torch.ones_like(before) if visible is None else visible.expand_as(before).to(before.dtype)
    )
    within = seen * (before < high - 0.01 * high.abs())
    # A solve that was held under the top leaves its samples on it.
    clipped = within * ((after >= high) | (after < low))
    light = seen * (before if floor is None else before - floor.clamp_min(low)).clamp_min(0)
    spikes = torch.zeros_like(seen) if defects is None else seen * defects
    columns = (seen, clipped, within * (after - high).clamp_min(0), light, spikes)
    return torch.stack([total(column, batched=True) for column in columns], 1)
