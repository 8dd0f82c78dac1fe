"""Arithmetic on block vectors: a tensor, or a (nested) tuple of tensors."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import torch
from torch import Tensor

from tvrestore.runtime.tracing import may_write_into

# A recursive union would need a cast at nearly every use, so the shape is left to the docstring.
Blocks: TypeAlias = Any


def each(function: Callable[..., Blocks], first: Blocks, *rest: Blocks) -> Blocks:
    """Apply `function` block by block. In `rest`, what is not a tuple serves every block."""
    if not isinstance(first, tuple):
        return function(first, *rest)
    return tuple(
        each(function, block, *(other[i] if isinstance(other, tuple) else other for other in rest))
        for i, block in enumerate(first)
    )


def leaves(blocks: Blocks) -> list[Tensor]:
    """The tensors of a block vector, in order."""
    if not isinstance(blocks, tuple):
        return [blocks]
    return [leaf for block in blocks for leaf in leaves(block)]


def per_row(values: Tensor, like: Tensor) -> Tensor:
    """Shape one value per problem, `()` or `(B,)`, so that it broadcasts against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1)) if values.ndim else values


def add_scaled(base: Blocks, factor: Tensor, direction: Blocks) -> Blocks:
    """`base + factor * direction`, with one factor per problem."""
    return each(lambda a, d: torch.addcmul(a, per_row(factor, d), d), base, direction)


def times(spare: Tensor, factor: Tensor) -> Tensor:
    """The product, written over `spare` where that is safe. New memory costs more than it does."""
    is_safe = may_write_into(spare) and may_write_into(factor)
    return spare.mul_(factor) if is_safe else spare * factor


def blended(old: Blocks, new: Blocks, share: float, spare: Blocks = ()) -> Blocks:
    """`old + share * (new - old)`, written over `new` if that is `spare`.

    A GPU does all the blocks in one launch.
    """
    olds, news = leaves(old), leaves(new)
    if not all(map(may_write_into, olds + news)):
        return each(lambda a, b: torch.lerp(a, b, share), old, new)
    if list(map(id, news)) == list(map(id, leaves(spare))):
        torch._foreach_lerp_(news, olds, 1 - share)
        return new
    blends = iter(torch._foreach_lerp(olds, news, share))
    return each(lambda _: next(blends), old)


def total(blocks: Blocks, batched: bool) -> Tensor:
    """The sum of all entries, per problem."""
    return _added([t.reshape(len(t), -1).sum(1) if batched else t.sum() for t in leaves(blocks)])


def squared_norm(blocks: Blocks, batched: bool) -> Tensor:
    """The squared Euclidean norm, per problem."""
    return _added([_sum_of_squares(t, batched) for t in leaves(blocks)])


def squared_distance(a: Blocks, b: Blocks, batched: bool) -> Tensor:
    """The squared Euclidean distance, per problem."""
    firsts, seconds = leaves(a), leaves(b)
    if firsts[0].is_cpu or not all(map(may_write_into, firsts + seconds)):
        # One at a time, a difference is still in the cache when it is summed.
        return _added(leaves(each(lambda s, t: _sum_of_squares(s - t, batched), a, b)))
    return squared_norm(tuple(torch._foreach_sub(firsts, seconds)), batched)


def _added(sums: list[Tensor]) -> Tensor:
    return torch.stack(sums).sum(0) if len(sums) > 2 else sum(sums[1:], sums[0])


def _sum_of_squares(values: Tensor, batched: bool) -> Tensor:
    if torch.compiler.is_compiling() or (batched and len(values) > 1):
        return total(values * values, batched)
    flat = values.flatten()
    return flat.dot(flat).reshape([1] * batched)  # one pass, and nothing stored


def is_positive(values: Tensor) -> Tensor:
    """1 or 0, in the values' own type. A sign and a clamp are much quicker than a comparison."""
    return values.detach().sign().clamp_min_(0)


def median(values: Tensor) -> Tensor:
    """The lower one along the last axis. CUDA's own is refused in deterministic mode."""
    middle = (values.shape[-1] - 1) // 2
    if values.is_cpu and may_write_into(values):
        return values.kthvalue(middle + 1).values  # a tenth of the time, but ONNX lacks it
    return values.sort(-1).values[..., middle]


def safe_sqrt(squares: Tensor) -> Tensor:
    """A square root whose gradient is finite at zero."""
    return squares.clamp_min(torch.finfo(squares.dtype).tiny).sqrt()


def tensors_in(value: object) -> Iterator[Tensor]:
    """Looking inside tuples and dataclasses."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, tuple) or dataclasses.is_dataclass(value):
        for part in value if isinstance(value, tuple) else vars(value).values():
            yield from tensors_in(part)


def take_rows(value: Blocks, rows: Tensor) -> Blocks:
    """Keep some problems of a batch, looking inside tuples and dataclasses.

    A tensor whose first axis has length one is shared by the batch and stays as it is.
    """
    if isinstance(value, Tensor):
        return value[rows] if value.ndim and len(value) > 1 else value
    if type(value) is tuple:
        return tuple(take_rows(part, rows) for part in value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        parts = {f.name: take_rows(getattr(value, f.name), rows) for f in dataclasses.fields(value)}
        return dataclasses.replace(value, **parts)
    return value
