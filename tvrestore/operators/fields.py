"""Convolution with a kernel that changes across the frame.

A field is a grid of kernels `(..., rows, columns, h, w)`. Its nodes are spread evenly from the
frame's first pixel to its last, and each output pixel sees the bilinear blend of the four kernels
around it. So a flat image stays flat. The cells between nodes are filtered by overlap-save, with
one forward transform and four inverse ones each.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tvrestore.operators import fourier

# A longer cell is split, so that its transforms stay in the cache.
_LONGEST_CELL, _KERNELS_PER_CELL = 128, 4


def _between_nodes(window: slice, size: int, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """For pixels along an axis of `size`: the node before each, and its way on to the next."""
    position = np.arange(window.start, window.stop) % size * (nodes - 1) / max(size - 1, 1)
    before = np.minimum(position.astype(int), max(nodes - 2, 0))
    return before, position - before


def taken(values: Tensor, axis: int, places: Sequence[int] | np.ndarray) -> Tensor:
    """`index_select`, with the indices put on the values' own device."""
    return values.index_select(axis, torch.as_tensor(places, device=values.device))


def blended(values: Tensor, frame: Sequence[int], window: Sequence[slice]) -> Tensor:
    """From values at the nodes, `(..., rows, columns)`, to one for each pixel of a window."""
    for axis, size, span in zip((-2, -1), frame, window, strict=True):
        nodes = values.shape[axis]
        before, way = _between_nodes(span, size, nodes)
        first, second = (taken(values, axis, (before + step).clip(0, nodes - 1)) for step in (0, 1))
        values = torch.lerp(first, second, values.new_tensor(way).reshape(-1, *[1] * (-axis - 1)))
    return values


def nodes_used(window: slice, size: int, nodes: int) -> list[int]:
    """Those along one axis that have a say in a window."""
    before = _between_nodes(window, size, nodes)[0]
    return np.union1d(before, np.minimum(before + 1, nodes - 1)).tolist()


