"""The restorer in training code: transforms, tracing, learning, callbacks and weight maps."""

import copy
import json

import numpy as np
import pytest
import torch
from samples import BRIEF, captured, photo, psnr, tensor
from skimage.metrics import peak_signal_noise_ratio
from torch import func, nn
from torch.autograd import forward_ad

from tvrestore import Restorer, priors
from tvrestore.psf import specs

SEEN, SHARP = (tensor(one)[None, None] for one in captured(photo(44, 48), specs.gaussian(1.2)))
BATCH = torch.cat([SEEN, 0.8 * SEEN.flip(-1)])


def fixed(count=3, **options):
    return Restorer("gaussian:1.2", 1e-3, max_iter=count, tol=0, **options)


def by_width(width):
    line = torch.exp(-0.5 * (torch.arange(-4, 5) / width) ** 2)
    return fixed(6)(SEEN.double(), psf=torch.outer(line, line)).image


def test_every_kind_of_derivative_agrees_with_differences():
    width = torch.tensor(1.2, dtype=torch.float64)
    slope = (by_width(width + 1e-6) - by_width(width - 1e-6)) / 2e-6
    with forward_ad.dual_level():
        dual = by_width(forward_ad.make_dual(width, torch.ones_like(width)))
        torch.testing.assert_close(forward_ad.unpack_dual(dual).tangent, slope, atol=1e-4, rtol=0)
    torch.testing.assert_close(func.jacfwd(by_width)(width), slope, atol=1e-4, rtol=0)
    along = func.grad(lambda one: (by_width(one) * slope).sum())(width)
    assert along.item() == pytest.approx(slope.square().sum().item(), rel=1e-4)


def test_func_grad_takes_an_estimate_for_a_constant():
    seen = tensor(captured(photo(140, 140), specs.disk(3))[0])
    layer, tracked = Restorer(max_iter=3, tol=0).as_layer(), seen.clone().requires_grad_()
    (expected,) = torch.autograd.grad(layer(tracked).square().sum(), tracked)
    torch.testing.assert_close(
        func.grad(lambda x: layer(x).square().sum())(seen), expected, atol=1e-3, rtol=1e-3
    )
    with pytest.raises(ValueError, match="cannot be estimated under vmap"):
        func.vmap(layer)(seen[None])


def test_vmap_maps_images_weights_and_psfs():
    restorer, weights = fixed(), torch.tensor([1e-3, 1e-2])
    torch.testing.assert_close(func.vmap(restorer)(BATCH).image, restorer(BATCH).image)
    by_weight = func.vmap(lambda weight: restorer(SEEN[0], weight=weight).image)(weights)
    torch.testing.assert_close(
        by_weight, restorer(SEEN.expand(2, -1, -1, -1), weight=weights).image
    )
    kernels = torch.stack([restorer.psf, restorer.psf**2]).float()
    by_psf = func.vmap(lambda kernel: restorer(SEEN, psf=kernel).image)(kernels)
    torch.testing.assert_close(by_psf[1], restorer(SEEN, psf=kernels[1]).image)


def test_it_compiles_as_one_graph_that_follows_its_options():
    torch._dynamo.reset()
    restorer = copy.deepcopy(fixed(2, regularizer="tv").learn(weight=True))
    compiled = torch.compile(restorer.as_layer(), fullgraph=True, backend="aot_eager")
    for count in (2, 1):
        restorer.max_iter = count
        ours, eager = compiled(BATCH), restorer(BATCH).image
        torch.testing.assert_close(ours, eager)
        slopes = (
            torch.autograd.grad(one.square().sum(), list(restorer.parameters()))
            for one in (ours, eager)
        )
        torch.testing.assert_close(*slopes, atol=1e-4, rtol=1e-2)


def test_it_exports(tmp_path):
    restorer = fixed(2)
    torch.export.save(torch.export.export(restorer, (BATCH,)), tmp_path / "a.pt2")
    other = BATCH.flip(-2).contiguous()
    loaded = torch.export.load(tmp_path / "a.pt2").module()
    torch.testing.assert_close(loaded(other).image, restorer(other).image)


@pytest.mark.filterwarnings("ignore")  # The exporter warns of its own internals.
def test_a_periodic_restorer_runs_in_onnx():
    layer = fixed(1, boundary="periodic", bounds=(0, 1), regularizer="tv").as_layer().eval()
    program = torch.onnx.export(layer, (SEEN,), dynamo=True, verbose=False)
    torch.testing.assert_close(program(SEEN)[0], layer(SEEN), atol=1e-4, rtol=0)


