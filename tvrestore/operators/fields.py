"""Convolution with a kernel that changes across the frame.

A field is a grid of kernels `(..., rows, columns, h, w)`. Its nodes are spread evenly from the
frame's first pixel to its last, and each output pixel sees the bilinear blend of the four kernels
around it. So a flat image stays flat.

The cells between nodes are filtered by overlap-save. The blend across a cell is taken after the
convolution. The blend down it is taken before, which saves a transform: for a ramp `t`,

    t (k * x) = k * (t x) + (t k) * x
"""

import itertools
import math
from collections.abc import Iterator, Sequence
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
    ramps: Tensor  # (cells, patch): the second node's share, continued past the cell's ends
    slope: float  # of the ramps
    side: int  # of the kernels
    patch: int  # the length of a cell's transform

    @classmethod
    def of(cls, window: slice, size: int, nodes: int, side: int, like: Tensor) -> "_Cells":
        before, way = _between_nodes(window, size, nodes)
        # A ramp also ends where the window wraps round the frame.
        ends = np.flatnonzero((np.diff(before) != 0) | (np.diff(way) < 0)) + 1
        knots = [0, *ends.tolist(), len(before)]
        edges = [0]
        for start, stop in itertools.pairwise(knots):
            count = math.ceil((stop - start) / max(_LONGEST_CELL, _KERNELS_PER_CELL * side))
            edges += [start + (stop - start) * (i + 1) // count for i in range(count)]
        starts, lengths = edges[:-1], np.diff(edges).tolist()
        pairs = [(int(before[s]), min(int(before[s]) + 1, nodes - 1)) for s in starts]
        patch, slope = fourier.fast_size(max(lengths) + side - 1), (nodes - 1) / max(size - 1, 1)
        shares = np.add.outer(way[starts], slope * (np.arange(patch) - (side - 1) // 2))
        ramps = torch.as_tensor(shares, dtype=like.dtype, device=like.device)
        return cls(starts, lengths, pairs, ramps, slope, side, patch)

    @property
    def lead(self) -> int:
        """How many pixels before an output the kernel reaches."""
        return (self.side - 1) // 2

    @property
    def extent(self) -> int:
        """The length of the input that all patches together cover, from `-lead` on."""
        return self.starts[-1] + self.patch

    def margins(self, length: int) -> tuple[int, int]:
        """What lies before and after a cell of this length in its patch."""
        return self.lead, self.patch - self.lead - length

    def __iter__(self) -> Iterator[tuple[int, int, tuple[int, int], Tensor]]:
        return zip(self.starts, self.lengths, self.nodes, self.ramps, strict=True)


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
        # Each cell's left kernels, and their change to its right: (..., rows, 2, cells, h, w)
        left, right = (taken(kernels, -3, nodes) for nodes in zip(*self.across.nodes, strict=True))
        kernels = torch.stack([left, right - left], -4)
        self.symbols = {rows: self._symbols(kernels, rows) for rows in set(self.down.nodes)}

    def _symbols(self, kernels: Tensor, rows: tuple[int, int]) -> tuple[Tensor, Tensor]:
        """What filters a patch between two rows of nodes, and what filters it times its ramp."""
        upper, lower = (kernels.select(-5, row) for row in rows)
        change, side = lower - upper, self.down.side
        offsets = torch.arange(side, device=kernels.device)[:, None] - side // 2
        plain = upper + change * offsets * self.down.slope
        size = math.prod(self.patch)  # Dividing here spares the inverse transforms a pass.
        return (
            fourier.kernel_symbol(plain / size, self.patch),
            fourier.kernel_symbol(change / size, self.patch),
        )

    def forward(self, x: Tensor) -> Tensor:
        down, across = self.down, self.across
        x = _unrolled(_unrolled(x, -2, down), -1, across)
        columns = torch.stack([x[..., s : s + across.patch] for s in across.starts], -3)
        strips = []
        for start, length, rows, ramp in down:
            patches = columns[..., None, :, start : start + down.patch, :]
            plain, ramped = self.symbols[rows]
            spectra = fourier.to_spectrum(patches, 2) * plain
            spectra = spectra.addcmul(fourier.to_spectrum(patches * ramp[:, None], 2), ramped)
            blurred = fourier.from_spectrum(spectra, self.patch, scaled=False)
            left, change = blurred.narrow(-2, down.lead, length).unbind(-4)
            strips.append(left.addcmul(change, across.ramps[:, None]))
        cells = zip(torch.cat(strips, -2).unbind(-3), across.lengths, strict=True)
        return torch.cat([cell.narrow(-1, across.lead, width) for cell, width in cells], -1)

    def adjoint(self, y: Tensor) -> Tensor:
        down, across = self.down, self.across
        cells = y.split(across.lengths, -1)
        cells = torch.stack([pad(cell, across.margins(cell.shape[-1])) for cell in cells], -3)
        batch = torch.broadcast_shapes(y.shape[:-2], self.symbols[down.nodes[0]][0].shape[:-4])
        columns = y.new_zeros(*batch, len(across.starts), down.extent, across.patch)
        for start, length, rows, ramp in down:
            patches = pad(cells[..., start : start + length, :], (0, 0, *down.margins(length)))
            left = fourier.to_spectrum(patches, 2)
            change = fourier.to_spectrum(patches * across.ramps[:, None], 2)
            plain, ramped = (
                fourier.from_spectrum(
                    (left * first).addcmul(change, second), self.patch, scaled=False
                )
                for first, second in (symbols.conj().unbind(-4) for symbols in self.symbols[rows])
            )
            columns[..., start : start + down.patch, :] += plain.addcmul(ramped, ramp[:, None])
        x = y.new_zeros(*batch, down.extent, across.extent)
        for start, column in zip(across.starts, columns.unbind(-3), strict=True):
            x[..., start : start + across.patch] += column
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
