"""The second stage, and the patch filter under it."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage
from skimage import data

import tvrestore
from tvrestore.model import patches
from tvrestore.psf.specs import disk, gaussian

GROUPINGS = [patches.Grouping(2), patches.Grouping(4), patches.Grouping(4, 16, 5)]
BRICK = data.brick()[:128, :128] / 255


def random(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


def observed(sharp, kernel, sigma):
    return ndimage.convolve(sharp, kernel) + sigma * random(*sharp.shape).numpy()


def psnr(image, truth):
    return -10 * np.log10(np.mean((image - truth) ** 2))


def test_groups_hold_the_nearest_patches_by_brute_force():
    planes = random(2, 20, 24)
    groups = patches.groups_of(planes, patches.Grouping(4, 4, 3))
    views = planes.unfold(1, 8, 1).unfold(2, 8, 1)
    leaders = list(itertools.product(range(2), range(0, 13, 4), range(0, 17, 4)))
    assert len(groups) == len(leaders)
    for group, (n, y, x) in zip(groups.tolist(), leaders, strict=True):
        near = itertools.product(
            range(max(y - 3, 0), min(y + 4, 13)), range(max(x - 3, 0), min(x + 4, 17))
        )
        best = sorted(near, key=lambda at: (views[n, *at] - views[n, y, x]).norm())[:4]
        assert group == [(n * 20 + row) * 24 + column for row, column in best]


@given(st.sampled_from(GROUPINGS), st.integers(4, 9), st.integers(4, 9), st.booleans())
def test_without_noise_the_filter_changes_nothing(grouping, rows, columns, has_pilot):
    planes = random(2, 4 * rows, 4 * columns)
    groups, silent = patches.groups_of(planes, grouping), torch.zeros_like(planes)
    result = patches.denoised(
        planes, planes if has_pilot else None, groups, silent.new_ones(2, 64), silent
    )
    torch.testing.assert_close(result, planes)


def test_the_variances_of_coloured_noise_match_a_simulation():
    point = np.zeros((32, 32))
    point[0, 0] = 1
    symbol = fft.rfft2(ndimage.gaussian_filter(point, (0.6, 1.2), mode="wrap"))
    noise = fft.irfft2(symbol * fft.rfft2(random(4000, 32, 32).numpy()))
    measured = fft.dctn(noise[:, :8, :8], axes=(1, 2), norm="ortho").var(0).ravel()
    predicted = patches.variances(torch.tensor(fft.irfft2(abs(symbol) ** 2))[None])[0]
    np.testing.assert_allclose(predicted, measured, rtol=0.1)


@pytest.mark.parametrize("boundary", ["unknown", "periodic"])
def test_it_beats_total_variation_on_a_repeating_texture(boundary):
    mode = "wrap" if boundary == "periodic" else "reflect"
    seen = ndimage.convolve(BRICK, disk(2), mode=mode) + 0.02 * random(128, 128).numpy()
    plain, textured = (
        tvrestore.deblur(seen, disk(2), boundary=boundary, texture=texture)
        for texture in ("auto", True)
    )
    assert np.array_equal(plain, tvrestore.deblur(seen, disk(2), boundary=boundary, texture=False))
    assert psnr(textured, BRICK) > psnr(plain, BRICK) + 0.7


def test_auto_is_for_a_photograph_whose_blur_was_estimated():
    estimate = tvrestore.BlurEstimate(torch.tensor(disk(2)), "disk", "disk:2")
    seen = observed(BRICK, disk(2), 0.01)
    counts = torch.tensor(seen * 4000).to(torch.int16)
    for image, method in ((torch.tensor(seen), "sliding"), (counts, None)):
        assert tvrestore.Restorer(estimate)(image).plan[0]["texture"] == method


def test_tiles_and_batches_agree_with_the_whole_and_the_log_ends_on_the_result():
    sharp = data.grass()[:200, :200] / 255
    seen, truth = torch.tensor(observed(sharp, gaussian(1), 0.01)).float(), torch.tensor(sharp)
    whole = tvrestore.Restorer("gaussian:1", 3e-4, texture=True)(seen, reference=truth)
    assert float(whole.history["psnr"][-1]) == pytest.approx(psnr(whole.image.numpy(), sharp), 1e-4)
    tiled = tvrestore.Restorer("gaussian:1", 3e-4, texture=True, tile=101)(seen).image
    assert (tiled - whole.image).square().mean().sqrt() < 0.002
    batch = torch.stack([seen, seen.T / 2])[:, None]
    first = tvrestore.Restorer("gaussian:1", 3e-4, texture=True)(batch).image[0, 0]
    assert (first - whole.image).abs().mean() < 1e-4


@pytest.mark.parametrize("shape", [(1, 1), (3, 50), (3, 17, 19)])
def test_it_takes_any_size_and_passes_gradients(shape):
    image = (0.5 + 0.1 * random(*shape)).requires_grad_()
    restored = tvrestore.Restorer("disk:1", 1e-3, max_iter=3, tol=0, texture=True)(image).image
    restored.sum().backward()
    assert restored.isfinite().all() and image.grad.isfinite().all() and image.grad.any()


def test_it_never_reads_from_the_device():
    restorer = tvrestore.Restorer("disk:2", 1e-3, max_iter=2, tol=0, texture=True)
    assert restorer(torch.empty(2, 3, 30, 34, device="meta")).image.is_meta


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="texture needs Gaussian noise"):
        tvrestore.Restorer(noise="poisson", texture=True)
    with pytest.raises(ValueError, match="texture is for planes"):
        tvrestore.deblur(np.ones((8, 8, 8)), np.ones((3, 3, 3)), texture=True)