def test_a_learned_weight_and_psf_stay_valid_under_wild_steps():
    restorer = fixed().learn(weight=True, psf=True)
    assert restorer.weight.item() == pytest.approx(1e-3) and len(list(restorer.parameters())) == 2
    optimiser = torch.optim.Adam(restorer.parameters(), lr=1.0)
    for _ in range(6):
        optimiser.zero_grad()
        nn.functional.mse_loss(restorer(SEEN).image, SHARP).backward()
        optimiser.step()
    assert restorer.weight > 0 and restorer.psf.min() >= 0
    assert restorer.psf.sum().item() == pytest.approx(1, rel=1e-5)
    again = fixed().learn(weight=True, psf=True)
    again.load_state_dict(restorer.state_dict())
    torch.testing.assert_close(again(SEEN).image, restorer(SEEN).image)
    with pytest.raises(ValueError, match="to learn the weight"):
        Restorer("disk:2").learn(weight=True)


def gradient_and_peak(count):
    """The most bytes of tensors that were alive at once."""
    weight = torch.tensor(1e-3, requires_grad=True)
    with torch.profiler.profile(profile_memory=True) as profile:
        fixed(count)(SEEN, weight=weight).image.square().sum().backward()
    events = (e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]")
    changes = [event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())]
    return weight.grad.item(), np.cumsum(changes).max()


@pytest.mark.filterwarnings("ignore:.*[Pp]rofiler")
def test_gradients_need_little_more_memory_for_ten_times_the_iterations(monkeypatch):
    (_, short), (slope, long) = gradient_and_peak(13), gradient_and_peak(130)
    monkeypatch.setattr("tvrestore.optim.solver.needs_checkpoints", lambda state: False)
    unrolled_slope, unrolled = gradient_and_peak(130)
    assert slope == pytest.approx(unrolled_slope, rel=1e-3)
    assert long < 2 * short < unrolled / 5


@pytest.mark.parametrize("options", [{}, {"fwhm": 2}], ids=str)
def test_a_callback_sees_each_iteration_and_can_stop(options):
    seen, images = [], (BATCH * 255).byte()

    def callback(count, so_far):
        seen.append((count, so_far.shape, psnr(so_far[0] / 255, SHARP[0])))
        return count == 7

    result = fixed(20, **options)(images, callback=callback)
    assert [row[:2] for row in seen] == [(n, BATCH.shape) for n in range(1, 8)]
    assert result.stop_reason == ["stopped"] * 2 and result.iterations.tolist() == [7, 7]
    assert seen[-1][2] == pytest.approx(psnr(result.image[0] / 255, SHARP[0]), abs=0.5)


@pytest.mark.parametrize("tile", [None, 48])
def test_a_weight_map_acts_as_each_of_its_weights_does_locally(tile):
    seen = tensor(captured(photo(60, 160), specs.gaussian(1), 0.02)[0])
    restorer = Restorer("gaussian:1", tol=3e-4, tile=tile)
    weights = torch.full_like(seen, 3e-3)
    weights[:, 76:] = 0.05
    image = restorer(seen, weight=weights).image
    light, heavy = (restorer(seen, weight=one).image for one in (3e-3, 0.05))
    assert psnr(image[:, :56], light[:, :56]) > 45 > 35 > psnr(light, heavy)
    assert psnr(image[:, 96:], heavy[:, 96:]) > 45


def test_a_weight_map_has_gradients_and_is_checked():
    weights = torch.full_like(SEEN, 1e-3, requires_grad=True)
    number = torch.tensor(1e-3, requires_grad=True)
    by_map, by_number = (
        torch.autograd.grad(fixed(60)(SEEN, weight=w).image.square().sum(), w)[0]
        for w in (weights, number)
    )
    assert by_map.sum().item() == pytest.approx(by_number.item(), rel=1e-2) and by_map.std() > 0
    with pytest.raises(ValueError, match="weight as a map must have shape"):
        fixed()(SEEN, weight=torch.ones(5, 5))
    with pytest.raises(ValueError, match="TV and Hessian only"):
        fixed(regularizer=priors.Denoiser(lambda x, sigma: x))(SEEN, weight=weights)


def test_the_command_logs_a_dark_picture_as_scikit_image_scores_it(cli):
    np.save("a.npy", 0.1 * SEEN[0, 0].numpy())
    np.save("truth.npy", 0.1 * SHARP[0, 0].numpy())
    report = json.loads(cli("deblur", "a.npy", *BRIEF, "--reference", "truth.npy", "--json").stdout)
    expected = peak_signal_noise_ratio(np.load("truth.npy"), np.load("a_deblurred.npy"))
    assert report["psnr"] == pytest.approx(expected, abs=0.01)
