"""The restorer as a torch module: its options, arguments for one call, PSNR, and easy slips."""

import pickle

import pytest
import torch
from scipy import ndimage
from skimage import data, metrics
from torch.utils._python_dispatch import TorchDispatchMode

import tvrestore
from tvrestore import Restorer

SHARP = torch.tensor(data.camera()[60:140, 160:240] / 255).float()
SEEN = torch.tensor(ndimage.gaussian_filter(SHARP.numpy(), 1.5))


def test_options_read_back_and_can_be_set():
    restorer = Restorer("gaussian:1.5", tol=0)
    assert (restorer.max_iter, restorer.noise) == (500, "auto")
    restorer.max_iter = 3
    assert pickle.loads(pickle.dumps(restorer))(SEEN).iterations == 3
    assert repr(restorer) == "Restorer(psf='gaussian:1.5', weight='auto', max_iter=3, tol=0)"
    for name, value in (("max_iter", 0), ("noise", "pink"), ("region", (0, 0, 40, 40))):
        with pytest.raises(ValueError, match=name):
            setattr(restorer, name, value)
    assert restorer.max_iter == 3 and len(repr(restorer(SEEN))) < 120


def test_a_psf_and_a_weight_serve_one_call():
    restorer = Restorer("disk:4", 0.1)
    once = restorer(SEEN, psf="gaussian:1.5", weight=1e-4).image
    assert torch.equal(once, Restorer("gaussian:1.5", 1e-4)(SEEN).image)
    assert torch.equal(restorer(SEEN).image, Restorer("disk:4", 0.1)(SEEN).image)
    with pytest.raises(ValueError, match="weight"):
        restorer(SEEN, weight=-1)


@pytest.mark.parametrize(
    ("scaled", "data_range"),
    [
        (lambda x: 0.1 * x, None),
        (lambda x: 1.8 * x - 0.9, None),
        (lambda x: (255 * x).to(torch.uint8), None),
        (lambda x: 900 * x, 4095),
    ],
    ids=["dark", "signed", "bytes", "given"],
)
def test_psnr_is_scikit_images(scaled, data_range):
    truth = scaled(SHARP)
    result = Restorer("gaussian:1.5")(scaled(SEEN), truth, data_range=data_range)
    right = metrics.peak_signal_noise_ratio(
        truth.numpy(), result.image.numpy(), data_range=data_range
    )
    assert float(result.psnr) == pytest.approx(right, abs=0.05)


def test_without_a_reference_there_is_no_psnr():
    assert Restorer("disk:2")(SEEN).psnr is None
    with pytest.raises(ValueError, match="data_range"):
        Restorer("disk:2")(SEEN, data_range=1)


def test_axes_in_the_wrong_order_are_remarked_on():
    with pytest.warns(tvrestore.RestorationWarning, match="channels come last"):
        Restorer("disk:1", max_iter=1)(SEEN[..., None].expand(-1, -1, 3))
    with pytest.warns(tvrestore.RestorationWarning, match="one kernel per image"):
        Restorer(torch.ones(2, 3, 3), max_iter=1)(SEEN.expand(2, 3, -1, -1))


class TenBitProducts(TorchDispatchMode):
    """Rounds the factors of single-precision matrix products, as TF32 does."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        def rounded(factor):
            if factor.dtype == torch.complex64:
                return torch.complex(rounded(factor.real), rounded(factor.resolve_conj().imag))
            if factor.dtype != torch.float32:
                return factor
            mantissa, exponent = factor.frexp()
            return torch.ldexp((mantissa * 2**11).round() / 2**11, exponent)

        is_product = operation.overloadpacket.__name__ in ("mm", "bmm")
        return operation(*(map(rounded, args) if is_product else args), **(kwargs or {}))


def test_allowing_tf32_does_not_change_the_result(request):
    restorer = Restorer("gaussian:3", 2e-5, max_iter=10)
    seen = torch.tensor(ndimage.gaussian_filter(SHARP.numpy(), 3))
    exact = restorer(seen).image
    products, usual = torch.backends.cuda.matmul, torch.backends.cuda.matmul.fp32_precision
    request.addfinalizer(lambda: setattr(products, "fp32_precision", usual))
    products.fp32_precision = "tf32"
    with TenBitProducts():
        assert (restorer(seen).image - exact).abs().mean() < 1e-3
