"""Network lasso: a regression at each node, with neighbours' coefficients drawn together."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse, spatial

from experiments import datasets
from experiments.comparison import Comparison, gallery
from tvrestore import optim

RIDGE, FUSION, DAMPING, FUSED_BELOW = 1e-2, 0.18, 0.25, 1e-3


@dataclass
class LocalFits(optim.Function):
    """`sum_i (a_i . x_i - c_i)^2 / 2 + RIDGE |x_i|^2 / 2`."""

    features: torch.Tensor
    responses: torch.Tensor

    def value(self, x):
        return ((self.features * x).sum(1) - self.responses) ** 2 / 2 + RIDGE / 2 * (x * x).sum(1)

    def prox(self, v, step):
        # Each node's system is a multiple of I plus a a^T, which Sherman-Morrison inverts.
        a, diagonal = self.features, RIDGE + 1 / step
        right = torch.addcmul(v / step, a, self.responses[:, None])
        along = (a * right).sum(1, keepdim=True) / (diagonal + (a * a).sum(1, keepdim=True))
        return torch.addcmul(right, a, -along) / diagonal


class Network:
    """The problem on the k-nearest-neighbour graph of a dataset's places."""

    def __init__(self, data):
        self.data, count = data, len(data.responses)
        nearest = spatial.KDTree(data.places).query(data.places, data.neighbours + 1, workers=-1)[1]
        # Among coincident places a node need not be its own first neighbour.
        others = np.argsort(nearest == np.arange(count)[:, None], 1, kind="stable")[:, :-1]
        pairs = np.stack(
            [
                np.arange(count).repeat(data.neighbours),
                np.take_along_axis(nearest, others, 1).ravel(),
            ],
            1,
        )
        self.edges = np.unique(np.sort(pairs, 1), axis=0)
        lengths = np.linalg.norm(np.subtract(*data.places[self.edges.T]), axis=1)
        self.closeness = torch.from_numpy(np.exp(-lengths / max(np.median(lengths), 1e-12)))[
            :, None
        ]
        heads, tails = torch.from_numpy(self.edges.T.copy())
        self.degrees = torch.bincount(torch.cat([heads, tails]), minlength=count)[:, None]
        differences = (
            lambda x: x.index_select(0, heads).sub_(x.index_select(0, tails)),
            lambda y: (
                y.new_zeros(count, y.shape[1]).index_add_(0, heads, y).index_add_(0, tails, -y)
            ),
        )
        self.fits = LocalFits(torch.from_numpy(data.features), torch.from_numpy(data.responses))
        self.problem = optim.Problem(
            self.fits, optim.GroupNorm(FUSION * self.closeness), differences
        )

    def incidence(self):
        count = len(self.edges)
        entries = (np.tile([1.0, -1.0], count), (np.arange(count).repeat(2), self.edges.ravel()))
        return sparse.csr_array(entries, shape=(count, len(self.degrees)))

    def compare(self, iterations):
        weights = {"S": self.degrees + DAMPING, "T": DAMPING * (1 + self.closeness)}
        laplacian = self.incidence().T @ self.incidence()
        norm = (
            float(sparse.linalg.eigsh(laplacian, 1, tol=1e-6, return_eigenvectors=False)[0]) ** 0.5
        )
        tau = 0.95 / (1.4 * norm**2)
        golden = (1 + 5**0.5) / 2 * float(weights["S"].min())
        methods = {
            "nondecreasing": {"method": optim.NonDecreasing(beta=0.1, tau0=1), **weights},
            "extended": {"method": optim.Extended(psi=1.65, beta=0.1, mu=0.8, tau0=1), **weights},
            "fixed": {"method": optim.Fixed(sigma=1.4, tau=golden * tau, norm=norm), **weights},
            "padmm": {"method": optim.PADMM(sigma=1.4, tau=tau, norm=norm), "T": weights["T"]},
        }
        return Comparison.of(
            self.problem, torch.zeros_like(self.fits.features), methods, iterations
        )

    def clusters(self, w):
        """The share of edges that are fused, and the cluster of each node."""
        fused = (w.norm(dim=1) <= FUSED_BELOW).numpy()
        links = sparse.coo_array(
            (np.ones(fused.sum()), self.edges[fused].T), shape=[len(self.degrees)] * 2
        )
        return float(fused.mean()), sparse.csgraph.connected_components(links, directed=False)[1]

    def optimum_by_cvxpy(self):
        x = cp.Variable(self.data.features.shape)
        misfit = cp.sum(cp.multiply(self.data.features, x), axis=1) - self.data.responses
        fusion = self.closeness[:, 0].numpy() @ cp.norm(self.incidence() @ x, axis=1)
        objective = cp.sum_squares(misfit) / 2 + RIDGE / 2 * cp.sum_squares(x) + FUSION * fusion
        return float(cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL, canon_backend="SCIPY"))

    def lower_bound(self, y):
        """The dual objective at the nearest feasible multiplier."""
        y = self.problem.f.conjugate_prox(y, y.new_ones(()))
        pull, huge = self.problem.A[1](y), y.new_tensor(1e12)
        x = self.fits.prox(-huge * pull, huge)
        return float(self.fits.value(x).sum() + (pull * x).sum())


def run(options):
    data = datasets.load(options.dataset, options.data, options.quick)
    network = Network(data)
    comparison = network.compare(options.iterations or 1000)
    if options.quick:
        optimum, source = network.optimum_by_cvxpy(), "CVXPY's optimum"
    else:
        optimum = max(network.lower_bound(solution.y) for solution in comparison.solutions.values())
        source = "the best dual bound"
    title = f"graph, {data.name}; the gap is to {source}"
    figures = comparison.report(optimum, title, options.out / f"graph_{data.name}_curves.png")

    figure, (first, *panels) = gallery(1 + len(figures))
    dots = {"s": 12 if options.quick else 1, "linewidths": 0}
    first.scatter(*data.places[:, :2].T, c=data.responses, **dots)
    first.set_title("response")
    for axes, (method, solution) in zip(panels, comparison.solutions.items(), strict=True):
        fraction, labels = network.clusters(solution.w)
        axes.scatter(*data.places[:, :2].T, c=labels % 20, cmap="tab20", **dots)
        axes.set_title(f"{method}: clusters")
        figures[method] |= {"fused_fraction": fraction, "components": int(labels.max()) + 1}
        figures[method] |= {"optimum": optimum, "dataset": data.name}
    figure.savefig(options.out / f"graph_{data.name}_result.png", dpi=90)
    return {data.name: figures}
