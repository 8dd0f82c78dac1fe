"""The restorer minimises the objective that the docs state. CVXPY is the judge."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from samples import LOPSIDED, blur_matrix, difference_matrices, matrix_of, noise
from scipy import signal

from tvrestore import Restorer
from tvrestore.model.canvas import Canvas
from tvrestore.restore.options import CHOICES

SHAPE, WEIGHT = (7, 6), 0.02


def observed(shape=SHAPE):
    return ((noise(shape) > 0) + 0.1 * noise(shape, 1)).clip(0.02, 1)


def summed_norms(matrices, channels):
    return cp.sum(cp.norm(cp.vstack([M @ x for M in matrices for x in channels]), axis=0))


def check(restorer, image, objective, unknowns, tolerance=1e-4):
    best = cp.Problem(
        cp.Minimize(objective), [c for x in unknowns for c in (x >= 0, x <= 1)]
    ).solve(cp.CLARABEL)
    result = restorer(torch.tensor(image))
    for x, channel in zip(unknowns, result.image.reshape(len(unknowns), -1), strict=True):
        x.value = channel.numpy()
    assert objective.value == pytest.approx(best, rel=tolerance)
    return result, best


def periodic(psf=LOPSIDED, weight=WEIGHT, regularizer="tv", **options):
    return Restorer(
        psf, weight, regularizer, boundary="periodic", max_iter=4000, tol=1e-7, **options
    )


@pytest.mark.parametrize("method", CHOICES["method"])
def test_each_method_on_coupled_colour(method):
    image, H = observed((2, *SHAPE)), blur_matrix(LOPSIDED, SHAPE)
    x = [cp.Variable(len(H)) for _ in image]
    misfit = sum(cp.sum_squares(H @ v - c.ravel()) for v, c in zip(x, image, strict=True)) / 2
    objective = misfit + WEIGHT * summed_norms(difference_matrices(SHAPE), x)
    result, _ = check(periodic(method=method), image, objective, x)
    assert result.image.min() == 0 and result.image.max() == 1


@pytest.mark.parametrize("model", ["poisson", "impulse"])
def test_noise_models(model):
    image, H = observed(), blur_matrix(LOPSIDED, SHAPE)
    x, c = cp.Variable(len(H)), image.ravel()
    misfit = cp.sum(cp.kl_div(c, H @ x)) if model == "poisson" else cp.norm1(H @ x - c)
    objective = misfit + 0.1 * summed_norms(difference_matrices(SHAPE), [x])
    result, best = check(periodic(weight=0.1, noise=model), image, objective, [x])
    assert float(result.history["objective"][-1]) == pytest.approx(best, rel=1e-4)


def test_second_order_prior_in_a_volume_with_spacing():
    shape, psf = (3, 4, 5), abs(noise((2, 3, 2)))
    image, H = observed(shape), blur_matrix(psf / psf.sum(), shape)
    D = [M * slope for M, slope in zip(difference_matrices(shape), (0.4, 1, 1), strict=True)]
    hessian = [-a.T @ a if a is b else a @ b for a in D for b in D]
    x = cp.Variable(len(H))
    prior = summed_norms(D, [x]) + summed_norms(hessian, [x]) / 2
    objective = cp.sum_squares(H @ x - image.ravel()) / 2 + WEIGHT * prior
    check(periodic(psf, regularizer="tv2", spacing=(0.5, 0.2, 0.2)), image, objective, [x])


def test_unknown_boundary_ties_no_edge_to_another():
    image, canvas = observed(), Canvas.around(SHAPE, LOPSIDED.shape)
    # An ordinary, non-periodic scene that reaches as far beyond the frame as the canvas does.
    starts = np.subtract(canvas.shape, canvas.seams) - 1
    frame = tuple(slice(start, start + n) for start, n in zip(starts, SHAPE, strict=True))
    H = matrix_of(lambda x: signal.convolve(x, LOPSIDED)[1:, 2:][frame], canvas.shape)
    D = [
        matrix_of(lambda x: np.diff(x, axis=0)[:, :-1], canvas.shape),
        matrix_of(lambda x: np.diff(x, axis=1)[:-1], canvas.shape),
    ]
    x = cp.Variable(H.shape[1])
    objective = cp.sum_squares(H @ x - image.ravel()) / 2 + WEIGHT * summed_norms(D, [x])
    best = cp.Problem(cp.Minimize(objective), [x >= 0, x <= 1]).solve(cp.CLARABEL)
    result = Restorer(LOPSIDED, WEIGHT, "tv", max_iter=3000, tol=1e-6)(torch.tensor(image))
    assert float(result.history["objective"][-1]) == pytest.approx(best, rel=1e-4)
    np.testing.assert_allclose(result.image, x.value.reshape(canvas.shape)[frame], atol=0.02)
