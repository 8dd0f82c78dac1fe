"""What is measured about an iterate: the stopping test and the recorded curves."""

import torch
from torch import Tensor

from tvrestore.optim.blocks import Blocks, each, squared_distance, squared_norm, total
from tvrestore.optim.functions import Function
from tvrestore.optim.iteration import Splitting, State


def movement(problem: Splitting, before: State, after: State, scale: Tensor | None) -> Tensor:
    """How far one iteration moved the state, relative to `scale` or else to the state's size.

    Each part is weighted as in the convergence proof, so that short steps do not pass for
    convergence. The move in y is sigma times the feasibility residual.
    """
    batched = problem.batched

    def in_metric(u: Blocks) -> Blocks:
        return each(lambda t, s: t if s is None else t * s.sqrt(), u, problem.S)

    u = in_metric(after.u)
    moved = squared_distance(u, in_metric(before.u), batched) / after.tau
    moved = moved + squared_distance(after.y, before.y, batched) / after.sigma
    if problem.T is not None or isinstance(problem.b_norm_squared, Tensor):
        moved = moved + squared_distance(after.w, before.w, batched) * after.sigma
    if scale is not None:
        return moved.sqrt() / scale
    size = squared_norm(u, batched) / after.tau + squared_norm(after.y, batched) / after.sigma
    return (moved / size.clamp_min(torch.finfo(size.dtype).tiny)).sqrt()


def measure(problem: Splitting, state: State) -> dict[str, Tensor]:
    """The paper's four curves at one iterate."""
    batched = problem.batched

    def stationarity(function: Function, point: Blocks, pull: Blocks) -> Tensor:
        unit = each(lambda t: t.new_ones(()), point)
        return squared_distance(point, function.prox(each(torch.sub, point, pull), unit), batched)

    infeasible = squared_norm(problem.residual(state.ax, state.w), batched)
    kkt = (
        infeasible
        + stationarity(problem.g, state.x, problem.A.adjoint(state.y))
        + stationarity(problem.f, state.w, problem.B.adjoint(state.y))
    )
    return {
        "objective": total((problem.g.value(state.x), problem.f.value(state.w)), batched),
        "feasibility": infeasible.sqrt(),
        "kkt": kkt.sqrt(),
        "step": state.tau,
    }
