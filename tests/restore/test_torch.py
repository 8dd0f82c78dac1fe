"""The restorer inside PyTorch programs, and what can be proved about GPUs without one."""

import copy
import functools
import pickle

import pytest
import torch
from PIL import Image
from samples import LOPSIDED, Operations, captured, noise, photo, tensor
from torch._dynamo.testing import CompileCounter
from torchvision import tv_tensors
from torchvision.transforms import v2

from tvrestore import Restorer, optim
from tvrestore.optim import compilation
from tvrestore.restore import applying
from tvrestore.restore.options import CHOICES
from tvrestore.transforms import Deblur

IMAGE = tensor(captured(photo(40, 44, colour=True), LOPSIDED)[0])
VARIANTS = [
    *({"method": method} for method in CHOICES["method"][1:]),
    {"boundary": "periodic", "regularizer": "tv"},
    {"noise": "poisson"},
    {"noise": "impulse"},
]


def operations_of(images, **options):
    with Operations() as seen:
        Restorer(LOPSIDED, **options)(images)
    return seen


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_runs_on_another_device_with_no_host_read_or_stray_tensor(options):
    # A meta tensor has no values, so reading one raises.
    seen = operations_of(
        torch.empty(2, 3, 20, 24, device="meta"), tol=0, max_iter=2, weight=0.01, **options
    )
    assert not seen.mixed


def test_the_automatic_weight_stays_on_the_device():
    assert not operations_of(torch.empty(2, 1, 40, 40, device="meta"), tol=0, max_iter=1).mixed


def test_no_loop_over_images_and_no_growth_with_iterations():
    def run(count, iterations):
        return operations_of(IMAGE.expand(count, -1, -1, -1), tol=0, max_iter=iterations)

    base = run(2, 4)
    assert len(run(3, 4).names) == len(base.names)
    assert run(2, 20).most_alive == base.most_alive


def test_one_graph_serves_every_size_and_weight(monkeypatch):
    options = {"method": "nondecreasing"}
    counter, fresh = CompileCounter(), compilation.CompiledStride()
    torch._dynamo.reset()
    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=counter))
    monkeypatch.setattr("tvrestore.optim.solver.compiled_stride", fresh)
    monkeypatch.setattr("tvrestore.optim.solver.UNROLLED", 2)  # which is quicker to trace
    for side, weight in ((30, 0.01), (39, 0.002), (20, 0.03)):
        image = IMAGE[:, :side, :side] / 2
        compiled, eager = (
            Restorer(LOPSIDED, weight, max_iter=10, compile=c, background=None, **options)(image)
            for c in (True, False)
        )
        torch.testing.assert_close(compiled.image, eager.image)
    assert counter.frame_count == 1


PERIODIC = {"psf": "disk:2", "weight": 0.01, "regularizer": "tv", "boundary": "periodic"}


def test_without_a_compiler_it_warns_and_runs_eager(monkeypatch):
    def broken(*arguments):
        raise RuntimeError("no working C++ compiler")

    monkeypatch.setattr(torch, "compile", lambda *_, **__: broken)
    monkeypatch.setattr(optim.solver.compiled_stride, "_by_kind", {})
    monkeypatch.setattr(
        "tvrestore.model.in_place.applies", lambda *_: False
    )  # It rounds otherwise.
    with pytest.warns(UserWarning, match="runs eager: no working C") as said:
        a, b = (Restorer(**PERIODIC, compile=c)(IMAGE) for c in (True, False))
    assert torch.equal(a.image, b.image) and len(said) == 1


def test_finished_images_leave_the_batch(monkeypatch):
    sizes, stride = [], optim.solver.stride
    monkeypatch.setattr(
        optim.solver,
        "stride",
        lambda p, r, s, *rest: sizes.append(len(s.x)) or stride(p, r, s, *rest),
    )
    restorer = Restorer(LOPSIDED, 0.01, method="fixed", tol=1e-4)
    restorer(torch.stack([IMAGE, torch.full_like(IMAGE, 0.5)]))
    assert (sizes[0], sizes[-1]) == (2, 1)


def test_a_batch_is_halved_when_memory_runs_out(monkeypatch):
    batch, restorer = torch.stack([IMAGE * s for s in (1, 0.8, 0.6, 0.4, 0.2)]), Restorer(LOPSIDED)
    expected, solve, room = restorer(batch).image, applying.solve, [2]

    def cramped(piece, *rest):
        if len(piece.pixels) > room[0]:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return solve(piece, *rest)

    monkeypatch.setattr(applying, "solve", cramped)
    torch.testing.assert_close(restorer(batch).image, expected, atol=1e-4, rtol=0)
    room[0] = 0
    with pytest.raises(MemoryError, match="even for the smallest tile"):
        restorer(batch)


@pytest.mark.parametrize("options", [{}, *VARIANTS[3:-1]], ids=str)
def test_gradients_reach_image_psf_and_weight(options):
    values = (0.5 + 0.1 * noise((5, 6)), LOPSIDED + 0.01, 0.012)
    inputs = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in values]

    def restored(image, psf, weight):
        return Restorer(psf, weight, tol=0, max_iter=4, **options)(image).image

    assert torch.autograd.gradcheck(restored, inputs, eps=1e-8, fast_mode=True)


@pytest.mark.parametrize("options", VARIANTS, ids=str)
@pytest.mark.parametrize("level", [0.0, 0.5])
def test_gradients_are_finite_on_flat_regions(options, level):
    restorer = Restorer(
        torch.nn.Parameter(tensor(LOPSIDED)),
        torch.nn.Parameter(torch.tensor(0.01)),
        tol=0,
        max_iter=5,
        **options,
    )
    image = torch.full((12, 12), level, requires_grad=True)
    restorer(image).image.square().sum().backward()
    assert [bool(t.grad.isfinite().all()) for t in (image, *restorer.parameters())] == [True] * 3


def test_inference_mode_autocast_and_pickling_change_nothing():
    restorer = Restorer("disk:2")
    expected = restorer(IMAGE)
    with torch.inference_mode():
        assert torch.equal(restorer(IMAGE).image, expected.image)
    with torch.autocast("cpu"):
        assert torch.equal(restorer(IMAGE).image, expected.image)
    for twin in (pickle.loads(pickle.dumps(restorer)), copy.deepcopy(restorer)):
        assert torch.equal(twin(IMAGE).image, expected.image)
    assert torch.equal(pickle.loads(pickle.dumps(expected)).history["kkt"], expected.history["kkt"])


class Transformed(torch.utils.data.Dataset):
    transform = v2.Compose([v2.ToImage(), Deblur("disk:2")])

    def __len__(self):
        return 2

    def __getitem__(self, index):
        return self.transform(IMAGE)


@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_the_transform_works_in_loader_workers():
    for batch in torch.utils.data.DataLoader(Transformed(), num_workers=2):
        torch.testing.assert_close(batch[0], Restorer("disk:2")(IMAGE).image)


def test_the_transform_restores_pictures_and_passes_labels_through():
    pixels, mask = (IMAGE * 255).byte(), tv_tensors.Mask(IMAGE[0] > 0.5)
    picture, image, same, label = Deblur("disk:2")(
        v2.functional.to_pil_image(pixels), tv_tensors.Image(pixels), mask, 7
    )
    assert isinstance(picture, Image.Image) and isinstance(image, tv_tensors.Image)
    assert same is mask and label == 7
    assert torch.equal(v2.functional.pil_to_tensor(picture), image) and not torch.equal(
        image, pixels
    )
