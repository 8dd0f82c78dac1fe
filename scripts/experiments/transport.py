"""Unbalanced optimal transport: `min <C, X> + |w|^2 / 2` subject to `AX + w = b` and `X >= 0`.

A sums the rows and the columns of the plan X, and is never formed.
"""

from dataclasses import dataclass

import cvxpy as cp
import torch

from experiments.comparison import Comparison, gallery, sizes
from tvrestore import optim

SMALL = (30, 20)


@dataclass
class Cost(optim.Function):
    """`<C, X>` for `X >= 0`."""

    matrix: torch.Tensor

    def value(self, x):
        return self.matrix * x

    def prox(self, v, step):
        return torch.addcmul(v, -step, self.matrix).clamp_min_(0)


def instance(sources, targets):
    random = torch.Generator().manual_seed(0)
    grids = [torch.linspace(0, 1, n, dtype=torch.float64) for n in (sources, targets)]
    masses = [torch.rand(n, generator=random, dtype=torch.float64) for n in (sources, targets)]
    cost = Cost((grids[0][:, None] - grids[1]) ** 2)
    marginals = (
        lambda plan: torch.cat([plan.sum(1), plan.sum(0)]),
        lambda y: y[:sources, None] + y[sources:],
    )
    b = torch.cat([mass / mass.sum() for mass in masses])
    return optim.Problem(cost, optim.SquaredDistance(), marginals, B=1, b=b)


def compare(problem, iterations):
    norm = sum(problem.g.matrix.shape) ** 0.5
    methods = {
        # The paper gives no beta for this rule, so it takes the extended rule's.
        "nondecreasing": {"method": optim.NonDecreasing(tau0=1.2, beta=1), "T": 1e-2},
        "extended": {"method": optim.Extended(psi=1.75, beta=1, mu=0.68, tau0=1.2)},
        "fixed": {"method": optim.Fixed(sigma=1, norm=norm)},
        "padmm": {"method": optim.PADMM(sigma=1, norm=norm, tau=0.99 / norm**2)},
    }
    start = torch.zeros_like(problem.g.matrix)
    return Comparison.of(problem, start, methods, iterations, w0=torch.zeros_like(problem.b))


def optimum_by_cvxpy(problem):
    """From the dual, over the pairs near the diagonal; the others are then checked to be slack."""
    cost, b = problem.g.matrix.numpy(), problem.b.numpy()
    sources, reach = len(cost), 1e-4
    while True:
        rows, columns = (cost <= reach).nonzero()
        y = cp.Variable(len(b))
        dual = cp.Problem(
            cp.Maximize(-len(b) * (b @ y) - len(b) * cp.sum_squares(y) / 2),
            [cost[rows, columns] + y[rows] + y[sources + columns] >= 0],
        )
        dual.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-10, tol_feas=1e-12)
        if (cost + y.value[:sources, None] + y.value[sources:]).min() > -1e-10:
            return dual.value / len(b)
        reach *= 4


def run(options):
    cases = {}
    for size in sizes(options, SMALL, (1000, 500), (2000, 1000)):
        problem, name = instance(*size), f"{size[0]}x{size[1]}"
        comparison = compare(problem, options.iterations or 1000)
        optimum = float(optimum_by_cvxpy(problem))
        title = f"transport, {name}; the optimum is CVXPY's"
        cases[name] = comparison.report(
            optimum, title, options.out / f"transport_{name}_curves.png"
        )

        figure, panels = gallery(len(comparison.solutions))
        top = max(float(solution.x.max()) for solution in comparison.solutions.values())
        for axes, (method, solution) in zip(panels, comparison.solutions.items(), strict=True):
            axes.imshow(
                solution.x.sqrt(),
                vmax=top**0.5,
                aspect="auto",
                cmap="magma",
                interpolation="nearest",
            )
            axes.set(title=method, xlabel="target", ylabel="source")
            cases[name][method]["optimum"] = optimum
        figure.savefig(options.out / f"transport_{name}_result.png", dpi=90)
    return cases
