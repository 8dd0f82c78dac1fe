"""A user's statement of a problem, and its translation for the iteration."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tvrestore.optim.blocks import Blocks, each, leaves
from tvrestore.optim.functions import Function, Separable
from tvrestore.optim.iteration import Splitting, State
from tvrestore.optim.linear import Operator, SignedIdentity, as_linear_map, operator_norm
from tvrestore.optim.rules import Rule


@dataclass(frozen=True)
class Problem:
    """`min g(x) + f(w)` subject to `Ax + Bw = b`.

    Attributes:
        g: A `Function`, or a tuple of them with one for each block.
        f: Likewise.
        A: A dense or sparse matrix, a `(forward, adjoint)` pair, an object with those two
            methods, or any linear module or function, whose adjoint then comes from autograd.
        B: -1 or 1 for minus or plus the identity, or anything that A may be. Its step is
            then linearised.
        b: The right-hand side. None, for all of it or for a block, is zero.
        batched: The first axis counts independent problems, each with its own steps and status.
        shrinkable: g, f and A are dataclasses in which every tensor's first axis is the batch
            or has length one, so that finished problems can leave the batch.
    """

    g: Function | tuple[Function, ...]
    f: Function | tuple[Function, ...]
    A: Operator
    B: Operator = -1
    b: Blocks = None
    batched: bool = False
    shrinkable: bool = False


def prepare(
    problem: Problem, rule: Rule, start: tuple[Blocks, ...], S: Blocks, T: Blocks, keep_w: bool
) -> tuple[Splitting, State]:
    """Check the problem and build its first state from `start = (x0, w0, y0)`."""
    x, w, y = start
    like = leaves(x)[0]
    if not isinstance(like, Tensor) or not like.is_floating_point():
        raise TypeError("x0 must be a floating-point tensor, or a tuple of them")
    batched = problem.batched
    A = as_linear_map(problem.A, x, batched, "A")
    B = as_linear_map(problem.B, w, batched, "B")
    S = _proximal_weight("S", S, like, may_vanish=False)
    T = _proximal_weight("T", T, like, may_vanish=True)
    signed = isinstance(B, SignedIdentity)
    if not signed and w is None:
        raise ValueError("B is a general operator, so w0 must be given")
    split = Splitting(
        g=_as_function("g", problem.g),
        f=_as_function("f", problem.f),
        A=A,
        B=B,
        b=each(lambda b: b if b is None else torch.as_tensor(b).to(like), problem.b),
        S=S,
        T=T,
        s_min=_smallest(S, x, batched),
        b_norm_squared=1.0 if signed else 1.02 * operator_norm(B, w, batched) ** 2,
        batched=batched,
    )
    tau, sigma = rule.first_steps(lambda: operator_norm(A, x, batched), split.s_min)

    needs_w = keep_w or rule.linearised or T is not None or SignedIdentity(-1) != B
    needs_ax = needs_w or rule.adaptive
    ax = A.forward(x) if needs_ax or y is None else None
    if y is None:
        y = each(torch.zeros_like, ax)
    each(_check_right_hand_side, y, split.b)
    if not needs_w:
        w = None
    elif w is None:
        w = each(torch.neg, B.forward(split.shifted(ax)))  # This starts feasible.
    # u is a copy because a compiled step is specialised on which of its inputs are one tensor.
    u = each(torch.clone, x)
    return split, State(x, w, y, u, ax if needs_ax else None, tau, sigma, like.new_zeros(()))


def _as_function(name: str, function: object) -> Function:
    if isinstance(function, tuple | list):
        return Separable(tuple(_as_function(name, part) for part in function))
    if not isinstance(function, Function):
        raise TypeError(f"{name} must be an optim.Function, not {type(function).__name__}")
    return function


def _check_right_hand_side(y: Tensor, b: Tensor | None) -> None:
    if b is not None and (
        b.ndim > y.ndim
        or any(n not in (1, m) for n, m in zip(b.shape[::-1], y.shape[::-1], strict=False))
    ):
        raise ValueError(f"b has shape {tuple(b.shape)}, but Ax has shape {tuple(y.shape)}")


def _proximal_weight(name: str, weight: Blocks, like: Tensor, may_vanish: bool) -> Blocks:
    if weight is None or (may_vanish and isinstance(weight, int | float) and weight == 0):
        return None
    weight = each(lambda t: torch.as_tensor(t, dtype=like.dtype, device=like.device), weight)
    for block in leaves(weight):
        if not bool((block.isfinite() & (block >= 0 if may_vanish else block > 0)).all()):
            raise ValueError(f"{name} must lie in {'[0' if may_vanish else '(0'}, inf) everywhere")
    return weight


def _smallest(S: Blocks, x: Blocks, batched: bool) -> Tensor:
    """The smallest eigenvalue of S, per problem."""
    like = leaves(x)[0]
    if S is None:
        return like.new_ones(like.shape[:1] if batched else ())
    spread = leaves(each(lambda t, s: s.expand_as(t), x, S))
    lows = [s.reshape(len(s), -1).amin(1) if batched else s.min() for s in spread]
    return torch.stack(lows).amin(0)
