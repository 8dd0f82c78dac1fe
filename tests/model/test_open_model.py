"""Lists of data terms and of priors, a user's own prox, a denoiser, and rule objects."""

import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from samples import LOPSIDED, blur_matrix, difference_matrices, matrix_of, noise, photo, psnr
from torch.nn.functional import avg_pool2d, conv2d, pad

from tvrestore import DataTerm, Model, Restorer, optim, priors
from tvrestore.model import solving
from tvrestore.model.canvas import Canvas
from tvrestore.model.forward import ForwardModel
from tvrestore.model.history import Recorder
from tvrestore.model.objective import Objective, Observation
from tvrestore.model.posing import Posed
from tvrestore.model.priors import priors_of
from tvrestore.model.schedules import SCHEDULES, Effort
from tvrestore.operators import Blur
from tvrestore.psf.specs import disk, gaussian

SHAPE = (8, 6)
EXAMPLES = Path(__file__).parents[2] / "examples"
SCENE = torch.tensor(photo(48, 48)).float()[None, None]


class Ridge:
    """Half the squared distance from a guide."""

    def __init__(self, guide):
        self.guide = guide

    def prox(self, v, step):
        return (v + step * self.guide) / (1 + step)

    def value(self, x):
        return (x - self.guide) ** 2 / 2


def batch(array):
    return torch.tensor(array)[None, None]


@pytest.mark.parametrize("second", ["gaussian", "poisson", "impulse"])
def test_two_data_terms_and_two_priors_reach_cvxpys_optimum(second):
    fine, coarse = abs(0.5 + 0.3 * noise(SHAPE)), abs(0.5 + 0.3 * noise((4, 3), 1))
    weights, guide = abs(noise(SHAPE, 2)), abs(noise(SHAPE, 3))
    weights[0, 0] = 0
    terms = [
        DataTerm(batch(fine), Blur(torch.tensor(LOPSIDED), SHAPE), weights=batch(weights)),
        DataTerm(batch(coarse), lambda x: avg_pool2d(x, 2), second, weights=0.5),
    ]
    model = Model(
        terms, 0.02, [priors.TV(2), Ridge(batch(guide))], bounds=(0, 0.8), boundary="periodic"
    )
    result = model.solve(max_iter=5000, tol=1e-7)

    x, c = cp.Variable(fine.size), coarse.ravel()
    binned = matrix_of(lambda v: v.reshape(4, 2, 3, 2).mean((1, 3)), SHAPE) @ x
    misfits = {
        "gaussian": cp.sum_squares(binned - c) / 2,
        "poisson": cp.sum(cp.kl_div(c, binned)),
        "impulse": cp.norm1(binned - c),
    }
    first = weights.ravel() @ cp.square(blur_matrix(LOPSIDED, SHAPE) @ x - fine.ravel()) / 2
    variation = cp.sum(cp.norm(cp.vstack([D @ x for D in difference_matrices(SHAPE)]), axis=0))
    prior = 2 * variation + cp.sum_squares(x - guide.ravel()) / 2
    objective = first + 0.5 * misfits[second] + 0.02 * prior
    best = cp.Problem(cp.Minimize(objective), [x >= 0, x <= 0.8]).solve(cp.CLARABEL)
    assert float(result.history["objective"][-1]) == pytest.approx(best, rel=1e-4)
    np.testing.assert_allclose(result.image.ravel(), x.value, atol=2e-3)


def test_an_own_prox_in_the_restorer_gives_the_closed_form():
    image, guide, H = (
        abs(0.5 + 0.1 * noise(SHAPE)),
        abs(noise(SHAPE, 1)),
        blur_matrix(LOPSIDED, SHAPE),
    )
    options = {"boundary": "periodic", "bounds": (None, None), "tol": 1e-8, "max_iter": 3000}
    result = Restorer(LOPSIDED, 0.05, Ridge(batch(guide)), **options)(batch(image))
    best = np.linalg.solve(
        H.T @ H + 0.05 * np.eye(len(H)), H.T @ image.ravel() + 0.05 * guide.ravel()
    )
    np.testing.assert_allclose(result.image.ravel(), best, atol=1e-5)


def test_an_own_prox_sees_the_whole_frame_and_nothing_else():
    images = SCENE.repeat(3, 1, 1, 1)
    result = Restorer("disk:2", 0.1, Ridge(images), tile=16)(
        Blur(torch.tensor(disk(2)), (48, 48))(images)
    )
    assert result.plan[0]["regularizer"] == "Ridge" and psnr(result.image, images) > 28


def test_prior_objects_are_what_the_names_stand_for():
    for name, objects in (("tv", priors.TV()), ("tv2", [priors.TV(), priors.Hessian(0.5)])):
        assert torch.equal(
            *(Restorer("disk:2", regularizer=r)(SCENE).image for r in (name, objects))
        )
    assert Restorer("disk:2", regularizer=priors.Hessian())(SCENE).converged


