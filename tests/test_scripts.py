"""The paper's experiments at their quick size, and the scripts that measure."""

import json

import cvxpy as cp
import evaluate
import numpy as np
import pytest
import reproduce
from benchmarks.problem import Case, objective
from benchmarks.solvers import Ours
from experiments import datasets, graph, transport
from samples import photo

METHODS = ["nondecreasing", "extended", "fixed", "padmm"]


@pytest.fixture
def figures_of(tmp_path, capsys):
    def run(experiment, *flags):
        reproduce.main([experiment, "--quick", "--json", "--out", str(tmp_path), *flags])
        figures = json.loads(capsys.readouterr().out)
        assert list(figures) == METHODS
        assert {"curves", "result"} <= {path.stem.split("_")[-1] for path in tmp_path.glob("*.png")}
        return figures

    return run


def test_in_deblurring_the_adaptive_rules_lead(figures_of):
    figures = figures_of("deblur", "--iterations", "700")
    scores = [figures[method]["psnr"] for method in METHODS]
    gaps = [figures[method]["gap"] for method in METHODS]
    assert min(scores[:2]) > max(scores[2:]) and 2 * max(gaps[:2]) < min(gaps[2:])
    assert figures["nondecreasing"]["default_iterations"] < 30


@pytest.mark.parametrize(
    ("experiment", "iterations"), [("lasso", 1500), ("transport", 2500), ("graph", 1000)]
)
def test_each_experiment_reaches_an_independent_optimum(figures_of, experiment, iterations):
    gaps = [
        entry["gap"] for entry in figures_of(experiment, "--iterations", str(iterations)).values()
    ]
    assert min(gaps) < 1e-3 and max(gaps) < 2e-2


def test_the_transport_dual_is_the_primal_optimum():
    problem, plan = transport.instance(9, 7), cp.Variable((9, 7), nonneg=True)
    excess = cp.hstack([cp.sum(plan, 1), cp.sum(plan, 0)]) - problem.b.numpy()
    cost = cp.sum(cp.multiply(problem.g.matrix.numpy(), plan)) + cp.sum_squares(excess) / 2
    assert transport.optimum_by_cvxpy(problem) == pytest.approx(
        cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL), rel=1e-4
    )


def test_the_graphs_dual_bound_is_tight_and_below_the_optimum():
    network = graph.Network(datasets.load("synthetic", None, quick=True))
    bound = network.lower_bound(network.compare(400).solutions["nondecreasing"].y)
    assert 0.98 < bound / network.optimum_by_cvxpy() <= 1 + 1e-7


def test_district_totals_become_averages_and_blanks_are_filled(tmp_path):
    header = "longitude,latitude,housing_median_age,total_rooms,total_bedrooms,population,"
    header += "households,median_income,median_house_value"
    (tmp_path / "h.csv").write_text(
        f"{header}\n1,1,5,10,2,30,10,1,9\n2,3,6,40,,50,20,2,8\n3,2,7,30,4,80,10,4,7\n"
    )
    features = datasets.load("california", tmp_path, quick=False).features
    np.testing.assert_allclose(
        features[:, 2:4].T, [np.array([-1, 0, 1]) * 1.5**0.5] * 2, atol=1e-12
    )


def test_the_benchmark_gives_tvrestore_the_problem_that_it_scores():
    observed = Case(32, channels=3).observed()
    early, late = (Ours(observed, "cpu").run(count).numpy() for count in (60, 600))
    assert objective(early, observed) == pytest.approx(objective(late, observed), rel=1e-3)
    assert objective(late, observed) < objective(0.99 * late + 0.01 * observed, observed)


def test_the_score_forgives_a_shift():
    scene = photo(70, 70)
    assert evaluate.shifted_psnr(np.roll(scene, (3, -2), (0, 1)) + 0.01, scene) == pytest.approx(
        40, abs=0.01
    )
