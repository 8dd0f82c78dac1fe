"""Sparse recovery: `min lambda |x|_1 + |w|^2 / 2` subject to `Ax - w = b`."""

import torch
from sklearn.linear_model import Lasso

from experiments.comparison import Comparison, gallery, sizes
from tvrestore import optim

WEIGHT, NOISE = 1e-2, 1e-2
METHODS = {
    "nondecreasing": {"method": optim.NonDecreasing(beta=0.1, tau0=1)},
    "extended": {"method": optim.Extended(psi=1.7, beta=0.1, mu=0.79, tau0=1)},
    "fixed": {"method": optim.Fixed(sigma=2)},
    "padmm": {"method": optim.PADMM(sigma=2)},
}


def instance(columns, rows, spikes):
    random = torch.Generator().manual_seed(0)
    # Drawn transposed, because scikit-learn would otherwise copy it into column order.
    A = torch.randn(columns, rows, generator=random, dtype=torch.float64).div_(rows**0.5).T
    gap = columns // spikes
    places = (
        torch.arange(spikes) * gap + gap // 4 + torch.randint(gap // 2, (spikes,), generator=random)
    )
    truth = A.new_zeros(columns)
    truth[places] = torch.randn(spikes, generator=random, dtype=A.dtype)
    return A, A @ truth + NOISE * torch.randn(rows, generator=random, dtype=A.dtype), truth


def run(options):
    cases = {}
    for size in sizes(options, (400, 150, 10), (10000, 3000, 100), (20000, 10000, 150)):
        A, b, truth = instance(*size)
        problem = optim.Problem(optim.L1Norm(WEIGHT), optim.SquaredDistance(), A, B=-1, b=b)
        comparison = Comparison.of(
            problem, torch.zeros_like(truth), METHODS, options.iterations or 500
        )

        model = Lasso(WEIGHT / len(b), fit_intercept=False, tol=1e-10, max_iter=10**5, copy_X=False)
        best = torch.from_numpy(model.fit(A.numpy(), b.numpy()).coef_)
        optimum = float(WEIGHT * best.abs().sum() + (A @ best - b).square().sum() / 2)
        name = f"{size[0]}x{size[1]}"
        title = f"lasso, {name}; the optimum is scikit-learn's"
        cases[name] = comparison.report(optimum, title, options.out / f"lasso_{name}_curves.png")

        figure, panels = gallery(len(METHODS))
        for axes, (method, solution) in zip(panels, comparison.solutions.items(), strict=True):
            axes.plot(truth.nonzero(), truth[truth != 0], "o", fillstyle="none", label="true")
            axes.plot(solution.x, linewidth=0.6, label="recovered")
            axes.set_title(method)
            error = float((solution.x - truth).norm() / truth.norm())
            cases[name][method] |= {"optimum": optimum, "recovery_error": error}
        panels[0].legend()
        figure.savefig(options.out / f"lasso_{name}_result.png", dpi=90)
    return cases
