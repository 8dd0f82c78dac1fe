"""Finding the weight and the blur, and the noise models, against the known truth."""

import numpy as np
import pytest
import simulation
import torch
from samples import captured, noise, photo, psnr, shake, tensor
from scipy import ndimage
from skimage import data
from skimage.restoration import richardson_lucy

import tvrestore
from tvrestore.psf.specs import disk, from_spec, gaussian

SCENE = photo(220, 220)


def as_jpeg(image):
    return simulation.as_jpeg((image * 255).round().astype(np.uint8), 80) / 255


@pytest.mark.parametrize(
    ("psf", "sigma", "spoil"),
    [
        (gaussian(2), 0.003, None),
        (disk(4), 0.04, None),
        (shake(), 0.01, None),
        (disk(3), 0.002, as_jpeg),
        (disk(3), 0.001, lambda y: y + 0.03 * ndimage.gaussian_filter(noise(y.shape, 1), 0.8)),
    ],
    ids=["clean", "noisy", "shake", "jpeg", "correlated"],
)
def test_the_automatic_weight_is_near_the_best(psf, sigma, spoil):
    blurred, sharp = captured(SCENE, psf, sigma)
    image = tensor(spoil(blurred) if spoil else blurred)
    result = tvrestore.Restorer(psf)(image)
    others = [
        tvrestore.Restorer(psf, float(result.weight) * f)(image).image for f in (0.25, 0.5, 2, 4)
    ]
    assert psnr(result.image, sharp) > max(psnr(other, sharp) for other in others) - (
        1.0 if spoil else 0.4
    )


@pytest.mark.parametrize("spec", ["gaussian:1.8", "disk:4", "motion:13,135"])
def test_named_shapes_are_recognised(spec):
    (estimate,) = tvrestore.estimate_psf(captured(SCENE, from_spec(spec))[0])
    assert estimate.kind == spec.split(":")[0] and not estimate.doubtful
    found, true = (
        np.array(text.split(":")[1].split(","), float) for text in (estimate.description, spec)
    )
    np.testing.assert_allclose(found, true, rtol=0.15)


def test_shake_is_found_and_the_picture_does_not_move():
    blurred, sharp = captured(SCENE, shake())
    result = tvrestore.Restorer()(tensor(blurred))
    assert result.estimates[0].kind == "shake" and result.psf.shape[:2] == (1, 1)
    kernel = result.psf[0, 0].numpy()
    assert (
        abs(np.subtract(ndimage.center_of_mass(kernel), np.array(kernel.shape) // 2)).max() <= 0.55
    )
    assert psnr(result.image, sharp) > psnr(blurred, sharp) + 4


def test_psf_size_caps_the_kernel():
    (estimate,) = tvrestore.estimate_psf(captured(photo(120, 120), shake())[0], psf_size=9)
    assert max(estimate.kernel.shape) <= 9


@pytest.mark.parametrize("name", ["camera", "grass", "brick", "coins"])
def test_a_sharp_picture_is_left_alone(name):
    image = torch.tensor(getattr(data, name)()[60:260, 100:300])
    result = tvrestore.Restorer()(image)
    assert "little or no blur" in result.estimates[0].description
    assert torch.equal(result.image, image)


def test_poisson_beats_richardson_lucy_at_its_best():
    psf = gaussian(1.5)
    clean, sharp = captured(SCENE, psf, 0)
    counts = np.random.default_rng(0).poisson(20 * clean).astype(float)
    inner = np.s_[8:-8, 8:-8]  # Richardson-Lucy's dark border is not held against it.
    lucy = max(
        psnr(richardson_lucy(counts, psf, n, clip=False)[inner] / 20, sharp[inner])
        for n in (1, 2, 3, 5, 10)
    )
    assert (
        psnr(tvrestore.deblur(counts, psf, noise="poisson")[inner] / 20, sharp[inner]) > lucy + 0.5
    )


def test_impulse_beats_the_gaussian_model_by_five_db():
    blurred, sharp = captured(SCENE, disk(3))
    dice = np.random.default_rng(0).random(blurred.shape)
    speckled = np.where(dice < 0.1, dice < 0.05, blurred)
    impulse, plain = (
        psnr(tvrestore.deblur(speckled, disk(3), noise=n), sharp) for n in ("impulse", "gaussian")
    )
    assert impulse > plain + 5


def test_the_second_order_prior_avoids_staircases():
    ramp = np.add.outer(np.linspace(0.1, 0.5, 80), np.linspace(0, 0.6, 80) ** 2)
    blurred, sharp = captured(ramp, disk(3), 0.02)
    auto, plain = (
        psnr(tvrestore.deblur(blurred, disk(3), weight=0.005, regularizer=r), sharp)
        for r in ("auto", "tv")
    )
    assert auto > plain + 0.5