@dataclass(frozen=True)
class _Cells:
    """One axis of a window, cut so that each cell lies between two neighbouring nodes."""

    starts: list[int]
    lengths: list[int]
    nodes: list[tuple[int, int]]
    ramps: Tensor  # (cells, longest): the share of the second node
    side: int  # of the kernels
    patch: int  # the length of a cell's transform

    @classmethod
    def of(cls, window: slice, size: int, nodes: int, side: int, like: Tensor) -> "_Cells":
        before, way = _between_nodes(window, size, nodes)
        knots = [0, *(np.flatnonzero(np.diff(before)) + 1).tolist(), len(before)]
        edges = [0]
        for start, stop in itertools.pairwise(knots):
            count = math.ceil((stop - start) / max(_LONGEST_CELL, _KERNELS_PER_CELL * side))
            edges += [start + (stop - start) * (i + 1) // count for i in range(count)]
        starts, lengths = edges[:-1], np.diff(edges).tolist()
        places = np.minimum(np.add.outer(starts, np.arange(max(lengths))), len(way) - 1)
        pairs = [(int(before[s]), min(int(before[s]) + 1, nodes - 1)) for s in starts]
        ramps = torch.as_tensor(way[places], dtype=like.dtype, device=like.device)
        return cls(starts, lengths, pairs, ramps, side, fourier.fast_size(max(lengths) + side - 1))

    @property
    def lead(self) -> int:
        """How many pixels before an output the kernel reaches."""
        return (self.side - 1) // 2

    @property
    def extent(self) -> int:
        """The length of the input that all patches together cover, from `-lead` on."""
        return self.starts[-1] + self.patch

    @property
    def kept(self) -> slice:
        """Where a cell lies in its patch."""
        return slice(self.lead, self.lead + self.ramps.shape[1])


class FieldFilter:
    """A field's action on one `window` of a `frame`.

    The input is periodic, has shape `period`, and starts with the window. The output is the window.
    """

    def __init__(
        self, kernels: Tensor, frame: Sequence[int], window: Sequence[slice], period: Sequence[int]
    ) -> None:
        self.period = tuple(period)
        axes = zip(window, frame, kernels.shape[-4:-2], kernels.shape[-2:], strict=True)
        self.down, self.across = (_Cells.of(*axis, kernels) for axis in axes)
        self.patch = self.down.patch, self.across.patch
        # For each row of nodes, the symbols on each cell's left and right: (..., 2, cells, *half).
        left, right = (taken(kernels, -3, nodes) for nodes in zip(*self.across.nodes, strict=True))
        self.symbols = {
            row: fourier.kernel_symbol(
                torch.stack([left.select(-4, row), right.select(-4, row)], -4), self.patch
            )
            for row in sorted({row for pair in self.down.nodes for row in pair})
        }

    def forward(self, x: Tensor) -> Tensor:
        down, across = self.down, self.across
        x = _unrolled(_unrolled(x, -2, down), -1, across)
        strips = []
        for start, length, rows, ramp in zip(
            down.starts, down.lengths, down.nodes, down.ramps, strict=True
        ):
            strip = x[..., start : start + down.patch, :]
            patches = torch.stack([strip[..., s : s + across.patch] for s in across.starts], -3)
            spectra = fourier.to_spectrum(patches, 2).unsqueeze(-4)
            upper, lower = (
                fourier.from_spectrum(spectra * self.symbols[row], self.patch)[
                    ..., down.lead : down.lead + length, across.kept
                ]
                for row in rows
            )
            left, right = torch.lerp(upper, lower, ramp[:length, None]).unbind(-4)
            cells = torch.lerp(left, right, across.ramps[:, None]).unbind(-3)
            pairs = zip(cells, across.lengths, strict=True)
            strips.append(torch.cat([cell[..., :width] for cell, width in pairs], -1))
        return torch.cat(strips, -2)

    def adjoint(self, y: Tensor) -> Tensor:
        down, across = self.down, self.across
        batch = torch.broadcast_shapes(y.shape[:-2], next(iter(self.symbols.values())).shape[:-4])
        x = y.new_zeros(*batch, down.extent, across.extent)
        ramps = pad(across.ramps, (across.lead, across.patch - across.kept.stop))[:, None]
        shares = torch.stack([1 - ramps, ramps])
        for start, length, rows, ramp in zip(
            down.starts, down.lengths, down.nodes, down.ramps, strict=True
        ):
            margins = (down.lead, down.patch - down.lead - length)
            cells = [
                pad(cell, (across.lead, across.patch - across.lead - cell.shape[-1], *margins))
                for cell in y[..., start : start + length, :].split(across.lengths, -1)
            ]
            whole = torch.stack(cells, -3).unsqueeze(-4) * shares
            lower = whole * pad(ramp[:length], margins)[:, None]
            spectra = fourier.to_spectrum(whole - lower, 2) * self.symbols[rows[0]].conj()
            spectra = spectra.addcmul(fourier.to_spectrum(lower, 2), self.symbols[rows[1]].conj())
            patches = fourier.from_spectrum(torch.add(*spectra.unbind(-4)), self.patch)
            for left, patch in zip(across.starts, patches.unbind(-3), strict=True):
                x[..., start : start + down.patch, left : left + across.patch] += patch
        return _rolled_up(_rolled_up(x, -1, across, self.period[1]), -2, down, self.period[0])


def _turns(cells: _Cells, period: int) -> list[tuple[int, int, int]]:
    """The unrolled axis in pieces: where each starts in it, where in the period, and its length."""
    cuts = sorted({0, *range(cells.lead % period, cells.extent, period), cells.extent})
    return [(a, (a - cells.lead) % period, b - a) for a, b in itertools.pairwise(cuts)]


def _unrolled(x: Tensor, axis: int, cells: _Cells) -> Tensor:
    return torch.cat([x.narrow(axis, *piece) for _, *piece in _turns(cells, x.shape[axis])], axis)


def _rolled_up(x: Tensor, axis: int, cells: _Cells, period: int) -> Tensor:
    """The adjoint of `_unrolled`."""
    shape = list(x.shape)
    shape[axis] = period
    whole = x.new_zeros(shape)
    for start, place, length in _turns(cells, period):
        whole.narrow(axis, place, length).add_(x.narrow(axis, start, length))
    return whole
