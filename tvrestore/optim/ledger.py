"""The result of a solve, gathered as each problem of a batch stops."""

import enum
from dataclasses import dataclass

import torch
from torch import Tensor

from tvrestore.optim.blocks import Blocks, each


class Status(enum.IntEnum):
    """Why a problem stopped."""

    MAX_ITER = 0
    CONVERGED = 1
    DIVERGED = 2
    STOPPED = 3  # by the callback


@dataclass(frozen=True)
class Solution:
    """The last iterates. `iterations` and `status` have shape `(B,)` for a batch, else `()`.

    `history` maps each recorded curve to a tensor with one row per iteration, which holds NaN
    after a problem has stopped. `x_mean` and `w_mean` are the ergodic averages, if asked for.
    """

    x: Blocks
    w: Blocks
    y: Blocks
    x_mean: Blocks
    w_mean: Blocks
    iterations: Tensor
    status: Tensor
    history: dict[str, Tensor]

    @property
    def converged(self) -> Tensor:
        return self.status == Status.CONVERGED


class Ledger:
    """Holds each problem's iterates as they were when it stopped, whatever the others go on to."""

    def __init__(self, like: Tensor) -> None:
        self.running = torch.ones_like(like, dtype=torch.bool)
        self.rows = torch.arange(like.numel(), device=like.device)
        self.pieces: list[tuple[Tensor, Blocks]] = []

    def close(self, moved: Tensor, tol: float, k: int, iterates: Blocks) -> bool:
        """File the running problems that have settled or diverged. Says whether there were any.

        `iterates` are x, w, y and the two means.
        """
        done = (~(moved > tol) | moved.isinf()) & self.running
        if not done.any():
            return False
        status = torch.where(moved.isfinite(), Status.CONVERGED, Status.DIVERGED)
        self._file(None if done.all() else done, status, k, iterates)
        self.running = self.running & ~done
        return True

    def close_rest(self, ending: Status, k: int, iterates: Blocks) -> None:
        status = torch.full_like(self.running, ending, dtype=torch.long)
        self._file(self.running if self.pieces else None, status, k, iterates)

    def _file(self, which: Tensor | None, status: Tensor, k: int, iterates: Blocks) -> None:
        entry = (self.rows, (iterates, torch.full_like(status, k), status))
        if which is not None:
            entry = each(lambda t: None if t is None else t[which], entry)
        self.pieces.append(entry)

    def shrink(self) -> Tensor:
        """Forget the finished problems, and return the positions of the others."""
        kept = self.running.nonzero()[:, 0]
        self.rows, self.running = self.rows[kept], self.running[kept]
        return kept

    def solution(self, curves: dict[str, list[Tensor]]) -> Solution:
        rows, entries = zip(*self.pieces, strict=True)
        merged = entries[0]
        if len(entries) > 1:
            order = torch.cat(rows).argsort()
            merged = each(lambda *t: None if t[0] is None else torch.cat(t)[order], *entries)
        (x, w, y, means), iterations, status = merged
        x_mean, w_mean = means or (None, None)
        history = {name: torch.stack(values) for name, values in curves.items()}
        return Solution(x, w, y, x_mean, w_mean, iterations, status, history)
