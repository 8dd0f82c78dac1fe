"""The restorer's contract, and the faults that users meet in other deconvolution tools."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from samples import LOPSIDED, captured, noise, photo, psnr, shake, tensor
from scipy import ndimage, sparse

import tvrestore
from tvrestore import Restorer
from tvrestore.psf.specs import disk, gaussian

PSF = gaussian(1.5)
BLURRED, SHARP = captured(0.1 + 0.8 * photo(), PSF)


@pytest.mark.parametrize("level", [0.0, 0.4, 1.0, 5000.0])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"psf": "disk:3"},
        {"psf": "disk:3", "noise": "poisson"},
        {"psf": LOPSIDED, "weight": 0.01, "noise": "impulse"},
    ],
)
def test_a_constant_image_stays_so(level, options):
    image = torch.full((40, 37), level)
    torch.testing.assert_close(Restorer(**options)(image).image, image, rtol=1e-3, atol=1e-6)


@given(st.integers(1, 6), st.integers(1, 6), st.sampled_from(["unknown", "periodic"]))
def test_an_impulse_does_not_shift(height, width, boundary):
    psf, point = abs(noise((height, width))) + 0.1, np.zeros((21, 24))
    point[9, 13] = 1
    restored = tvrestore.deblur(
        ndimage.convolve(point, psf / psf.sum()), psf, weight=1e-5, boundary=boundary
    )
    assert restored[9, 13] == restored.max() > 0.7


@given(
    st.lists(st.integers(1, 3), max_size=2),
    st.integers(1, 13),
    st.integers(1, 13),
    st.sampled_from(["auto", "gaussian:2"]),
)
def test_any_shape_is_kept_and_the_input_is_not_touched(leading, height, width, psf):
    image = tensor(noise((*leading, height, width))).sigmoid()
    copy, result = image.clone(), Restorer(psf)(image)
    assert result.image.shape == image.shape and result.image.isfinite().all()
    assert (
        result.weight.shape
        == result.iterations.shape
        == result.converged.shape
        == (leading[0] if len(leading) == 2 else 1,)
    )
    assert torch.equal(image, copy) and result.image.data_ptr() != image.data_ptr()


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [
        ("u1", 255),
        ("u2", 65535),
        (">u2", 4000),
        ("i2", 32767),
        ("i8", 1000),
        ("u4", 2**32 - 1),
        ("f2", 1),
        ("f2", 60000),
        ("f8", 1),
        ("f4", 4000),
        ("f4", 1e-9),
    ],
)
def test_every_dtype_gives_the_same_picture_in_its_own_units(dtype, scale):
    values = BLURRED * scale
    restored = tvrestore.deblur((values if "f" in dtype else values.round()).astype(dtype), PSF)
    assert restored.dtype == np.dtype(dtype)
    assert psnr(restored.astype(float) / scale, tvrestore.deblur(BLURRED, PSF)) > 43


def test_negative_data_is_not_clipped_but_noise_around_the_unit_range_is():
    assert psnr(tvrestore.deblur(BLURRED - 0.3, PSF) + 0.3, tvrestore.deblur(BLURRED, PSF)) > 45
    noisy = (SHARP > 0.5) + 0.05 * noise(SHARP.shape)
    restored = tvrestore.deblur(noisy, PSF)
    assert restored.min() == 0 and restored.max() == 1


def test_bounds_are_in_the_images_units():
    restored = tvrestore.deblur((BLURRED * 255).astype(np.uint8), PSF, bounds=(60, 180))
    assert (restored.min(), restored.max()) == (60, 180)


def test_an_unnormalised_psf_changes_nothing():
    assert psnr(tvrestore.deblur(BLURRED, 1234 * PSF), tvrestore.deblur(BLURRED, PSF)) > 100


def test_brightness_and_channel_ratios_are_kept():
    gains = np.array([1, 0.6, 0.2])
    restored = tvrestore.deblur(BLURRED[..., None] * gains, PSF, channel_axis=-1)
    np.testing.assert_allclose(restored.mean((0, 1)), BLURRED.mean() * gains, rtol=0.005)
    assert psnr(restored[..., 2] / 0.2, restored[..., 0]) > 45


@pytest.mark.parametrize(
    "options", [{}, {"method": "nondecreasing"}, {"boundary": "periodic"}, {"noise": "poisson"}]
)
def test_a_result_does_not_depend_on_its_batch_mates(options):
    images = tensor(np.stack([BLURRED, 900 * BLURRED.T, (2 * BLURRED).clip(0, 1), 0 * BLURRED]))[
        :, None
    ]
    kernels = tensor(np.stack([PSF, np.pad(disk(3), 3), PSF, PSF]))[:, None]
    together = Restorer(kernels, **options)(images)
    for row, psf in enumerate([PSF, disk(3), PSF, PSF]):
        alone = Restorer(psf, **options)(images[row])
        assert together.iterations[row] == alone.iterations
        torch.testing.assert_close(
            together.image[row], alone.image, rtol=0, atol=1e-4 * float(images[row].max())
        )


def test_one_psf_per_channel():
    kernels = np.stack([np.pad(disk(2), 2), disk(4)])
    blurred, sharp = map(np.stack, zip(*(captured(photo(), k) for k in kernels), strict=True))
    right, wrong = (Restorer(k[None])(tensor(blurred)).image for k in (kernels, kernels[::-1]))
    assert psnr(right, sharp) > psnr(blurred, sharp) + 4 > psnr(wrong, sharp)


def test_borders_do_not_ring():
    blurred, sharp = captured(photo(120, 120), shake())
    rim = np.ones(sharp.shape, bool)
    rim[8:-8, 8:-8] = False
    assert (
        psnr(tvrestore.deblur(blurred, shake())[rim], sharp[rim])
        > psnr(blurred[rim], sharp[rim]) + 3
    )


def test_clipped_highlights_do_not_ring():
    scene = 0.5 * photo(120, 120)
    scene[58:62, 58:62] = 25
    blurred, sharp = captured(scene, disk(4))
    as_bound, as_data = (
        tvrestore.deblur(blurred, disk(4), weight=2e-4, bounds=b) for b in ("auto", (0, 1))
    )
    assert psnr(as_bound, sharp.clip(0, 1)) > psnr(as_data, sharp.clip(0, 1)) + 3


def test_linear_light_suits_blur_that_happened_there():
    def encode(light):
        return np.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)

    blurred, sharp = map(encode, captured(0.02 + 0.9 * photo() ** 2.2, disk(3), 0.0005))
    scores = [
        psnr(tvrestore.deblur(blurred, disk(3), linear_light=flag), sharp) for flag in (True, False)
    ]
    assert scores[0] > scores[1] + 2


def test_history_is_the_same_whether_recorded_at_once_or_later():
    restorer, image = Restorer(PSF, tol=0, max_iter=12), tensor(BLURRED)
    eager, lazy = restorer(image, reference=tensor(SHARP)), restorer(image)
    image.zero_()
    assert eager.iterations == 12 and eager.history["psnr"].shape == (12, 1)
    assert float(eager.history["psnr"][-1]) == pytest.approx(psnr(eager.image, SHARP), abs=1e-3)
    assert set(lazy.history) == {"objective", "feasibility", "kkt", "step"}
    torch.testing.assert_close(lazy.history["objective"], eager.history["objective"])


@pytest.mark.parametrize("method", ["auto", "fixed"])
def test_a_users_operator_stands_in_for_the_psf(method):
    rows = ndimage.gaussian_filter1d(np.eye(48), 1.5, axis=0)
    matrix = sparse.kron(sparse.eye(48), sparse.csr_array(rows))
    sharp = photo(48, 48)
    blurred = sharp @ rows.T + 0.003 * noise(sharp.shape)
    results = [
        tvrestore.deblur(blurred, A, method=method)
        for A in (matrix, lambda x: x @ torch.tensor(rows).T)
    ]
    assert psnr(results[0], sharp) > psnr(blurred, sharp) + 3 and psnr(*results) > 80


@pytest.mark.parametrize(
    ("image", "message"),
    [
        (torch.zeros(0, 4), "empty"),
        (torch.zeros(4), r"must be \(H, W\)"),
        (torch.zeros(1, 1, 1, 4, 4), r"must be \(H, W\)"),
        (torch.zeros(4, 4, dtype=torch.complex64), "real"),
        (np.zeros((4, 4)), "tvrestore.deblur"),
    ],
)
def test_bad_images_get_a_clear_error(image, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Restorer("disk:1")(image)


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"psf": psf}
            for psf in (
                "gaussian:1e9",
                "gaussian:-1",
                "motion:5",
                "blob:3",
                np.zeros((3, 3)),
                np.ones(3),
                None,
            )
        ),
        *({"weight": weight} for weight in (-1, float("nan"), "big", None)),
        *(
            {name: "other"}
            for name in ("regularizer", "noise", "boundary", "method", "bounds", "compile", "tile")
        ),
        {"bounds": (1, 0)},
        {"max_iter": 0},
        {"tol": -1},
        {"psf_size": 10**6},
        {"spacing": (1, 0)},
    ],
    ids=str,
)
def test_bad_arguments_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        Restorer(**options)
