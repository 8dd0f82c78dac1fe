"""Whatever a user calls a linear map, as an object with `forward` and `adjoint`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
import torch
from torch import Tensor

from tvrestore.optim.blocks import Blocks, each, leaves, per_row, safe_sqrt, squared_norm, total

# A matrix, a `(forward, adjoint)` pair, an object with those methods, or a linear function.
Operator: TypeAlias = Any


class LinearMap(Protocol):
    def forward(self, x: Blocks, /) -> Blocks: ...
    def adjoint(self, y: Blocks, /) -> Blocks: ...


@dataclass(frozen=True)
class FunctionPair:
    forward: Callable[[Blocks], Blocks]
    adjoint: Callable[[Blocks], Blocks]


@dataclass(frozen=True)
class SignedIdentity:
    sign: int

    def forward(self, x: Blocks) -> Blocks:
        return x if self.sign > 0 else each(torch.neg, x)

    def adjoint(self, y: Blocks) -> Blocks:
        return self.forward(y)


def as_linear_map(operator: Operator, example: Blocks, batched: bool, name: str) -> LinearMap:
    """Wrap a matrix, a pair of functions, a linear module or +-1 that acts on `example`."""
    if isinstance(operator, int | float):
        if operator not in (1, -1):
            raise ValueError(f"{name} as a number must be 1 or -1, not {operator}")
        return SignedIdentity(int(operator))
    # deepinv's physics. Its `forward` adds noise, so it is not the operator.
    if hasattr(operator, "A") and hasattr(operator, "A_adjoint"):
        return FunctionPair(operator.A, operator.A_adjoint)
    if hasattr(operator, "forward") and hasattr(operator, "adjoint"):
        return operator
    if isinstance(operator, tuple | list) and [callable(f) for f in operator] == [True, True]:
        return FunctionPair(*operator)
    if example is None:
        raise ValueError(f"{name} is a general operator, so w0 must be given")
    if isinstance(operator, Tensor | np.ndarray) or hasattr(operator, "tocoo"):
        return _from_matrix(operator, example, batched, name)
    if callable(operator):
        return _with_autograd_adjoint(operator, example, name)
    raise TypeError(
        f"{name} must be a matrix, a (forward, adjoint) pair or a linear module, "
        f"not {type(operator).__name__}"
    )


def _from_matrix(matrix: Operator, example: Tensor, batched: bool, name: str) -> FunctionPair:
    if hasattr(matrix, "tocoo"):
        entries = matrix.tocoo()
        where = np.stack([entries.row, entries.col])
        matrix = torch.sparse_coo_tensor(
            torch.as_tensor(where), entries.data, entries.shape, check_invariants=True
        )
    matrix = torch.as_tensor(matrix).to(example.device, example.dtype)
    columns = example.shape[-1 if batched else 0]
    if matrix.ndim != 2 or matrix.shape[1] != columns:
        raise ValueError(f"{name} has shape {tuple(matrix.shape)}; it needs {columns} columns")
    if matrix.layout == torch.strided:
        transposed = matrix.T
    else:
        matrix = matrix.to_sparse_coo().coalesce()
        transposed = matrix.t().coalesce()
    if batched:
        return FunctionPair(lambda x: (matrix @ x.T).T, lambda y: (transposed @ y.T).T)
    return FunctionPair(lambda x: matrix @ x, lambda y: transposed @ y)


def _with_autograd_adjoint(
    operator: Callable[[Blocks], Blocks], example: Blocks, name: str
) -> FunctionPair:
    # A linear map has one Jacobian everywhere, so a single recorded pass serves every adjoint.
    with torch.inference_mode(False), torch.enable_grad():
        origin = each(lambda t: t.new_zeros(t.shape).requires_grad_(), example)
        image = operator(origin)
        is_learnt = any(t.requires_grad for t in leaves(operator(each(Tensor.detach, origin))))
    if any(bool(block.any()) for block in leaves(image)):
        raise ValueError(f"{name} is not linear: it does not map zero to zero (has it a bias?)")

    def adjoint(y: Blocks) -> Blocks:
        tracked = torch.is_grad_enabled() and (is_learnt or any(t.requires_grad for t in leaves(y)))
        with torch.inference_mode(False):
            pulled = torch.autograd.grad(
                leaves(image), leaves(origin), leaves(y), retain_graph=True, create_graph=tracked
            )
        in_order = iter(pulled)
        return each(lambda _: next(in_order), origin)

    return FunctionPair(operator, adjoint)


@torch.no_grad()
def operator_norm(operator: LinearMap, example: Blocks, batched: bool, steps: int = 60) -> Tensor:
    """Estimate the spectral norm, per problem, by Lanczos steps on `A^T A`."""
    random = torch.Generator("cpu").manual_seed(0)

    def noise(like: Tensor) -> Tensor:
        # Every row starts alike, so that the estimate does not depend on the batch.
        shape = like.shape[1:] if batched else like.shape
        return (
            torch.randn(shape, generator=random, dtype=torch.float32, device="cpu")
            .to(like)
            .expand_as(like)
        )

    def times(blocks: Blocks, factor: Tensor) -> Blocks:
        return each(lambda t: t * per_row(factor, t), blocks)

    remainder = each(noise, example)
    previous = each(torch.zeros_like, example)
    diagonal, beside = [], []
    unknowns = sum((leaf[0] if batched else leaf).numel() for leaf in leaves(example))
    for _ in range(min(steps, unknowns)):
        length = safe_sqrt(squared_norm(remainder, batched))
        vector = times(remainder, 1 / length)
        image = operator.forward(vector)
        diagonal.append(squared_norm(image, batched))
        beside.append(length)
        remainder = each(
            lambda a, b, c: a - b - c,
            operator.adjoint(image),
            times(vector, diagonal[-1]),
            times(previous, length),
        )
        previous = vector
    lower = torch.diag_embed(torch.stack(diagonal, -1))
    lower += torch.diag_embed(torch.stack(beside, -1)[..., 1:], offset=-1)
    return safe_sqrt(torch.linalg.eigvalsh(lower.cpu())[..., -1]).to(lower.device)


def conjugate_gradients(
    normal: Callable[[Tensor], Tensor],
    preconditioned: Callable[[Tensor], Tensor],
    x: Tensor,
    residual: Tensor,
    steps: int,
) -> Tensor:
    """Steps towards `normal(x) = b` for each row of a batch. `residual` is `b - normal(x)`."""

    def ratio(above: Tensor, below: Tensor) -> Tensor:
        return per_row(above / below.clamp_min(torch.finfo(below.dtype).tiny ** 0.5), x)

    direction, last = x, None
    for _ in range(steps):
        step = preconditioned(residual)
        energy = total(residual * step, batched=True)
        direction = step if last is None else torch.addcmul(step, ratio(energy, last), direction)
        change = normal(direction)
        length, last = ratio(energy, total(direction * change, batched=True)), energy
        x, residual = torch.addcmul(x, length, direction), torch.addcmul(residual, -length, change)
    return x
