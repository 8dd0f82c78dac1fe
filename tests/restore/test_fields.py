"""Blur that changes across the frame: the operator, known fields, and estimated ones."""

import functools
import json
from pathlib import Path

import dask.array
import numpy as np
import pytest
import torch
from evaluate import shifted_psnr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from samples import Operations, noise, photo, psnr, tensor
from scipy import ndimage
from simulation import rolled
from skimage import data

import tvrestore
from tvrestore.blind import poses
from tvrestore.files.psfs import read_psf
from tvrestore.model.canvas import Canvas
from tvrestore.model.forward import ForwardModel
from tvrestore.operators import VaryingBlur, fourier
from tvrestore.operators.fields import FieldFilter
from tvrestore.psf.specs import disk, motion


def by_scipy(image, field, mode="wrap"):
    """Every node's convolution of the whole image, under a tent that peaks at that node."""
    tents = [
        [np.interp(np.linspace(0, count - 1, size), range(count), one) for one in np.eye(count)]
        for size, count in zip(image.shape, field.shape, strict=False)
    ]
    return sum(
        np.outer(tents[0][i], tents[1][j]) * ndimage.convolve(image, field[i, j], mode=mode)
        for i, j in np.ndindex(field.shape[:2])
    )


def streaks(rows=3, columns=4):
    def framed(kernel):
        return np.pad(kernel, 5 - len(kernel) // 2)

    return np.array(
        [[framed(motion(4 + i + j, 40 * i + 25 * j)) for j in range(columns)] for i in range(rows)]
    )


@functools.cache
def streaked():
    sharp = photo(120, 150)
    return by_scipy(sharp, streaks(), "reflect") + 0.003 * noise(sharp.shape), sharp


def pairs(low, high):
    return st.tuples(st.integers(low, high), st.integers(low, high))


@given(pairs(1, 5), pairs(1, 8), pairs(4, 40) | st.just((300, 9)))
def test_the_operator_matches_scipy_and_its_adjoint(nodes, sides, shape):
    field, x, y = noise((*nodes, *sides)), noise(shape, 1), torch.tensor(noise(shape, 2))
    blur = VaryingBlur(torch.tensor(field), shape)
    blurred = blur(torch.tensor(x))
    np.testing.assert_allclose(blurred, by_scipy(x, field), atol=1e-9)
    assert float((blurred * y).sum()) == pytest.approx(float((blur.adjoint(y).numpy() * x).sum()))


@pytest.mark.parametrize("nodes", [2, 3])
def test_a_window_may_wrap_round_a_periodic_frame(nodes):
    field, image = noise((nodes, nodes, 5, 4)), noise((20, 24), 1)
    wrapped = FieldFilter(torch.tensor(field), (20, 24), (slice(13, 33), slice(-5, 19)), (20, 24))
    blurred = wrapped.forward(torch.tensor(np.roll(image, (-13, 5), (0, 1))))
    np.testing.assert_allclose(
        blurred, np.roll(by_scipy(image, field), (-13, 5), (0, 1)), atol=1e-9
    )


def test_a_field_of_equal_kernels_starts_as_well_as_that_kernel():
    sharp, kernel = photo(120, 150), motion(13, 30)
    seen = tensor(ndimage.convolve(sharp, kernel, mode="reflect") + 0.003 * noise(sharp.shape))
    one, field = (
        tvrestore.Restorer(psf, 1e-4, max_iter=1, tol=0)(seen).image
        for psf in (kernel, np.tile(kernel, (1, 1, 2, 2, 1, 1)))
    )
    assert psnr(field, sharp) > psnr(one, sharp) - 0.1 > psnr(seen, sharp) + 4


def test_the_operator_is_batched_and_differentiable():
    field = torch.tensor(noise((2, 1, 2, 2, 3, 2)), requires_grad=True)
    x = torch.tensor(noise((2, 2, 6, 5), 1), requires_grad=True)
    expected = by_scipy(x[1, 0].detach().numpy(), field[1, 0].detach().numpy())
    np.testing.assert_allclose(VaryingBlur(field, (6, 5))(x)[1, 0].detach(), expected, atol=1e-9)
    for action in (VaryingBlur.forward, VaryingBlur.adjoint):
        assert torch.autograd.gradcheck(
            lambda k, v, action=action: action(VaryingBlur(k, (6, 5)), v),
            (field, x),
            fast_mode=True,
        )


@pytest.mark.parametrize("seed", range(4))
def test_the_metric_bounds_a_field_of_unrelated_kernels(seed):
    field = torch.tensor(noise((1, 1, 4, 5, 7, 7), seed)).pow(6)
    field, canvas = field / field.sum((-2, -1), keepdim=True), Canvas.around((48, 60), (7, 7))
    model = ForwardModel.of_field(field, (48, 60), (slice(0, 48), slice(0, 60)), canvas)

    def whitened(x):
        return fourier.from_spectrum(fourier.to_spectrum(x, 2) / model.gain.sqrt(), canvas.shape)

    x, operator = torch.tensor(noise((1, 1, *canvas.shape))), model.block.operator
    for _ in range(40):
        x = whitened(operator.adjoint(operator.forward(whitened(x / x.norm()))))
    assert 0.4 < x.norm() <= 1


def test_a_known_field_is_undone_alike_whole_in_tiles_and_lazily():
    seen, sharp = streaked()
    field = streaks()[None, None]
    whole, tiled = (tvrestore.deblur(seen.astype("f4"), field, tile=tile) for tile in (None, 60))
    one = tvrestore.deblur(seen.astype("f4"), field[0, 0, 1, 1])
    assert psnr(whole, sharp) > max(psnr(seen, sharp), psnr(one, sharp)) + 7
    assert psnr(whole, tiled) > 48
    lazy = tvrestore.deblur(dask.array.from_array(seen.astype("f4")), field, tile=60)
    assert lazy.numblocks == (1, 3) and psnr(lazy.compute(), tiled) > 90


def test_a_field_reaches_the_optimum_that_a_plain_operator_does():
    blur = VaryingBlur(tensor(streaks(2, 2)), (32, 36))
    seen = blur(tensor(photo(32, 36)))
    options = {"weight": 3e-3, "boundary": "periodic", "tol": 0, "regularizer": "tv"}
    as_field = tvrestore.Restorer(blur, max_iter=150, **options)(seen).image
    as_pair = tvrestore.Restorer((blur.forward, blur.adjoint), max_iter=400, **options)(seen).image
    assert psnr(as_field, as_pair) > 50


def test_each_image_may_have_its_own_field_and_gradients_reach_it():
    seen = tensor(streaked()[0][:40, :40]).expand(2, 1, -1, -1)
    both = torch.nn.Parameter(tensor([streaks(2, 2), streaks(2, 2)[::-1]])[:, None])
    options = {"weight": 1e-3, "max_iter": 4, "tol": 0}
    result = tvrestore.Restorer(VaryingBlur(both, (40, 40)), **options)(seen)
    alone = tvrestore.Restorer(both[1:].detach(), **options)(seen[1])
    assert psnr(result.image[1], alone.image) > 60 and result.psf.shape == both.shape
    result.image.square().sum().backward()
    assert (both.grad.flatten(-2).abs().amax(-1) > 0).all()


def test_a_field_runs_on_another_device():
    restorer = tvrestore.Restorer(streaks()[None, None], tol=0, max_iter=2)
    with Operations() as seen:
        restorer(torch.empty(2, 3, 40, 44, device="meta"))
    assert not seen.mixed


def test_a_field_for_another_frame_and_a_varying_given_psf_are_refused(cli):
    with pytest.raises(ValueError, match=r"psf is for shape \(8, 8\)"):
        tvrestore.Restorer(VaryingBlur(tensor(streaks()), (8, 8)))(torch.zeros(9, 8))
    with pytest.raises(ValueError, match="varying"):
        tvrestore.Restorer("disk:2", varying=True)
    for flags in (["--varying"], ["--varying", "true"], ["--varying=true"]):
        assert "--varying is for" in cli("deblur", "a", "--psf", "disk:2", *flags, status=2).stderr


def test_a_roll_leaves_the_trails_that_turning_the_picture_does():
    turned = np.zeros((9, 3, 3))
    turned[[0, 8], [0, 2], 1] = 0.5  # Four steps each way, and a pixel up or down with them.
    kernel = poses.local_kernels(turned, np.array([0.5]), np.array([0.75]))[0, 0]
    offsets = np.argwhere(kernel > 0.4) - np.array(kernel.shape) // 2
    assert offsets.tolist() == [[-4, 2], [4, -2]]


def test_a_rolling_camera_is_found_saved_drawn_and_read_again(cli):
    sharp = data.astronaut()[::2, ::2, 1] / 255
    seen, sharp = rolled(sharp, 4, 4), sharp[12:-12, 12:-12]
    Image.fromarray(np.uint8(255 * seen + 0.5)).save("a.png")
    done = cli("deblur", "a.png", "--save-psf", "psf.tif", "--json", "--psf-size", 31)
    record, restored = json.loads(done.stdout), np.array(Image.open("a_deblurred.png"))
    assert record["varying"] and "roll" in record["psf"]
    assert shifted_psnr(restored / 255, sharp) > shifted_psnr(seen, sharp) + 1.5
    assert read_psf("psf.tif").kernel.ndim == 6 and b'"version":2' in Path("psf.tif").read_bytes()
    cli("deblur", "a.png", "--psf", "psf.tif", "-o", "b.png")
    assert np.array_equal(Image.open("b.png"), restored)
    cli("deblur", "a.png", "--psf", "psf.tif", "-o", "c.png", "--plot", "p.png", "--max-iter", 1)
    with Image.open("p.png") as sheet:
        assert sheet.width > 1000


@pytest.mark.parametrize("suffix", [".npy", ".mat", ".txt", ".png"])
def test_a_field_blurs_a_file_and_is_saved_in_any_format(cli, suffix):
    sharp = photo(40, 50)
    np.save("sharp.npy", sharp)
    np.save("field.npy", streaks()[None, None])
    cli("blur", "sharp.npy", "-o", "a.npy", "--psf", "field.npy", "--sigma", 0)
    np.testing.assert_allclose(np.load("a.npy"), by_scipy(sharp, streaks(), "reflect"), atol=1e-9)
    cli("deblur", "a.npy", "--psf", "field.npy", "--max-iter", 1, "--save-psf", f"saved{suffix}")
    saved = read_psf(f"saved{suffix}").kernel[0, 0]
    np.testing.assert_allclose(saved / saved.sum((2, 3), keepdims=True), streaks(), atol=1e-4)


def tilted(radii):
    """Gravel whose columns are defocused by these radii, in linear light."""
    sharp = data.gravel()[:192, :320] / 255
    field = np.array([[np.pad(k := disk(max(r, 0.1)), 7 - len(k) // 2) for r in radii]])
    return np.float32(by_scipy(sharp**2.2, field, "reflect") ** (1 / 2.2)), sharp


def test_defocus_that_deepens_is_undone_and_the_part_in_focus_stays():
    seen, sharp = tilted([0, 0, 0, 3, 3.5, 4, 4.5, 5, 5.5, 6])
    result = tvrestore.Restorer("defocus")(tensor(seen))
    assert "depth" in result.estimates[0].description
    assert np.array_equal(result.image[:, :32], seen[:, :32])
    assert psnr(result.image[:, 128:], sharp[:, 128:]) > psnr(seen[:, 128:], sharp[:, 128:]) + 1


def test_a_sharp_subject_keeps_its_soft_ground_unless_asked():
    seen = tilted([5, 5, 4, 0, 0, 0, 0, 4, 5, 5])[0]
    found = [tvrestore.estimate_psf(seen, psf="defocus", varying=v)[0] for v in ("auto", True)]
    assert found[0].field is None and found[1].field is not None
