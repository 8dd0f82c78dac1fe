"""The iterations, history and tally of a solve, and how those of tiles or images are merged."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from tvrestore.model.solving import StopReason
from tvrestore.restore.tally import Tally

CURVES = ("objective", "feasibility", "kkt", "step")


@dataclass(frozen=True)
class Convergence:
    """Per image. Each curve is `(iterations, B)`, with NaN after an image has stopped."""

    iterations: Tensor
    stop_reasons: Tensor  # `StopReason`s
    curves: dict[str, Tensor] | None
    tally: Tensor  # (B, fields): the fields of a `Tally`

    @classmethod
    def idle(cls, like: Tensor, curves: dict[str, Tensor] | None) -> "Convergence":
        """For images that were solved from the start. They have one row of history all the same."""
        if curves is not None:
            curves = {name: like.new_zeros(1, len(like)) for name in CURVES} | curves
        count = torch.zeros_like(like, dtype=torch.long)
        return cls(
            count,
            count + StopReason.UNCHANGED,
            curves,
            like.new_zeros(len(like), len(Tally._fields)),
        )

    @property
    def converged(self) -> Tensor:
        return self.stop_reasons <= StopReason.CONVERGED

    def cpu(self) -> "Convergence":
        curves = self.curves and {name: curve.cpu() for name, curve in self.curves.items()}
        return Convergence(self.iterations.cpu(), self.stop_reasons.cpu(), curves, self.tally.cpu())

    def history(self, samples: int) -> dict[str, Tensor]:
        """The curves as users see them, for images of so many samples each."""
        curves = dict(self.curves or {})
        if "squared_error" in curves:
            curves["psnr"] = -10 * torch.log10(curves.pop("squared_error") / samples)
        return curves


class Restored(NamedTuple):
    pixels: Tensor
    convergence: Convergence


def over_images(
    convergences: Sequence[Convergence], order: Sequence[int] | None = None
) -> Convergence:
    """Set the convergences of parts of a batch side by side."""
    places = slice(None) if order is None else list(order)
    curves = None
    if convergences[0].curves is not None:
        curves = {
            name: torch.cat(parts, 1)[:, places] for name, parts in _padded(convergences).items()
        }
    iterations = torch.cat([convergence.iterations for convergence in convergences])
    reasons = torch.cat([convergence.stop_reasons for convergence in convergences])
    tally = torch.cat([convergence.tally for convergence in convergences])
    return Convergence(iterations[places], reasons[places], curves, tally[places])


def over_tiles(convergences: Sequence[Convergence]) -> Convergence:
    """Add up the tiles of the same images. A tile that has stopped keeps its last values."""
    counts = torch.stack([convergence.iterations for convergence in convergences])
    iterations = counts.amax(0)
    reasons = torch.stack([convergence.stop_reasons for convergence in convergences]).amax(0)
    tally = torch.stack([convergence.tally for convergence in convergences]).sum(0)
    if convergences[0].curves is None:
        return Convergence(iterations, reasons, None, tally)
    curves = {}
    for name, parts in _padded(convergences).items():
        row = torch.arange(len(parts[0]), device=counts.device)[:, None]
        held = torch.stack(parts).gather(1, torch.minimum(row, counts[:, None].clamp_min(1) - 1))
        if name in ("feasibility", "kkt"):
            whole = held.square().sum(0).sqrt()
        else:
            whole = held.mean(0) if name == "step" else held.sum(0)
        curves[name] = torch.where(row < iterations.clamp_min(1), whole, math.nan)
    return Convergence(iterations, reasons, curves, tally)


def _padded(convergences: Sequence[Convergence]) -> dict[str, list[Tensor]]:
    tables = [convergence.curves or {} for convergence in convergences]
    longest = max(len(table["objective"]) for table in tables)
    return {
        name: [pad(t[name], (0, 0, 0, longest - len(t[name])), value=math.nan) for t in tables]
        for name in tables[0]
    }
