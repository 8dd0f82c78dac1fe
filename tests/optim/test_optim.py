"""The public solver: kinds of operator, batches, averages, and the proximal maps."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from samples import noise
from scipy import sparse

from tvrestore import optim
from tvrestore.model import functions
from tvrestore.optim.rules import Annealed

MATRIX, TARGET = torch.tensor(noise((8, 12))), torch.tensor(noise(8, 1))
START = torch.zeros(12, dtype=torch.float64)


def lasso(A=MATRIX, b=TARGET, **more):
    return optim.Problem(optim.L1Norm(0.3), optim.SquaredDistance(), A, b=b, **more)


def linear_module(bias=False):
    module = torch.nn.Linear(12, 8, bias=bias, dtype=torch.float64).requires_grad_(False)
    module.weight.copy_(MATRIX)
    return module


@pytest.mark.parametrize(
    "A",
    [
        MATRIX,
        MATRIX.numpy(),
        MATRIX.to_sparse(),
        sparse.csr_array(MATRIX.numpy()),
        (MATRIX.mv, MATRIX.T.mv),
        linear_module(),
    ],
    ids=["tensor", "array", "sparse", "scipy", "pair", "module"],
)
@pytest.mark.parametrize("B", [-1, 1])
def test_every_kind_of_operator_reaches_the_optimum(A, B):
    x = cp.Variable(12)
    cp.Problem(
        cp.Minimize(0.3 * cp.norm1(x) + cp.sum_squares(MATRIX.numpy() @ x - TARGET.numpy()) / 2)
    ).solve(cp.CLARABEL)
    solution = optim.solve(lasso(A, B=B), START, max_iter=5000, tol=1e-7)
    np.testing.assert_allclose(solution.x, x.value, atol=1e-4)


@pytest.mark.parametrize("method", ["fixed", "nondecreasing", "padmm"])
def test_a_general_b_is_linearised(method):
    B, x, w = noise((8, 10), 2), cp.Variable(12), cp.Variable(10)
    objective = cp.Minimize(0.3 * cp.norm1(x) + cp.sum_squares(w) / 2)
    cp.Problem(objective, [MATRIX.numpy() @ x + B @ w == TARGET.numpy()]).solve(cp.CLARABEL)
    solution = optim.solve(lasso(B=B), START, method, w0=START[:10], max_iter=20000, tol=1e-7)
    np.testing.assert_allclose(solution.w, w.value, atol=1e-3)


def test_an_annealed_penalty_rises_eases_and_reaches_the_optimum():
    problem = optim.Problem(optim.SquaredDistance(), optim.L1Norm(0.3), MATRIX, b=TARGET)
    x, steps = cp.Variable(12), []
    misfit = cp.norm1(MATRIX.numpy() @ x - TARGET.numpy())
    cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 + 0.3 * misfit)).solve(cp.CLARABEL)
    rule = Annealed(sigma=0.1, peak=1.6, rise=4, last_sigma=0.5)

    def note(_, state):
        steps.append((float(state.tau), float(state.sigma)))

    solution = optim.solve(problem, START, rule, max_iter=5000, tol=1e-8, callback=note)
    np.testing.assert_allclose(solution.x, x.value, atol=1e-4)
    tau, sigma = np.array(steps).T
    assert sigma[:5] == pytest.approx([0.1, 0.2, 0.4, 0.8, 1.6]) and sigma[-1] == 0.5
    assert (np.diff(sigma[4:]) <= 0).all() and tau * sigma == pytest.approx(tau[0] * sigma[0])


@pytest.mark.parametrize("method", ["fixed", "nondecreasing", "padmm", "relaxed"])
@pytest.mark.parametrize("count", [1, 7])
def test_dropping_the_multiplier_leaves_x_as_it_is(method, count):
    full, bare = (
        optim.solve(lasso(), START, method, max_iter=count, tol=0, keep_w=False, keep_y=keep)
        for keep in (True, False)
    )
    assert torch.equal(full.x, bare.x) and bare.y is None and bare.iterations == count


def test_each_problem_of_a_batch_stops_in_its_own_time():
    targets = torch.stack([TARGET, 0.01 * TARGET, TARGET.flip(0)])
    together = optim.solve(
        lasso(b=targets, batched=True), START.expand(3, -1), "extended", tol=1e-4, record=True
    )
    assert len(set(together.iterations.tolist())) > 1
    for row, target in enumerate(targets):
        alone = optim.solve(lasso(b=target), START, "extended", tol=1e-4)
        assert alone.iterations == together.iterations[row]
        torch.testing.assert_close(alone.x, together.x[row])
        assert together.history["kkt"][:, row].isfinite().sum() == alone.iterations


def test_averages_and_a_callback_that_stops():
    seen = []
    solution = optim.solve(
        lasso(), START, average=True, callback=lambda k, s: seen.append(s.x) or k == 7
    )
    assert (solution.status, solution.iterations) == (optim.Status.STOPPED, 7)
    torch.testing.assert_close(solution.x_mean, torch.stack(seen).mean(0))


def test_divergence_is_reported():
    assert optim.solve(lasso(), START, optim.Fixed(norm=1e-3)).status == optim.Status.DIVERGED


def test_rounding_does_not_collapse_a_decreasing_step():
    problem = lasso(MATRIX.float(), TARGET.float())
    steps = optim.solve(
        problem, START.float(), "decreasing", max_iter=2000, tol=0, record=True
    ).history["step"]
    assert steps[-1] > 0.95 * 0.8 / torch.linalg.matrix_norm(MATRIX, 2)


def test_a_module_with_a_bias_is_refused():
    with pytest.raises(ValueError, match="A is not linear"):
        optim.solve(lasso(linear_module(bias=True)), START)


ONE = torch.ones((), dtype=torch.float64)
FUNCTIONS = [
    optim.L1Norm(0.7),
    optim.SquaredDistance(2.0, 0.5),
    optim.GroupNorm(0.7),
    functions.GaussianMisfit(2 * ONE, ONE, None),
    functions.GaussianMisfit(2 * ONE, ONE, 0 * ONE),
    functions.ImpulseMisfit(0.7 * ONE, ONE, None),
    functions.PoissonMisfit(0.7 * ONE, ONE, None, 5 * ONE),
]


@given(st.sampled_from(FUNCTIONS), st.integers(0, 999), st.floats(0.05, 5))
def test_a_prox_beats_every_nearby_point_and_obeys_moreau(function, seed, step):
    v, step = torch.tensor(noise(3, seed)), step * ONE
    best = function.prox(v, step)
    rivals = best + torch.tensor(noise((500, 3), seed + 1)) * torch.logspace(-4, -0.5, 500)[:, None]

    def cost(x):
        return function.value(x).sum(-1) + (x - v).square().sum(-1) / (2 * step)

    assert cost(best) <= cost(rivals).min() + 1e-12
    torch.testing.assert_close(best + step * function.conjugate_prox(v / step, 1 / step), v)


def test_tightening_multiplies_the_penalty_at_each_iteration():
    class Doubling(optim.PADMM):
        tightening = 2.0

    problem, steps = optim.Problem(optim.L1Norm(), optim.SquaredDistance(), torch.eye(2)), []
    optim.solve(
        problem,
        torch.ones(2),
        Doubling(sigma=0.5, norm=1.0),
        max_iter=3,
        tol=0,
        callback=lambda _, state: steps.append((float(state.sigma), float(state.tau))),
    )
    assert steps == [(1, 1), (2, 0.5), (4, 0.25)]
