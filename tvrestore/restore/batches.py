"""Taking rows of a batch, and moving it, when it is held in a dataclass."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Record = TypeVar("Record", bound="DataclassInstance")


def pick(batch: Tensor, rows: Sequence[int]) -> Tensor:
    """Rows in ascending order, without a copy when they are neighbours."""
    if rows[-1] - rows[0] + 1 == len(rows):
        return batch[rows[0] : rows[-1] + 1]
    return torch.cat([batch[row : row + 1] for row in rows])


def with_tensors(record: Record, function: Callable[[Tensor], Tensor]) -> Record:
    """With `function` applied to each tensor among its fields."""
    changes = {name: function(t) for name, t in vars(record).items() if isinstance(t, Tensor)}
    return dataclasses.replace(record, **changes)


def select_rows(record: Record, rows: Sequence[int]) -> Record:
    """Of each tuple and each tensor. A tensor with one row serves the whole batch, and stays."""
    tuples = {
        name: tuple(value[row] for row in rows)
        for name, value in vars(record).items()
        if isinstance(value, tuple) and value
    }
    record = dataclasses.replace(record, **tuples)
    return with_tensors(record, lambda t: pick(t, rows) if len(t) > 1 else t)
