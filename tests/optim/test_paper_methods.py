"""The five methods against a dense transcription of the paper's equations, and against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from samples import LOPSIDED, blur_matrix, difference_matrices, noise

from tvrestore import optim

SHAPE, PIXELS, WEIGHT = (6, 5), 30, 0.02
PHI = (1 + 5**0.5) / 2
H = blur_matrix(LOPSIDED, SHAPE)
A = np.vstack([*difference_matrices(SHAPE), H])
OBSERVED = H @ (noise(PIXELS) > 0) + 0.1 * noise(PIXELS, 1)
B = np.concatenate([np.zeros(2 * PIXELS), OBSERVED])
NORM = np.linalg.norm(A, 2)
RULES = {
    "fixed": optim.Fixed(sigma=0.5, tau=PHI / (0.5 * NORM**2), norm=NORM),
    "padmm": optim.PADMM(sigma=0.5, tau=0.99 / (0.5 * NORM**2), norm=NORM),
    "decreasing": optim.Decreasing(tau0=2, beta=0.5, psi=1.6, mu=0.75),
    "extended": optim.Extended(tau0=2, beta=0.5, psi=1.9, mu=0.7),
    "nondecreasing": optim.NonDecreasing(tau0=0.1, beta=0.5, psi=1.5),
}


def solve(rule, **settings):
    matrix = torch.tensor(A)
    pair = (
        lambda x: ((matrix @ x)[: 2 * PIXELS].reshape(2, -1), (matrix @ x)[2 * PIXELS :]),
        lambda y: matrix.T @ torch.cat([y[0].flatten(), y[1]]),
    )
    f = (optim.GroupNorm(WEIGHT, dim=0), optim.SquaredDistance())
    problem = optim.Problem(optim.Box(0, 1), f, pair, b=(None, torch.tensor(OBSERVED)))
    return optim.solve(problem, torch.tensor(OBSERVED.clip(0, 1)), rule, **settings)


def transcription(name, rule, S, T, count):
    x = u = OBSERVED.clip(0, 1)
    w, y = A @ x - B, np.zeros(len(A))
    adaptive = hasattr(rule, "beta")
    tau, sigma = (rule.tau0, rule.beta * rule.tau0) if adaptive else (rule.tau, rule.sigma)
    for k in range(1, count + 1):
        if name == "padmm":
            newer = (x - tau * A.T @ (y + sigma * (A @ x - w - B)) / S).clip(0, 1)
        else:
            u = (rule.psi - 1) / rule.psi * x + u / rule.psi
            newer = (u - tau * A.T @ y / S).clip(0, 1)
        moved = np.linalg.norm(newer - x)
        L = np.linalg.norm(A @ (newer - x)) / moved if moved > 1e-13 else 0
        x, root = newer, np.sqrt(S.min() / rule.beta) if adaptive else None
        if name == "nondecreasing":
            r = 0.99 * (1 / rule.psi + 1 / rule.psi**2) / 2
            tau = 0.99 * r * root / L if tau * L > r * root else tau * (1 + k**-1.001)
        elif adaptive and L:
            tau = min(tau, rule.mu * root / L)
        sigma = rule.beta * tau if adaptive else sigma
        t = T / sigma if name == "nondecreasing" else T
        target = (sigma * (A @ x - B) + y + t * w) / (sigma + t)
        slopes = target[: 2 * PIXELS].reshape(2, -1)
        kept = (1 - WEIGHT / (sigma + t) / np.maximum(np.hypot(*slopes), 1e-300)).clip(0)
        w = np.concatenate(
            [(slopes * kept).ravel(), target[2 * PIXELS :] * (sigma + t) / (1 + sigma + t)]
        )
        y = y + sigma * (A @ x - w - B)
        yield x, y, tau


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize(("weighted", "keep_w"), [(True, True), (False, True), (False, False)])
def test_first_iterates_follow_the_paper(name, weighted, keep_w):
    S, T = (np.linspace(1, 2, PIXELS), 0.3) if weighted else (np.ones(PIXELS), 0)
    states = []
    solve(
        RULES[name],
        S=S,
        T=T,
        max_iter=12,
        tol=0,
        keep_w=keep_w,
        callback=lambda k, s: states.append(s),
    )
    for state, (x, y, tau) in zip(states, transcription(name, RULES[name], S, T, 12), strict=True):
        np.testing.assert_allclose(state.x, x, atol=1e-10)
        np.testing.assert_allclose(torch.cat([state.y[0].flatten(), state.y[1]]), y, atol=1e-10)
        assert float(state.tau) == pytest.approx(tau)


@pytest.mark.parametrize("name", RULES)
def test_reaches_the_optimum_with_the_box_active(name):
    x = cp.Variable(PIXELS)
    slopes = cp.vstack([D @ x for D in difference_matrices(SHAPE)])
    objective = cp.sum_squares(H @ x - OBSERVED) / 2 + WEIGHT * cp.sum(cp.norm(slopes, axis=0))
    best = cp.Problem(cp.Minimize(objective), [x >= 0, x <= 1]).solve()
    assert x.value.min() < 1e-6 and x.value.max() > 1 - 1e-6
    solution = solve(RULES[name], max_iter=5000, tol=1e-7)
    x.value = solution.x.numpy()
    assert solution.converged and objective.value == pytest.approx(best, rel=1e-5)


def test_recorded_curves_are_the_papers():
    solution = solve(RULES["fixed"], max_iter=3, tol=0, record=True)
    x, (slopes, misfit), (p, q) = (
        solution.x.numpy(),
        map(np.array, map(torch.Tensor.numpy, solution.w)),
        [t.numpy() for t in solution.y],
    )
    infeasible = np.linalg.norm(A @ x - np.concatenate([slopes.ravel(), misfit]) - B)
    shrunk = (slopes + p) * (1 - WEIGHT / np.hypot(*(slopes + p))).clip(0)
    parts = [
        x - (x - A.T @ np.concatenate([p.ravel(), q])).clip(0, 1),
        slopes - shrunk,
        (misfit - q) / 2,
    ]
    expected = {
        "objective": WEIGHT * np.hypot(*slopes).sum() + misfit @ misfit / 2,
        "feasibility": infeasible,
        "kkt": np.sqrt(infeasible**2 + sum((part**2).sum() for part in parts)),
        "step": RULES["fixed"].tau,
    }
    assert {k: float(v[-1]) for k, v in solution.history.items()} == pytest.approx(expected)


@pytest.mark.parametrize("name", ["decreasing", "extended", "nondecreasing"])
def test_adaptive_rules_never_ask_for_the_norm(name, monkeypatch):
    monkeypatch.setattr("tvrestore.optim.problem.operator_norm", None)
    assert solve(name, max_iter=5).iterations == 5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: optim.Fixed(psi=1.7), r"psi must lie in \(1, 1.61803\]"),
        (lambda: optim.Extended(psi=2.8), r"psi must lie in \(1, 2.73205\)"),
        (lambda: optim.Decreasing(psi=1.5, mu=0.8), r"mu must lie in \(0, 0.75\)"),
        (lambda: optim.NonDecreasing(beta=0), r"beta must lie in \(0, inf\)"),
        (lambda: solve(optim.Fixed(tau=5.0)), r"tau must lie in \(0, "),
        (lambda: solve("fixed", S=0), r"S must lie in \(0, inf\)"),
        (lambda: solve("fixed", T=-1), r"T must lie in \[0, inf\)"),
    ],
)
def test_inadmissible_parameters_are_refused_with_their_range(make, message):
    with pytest.raises(ValueError, match=message):
        make()
