"""The mean, least and most of a square round each pixel of `(B, C, h, w)`, at any reach."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad


def mean_within(values: Tensor, reach: int) -> Tensor:
    if not reach:
        return values
    values, side = pad(values, [reach] * 4, mode="replicate"), 2 * reach + 1
    return _sums(_sums(values, -2, side), -1, side).div_(side**2)


def _sums(values: Tensor, axis: int, side: int) -> Tensor:
    """Of runs of `side`, put together from runs whose lengths are powers of two."""
    count, run, covered = values.shape[axis] - side + 1, 1, 1
    total = values.narrow(axis, 0, count)  # `side` is odd.
    while 2 * run <= side:
        length = values.shape[axis] - run
        values, run = values.narrow(axis, 0, length) + values.narrow(axis, run, length), 2 * run
        if side & run:
            total, covered = total + values.narrow(axis, covered, count), covered + run
    return total


def least_within(values: Tensor, reach: int) -> Tensor:
    return _by_doubling(torch.minimum, values, reach)


def most_within(values: Tensor, reach: int) -> Tensor:
    return _by_doubling(torch.maximum, values, reach)


def _by_doubling(extreme: Callable[[Tensor, Tensor], Tensor], values: Tensor, reach: int) -> Tensor:
    values, side = pad(values, [reach] * 4, mode="replicate"), 2 * reach + 1
    for axis in (-2, -1):
        covered = 1
        while covered < side:
            shift = min(covered, side - covered)
            length = values.shape[axis] - shift
            values = extreme(values.narrow(axis, 0, length), values.narrow(axis, shift, length))
            covered += shift
    return values