def test_a_denoiser_gets_floats_and_each_image_its_own_sigma():
    calls = []

    def smoothed(x, sigma):
        calls.append((len(x), sigma))
        return avg_pool2d(pad(x, [1] * 4, "replicate"), 3, 1)

    restorer = Restorer("disk:2", regularizer=priors.Denoiser(smoothed), max_iter=3, tol=0)
    both = restorer(torch.cat([SCENE, SCENE / 2])).image
    assert {count for count, _ in calls} == {1} and all(type(sigma) is float for _, sigma in calls)
    torch.testing.assert_close(both[1:], restorer(SCENE / 2).image, atol=1e-4, rtol=0)


def test_a_rule_object_runs_with_its_own_parameters():
    rule = optim.NonDecreasing(tau0=0.01, beta=3.0)
    result = Restorer("disk:2", 1e-3, method=rule, max_iter=400, tol=0)(SCENE)
    assert result.history["step"][0] == pytest.approx(0.02)
    assert psnr(result.image, Restorer("disk:2", 1e-3, method=optim.Fixed())(SCENE).image) > 35


@pytest.mark.parametrize("padding", ["circular", "reflect", "constant"])
def test_a_blur_as_a_function_restores_as_well_as_its_kernel(padding):
    truth, kernel = (
        torch.tensor(photo(80, 80)).float()[None, None],
        torch.tensor(gaussian(1.5)).float(),
    )

    def blur(x, mode=padding):
        return conv2d(pad(x, [len(kernel) // 2] * 4, mode), kernel[None, None])

    grain = 0.003 * torch.tensor(noise((80, 80))).float()
    own = Restorer(blur)(blur(truth) + grain).image
    given = Restorer(kernel, boundary="periodic")(blur(truth, "circular") + grain).image
    inner = np.s_[..., 8:-8, 8:-8]
    assert psnr(own[inner], truth[inner]) > psnr(given[inner], truth[inner]) - 0.3


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: DataTerm(SCENE[0, 0]), "observed must be"),
        (lambda: DataTerm(SCENE, noise="pink"), "noise must be"),
        (lambda: Model([], 0.1), "data must be"),
        (lambda: Model([DataTerm(SCENE)], "auto"), "as numbers"),
        (lambda: Model([DataTerm(SCENE)], 0.1, shape=(1, 1, 9, 9)).solve(), r"data\[0\]"),
        (lambda: Model([DataTerm(SCENE, weights=-1)], 0.1).solve(), "not negative"),
        (lambda: Model([DataTerm(SCENE, weights=torch.ones(5))], 0.1).solve(), "do not fit"),
        (lambda: Restorer(regularizer=priors.TV), "regularizer must be"),
        (lambda: Restorer(method=optim.Fixed), "method must be"),
        (lambda: priors.TV(-1), "share must be"),
        (
            lambda: Restorer("disk:1", 0.1, priors.Denoiser(lambda x, s: x[0]))(SCENE),
            "keep the shape",
        ),
    ],
)
def test_a_mistake_is_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@pytest.mark.parametrize(("name", "gain"), [("super_resolution", 4), ("denoiser_as_prior", 0.5)])
def test_an_example_is_short_and_gains(name, gain):
    path = EXAMPLES / f"{name}.py"
    names = runpy.run_path(str(path))
    assert names["after"] > names["before"] + gain and len(path.read_text().splitlines()) < 40


@pytest.mark.parametrize("method", ["fixed", "nondecreasing", "padmm"])
@pytest.mark.parametrize(
    ("regularizer", "model", "boundary"),
    [
        ("tv2", "gaussian", "unknown"),
        ("tv", "gaussian", "periodic"),
        ("tv2", "poisson", "unknown"),
        ("tv2", "impulse", "unknown"),
    ],
)
def test_the_recorder_has_the_curves_that_the_solver_would_work_out(
    method, regularizer, model, boundary
):
    image, kernel = batch(photo(20, 23) + 0.5), batch(disk(1.5))
    blur = ForwardModel.of_kernel(kernel, Canvas.of((20, 23), kernel.shape[2:], boundary))
    seen, (weight, contrast) = Observation(image, blur, model), image.new_tensor([[0.01], [0.2]])
    posed = Posed(
        Objective((seen,), priors_of(regularizer), weight, contrast), SCHEDULES["standard"]
    )
    recorder, effort = Recorder(posed, None, None), Effort("standard", method, 6, 0.0)
    curves = recorder.curves(solving.run(posed, effort, recorder))

    def objective(state):
        return {"objective": sum(cost.sum() for cost in posed.costs(posed.image(state.x)))[None]}

    rule = effort.rule(True)
    x, y = posed.start(rule.first_sigma)
    expected = optim.solve(
        posed.problem, x, rule, y0=y, max_iter=6, tol=0, record=objective
    ).history
    torch.testing.assert_close(curves, expected)
