"""The mean, least and most of a square round each pixel of `(B, C, h, w)`, at any reach."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad


def mean_within(values: Tensor, reach: int) -> Tensor:
    values, side = pad(values, [reach] * 4, mode="replicate"), 2 * reach + 1
    return avg_pool2d(avg_pool2d(values, (side, 1), 1), (1, side), 1)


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
