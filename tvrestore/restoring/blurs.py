"""Whatever a user passes as `psf`, as a checked kernel or a linear operator."""

import itertools
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tvrestore.camera.tone import STRAIGHT, ToneCurve
from tvrestore.estimation import BlurEstimate
from tvrestore.kernels import specs
from tvrestore.limits import check_psf_shape
from tvrestore.optim.linear import FunctionPair, as_linear_map


@dataclass(frozen=True)
class Provenance:
    """What an estimated kernel carries with it. See `BlurEstimate` for the fields."""

    caution: float
    curve: ToneCurve = STRAIGHT
    glare: bool = False

    @classmethod
    def of(cls, estimate: BlurEstimate) -> "Provenance":
        return cls(estimate.caution, estimate.curve, estimate.glare)


def is_operator(psf: Any) -> bool:
    if isinstance(psf, tuple | list):
        return len(psf) == 2 and all(map(callable, psf))
    if isinstance(psf, Tensor):
        return psf.layout != torch.strided
    return callable(psf) or hasattr(psf, "adjoint") or hasattr(psf, "tocoo")


def as_kernel(psf: Any) -> tuple[Tensor, tuple[Provenance, ...]]:
    """The kernel, not yet normalised, and its provenance for each image if it was an estimate."""
    provenance: tuple[Provenance, ...] = ()
    if isinstance(psf, str) and specs.looks_like_spec(psf) and not os.path.exists(psf):  # noqa: PTH110
        psf = specs.from_spec(psf)
    elif isinstance(psf, str | os.PathLike):
        from tvrestore.files.psfs import read_psf  # The codecs are slow to import.

        psf = read_psf(psf)
    if isinstance(psf, BlurEstimate):
        psf, provenance = psf.kernel, (Provenance.of(psf),)
    elif hasattr(psf, "caution"):
        cameras = psf.cameras or itertools.repeat((1.0, 0.0, False))
        provenance = tuple(
            Provenance(caution, ToneCurve(gamma, offset), glare)
            for caution, (gamma, offset, glare) in zip(psf.caution or (), cameras, strict=False)
        )
        psf = psf.kernel
    if not isinstance(psf, Tensor):
        array = np.asarray(psf)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"psf must be a spec, a path, an array or an operator; got {psf!r:.60}")
        psf = torch.from_numpy(np.array(array, dtype=np.float64, order="C"))
    if psf.is_complex():
        raise TypeError("psf must be real; got a complex tensor")
    if not 2 <= psf.ndim <= 5 or psf.numel() == 0:
        raise ValueError(
            "psf must be (h, w), (d, h, w), or either with (B or 1, C or 1) in front; "
            f"got shape {tuple(psf.shape)}"
        )
    check_psf_shape(psf.shape, rank_of(psf))
    if not psf.is_meta:
        _check_values(psf.detach().cpu().double().flatten(-rank_of(psf)))
    return psf, provenance


def _check_values(kernels: Tensor) -> None:
    if not kernels.isfinite().all():
        raise ValueError("psf holds NaN or infinite values")
    if not kernels.any(-1).all():
        raise ValueError("psf is all zero")
    if (kernels.sum(-1) <= 1e-6 * kernels.abs().sum(-1)).any():
        raise ValueError("psf must have a positive sum")


def rank_of(kernel: Tensor) -> int:
    """2 for a kernel that blurs planes, 3 for one that blurs volumes."""
    return 2 + kernel.ndim % 2


def normalised(kernel: Tensor, dtype: torch.dtype) -> Tensor:
    # Rounding first and summing in double makes a padded or saved copy give the very same values.
    wide = kernel.to(dtype) if kernel.device.type == "mps" else kernel.to(dtype).double()
    return (wide / wide.sum(tuple(range(-rank_of(kernel), 0)), keepdim=True)).to(dtype)


def for_batch(kernel: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The kernel as `(B or 1, C or 1, ...)`, for images of `shape`."""
    if kernel.ndim < 4:
        return kernel[None, None]
    for count, wanted, what in zip(kernel.shape, shape, ("image", "channel"), strict=False):
        if count not in (1, wanted):
            raise ValueError(
                f"psf has shape {tuple(kernel.shape)}, with kernels for {count} {what}s, "
                f"but there are {wanted}"
            )
    return kernel


def used_sides(kernels: Tensor, faintest: float = 0.0) -> list[tuple[int, ...]]:
    """For each image, the smallest centred frame that holds all above `faintest` of the peak.

    Solving on that frame keeps a result independent of the padding that batch-mates call for.
    """
    if kernels.device.type != "cpu" or kernels.requires_grad:
        return [tuple(kernels.shape[2:])] * len(kernels)
    sides = []
    peaks = kernels.abs().amax(tuple(range(2, kernels.ndim)), keepdim=True)
    counted = kernels.abs() > faintest * peaks
    for axis, size in enumerate(kernels.shape[2:], start=2):
        used = counted.movedim(axis, 1).flatten(2).any(2)
        reach = (used * (torch.arange(size) - size // 2).abs()).amax(1)
        sides.append((2 * reach + 1).clamp_max(size).tolist())
    return list(zip(*sides, strict=True))


def reframed(kernel: Tensor, sides: tuple[int, ...]) -> Tensor:
    """Crop or pad the last axes to `sides`, keeping the centre."""
    margins = []
    for side, size in zip(sides[::-1], kernel.shape[::-1], strict=False):
        before = side // 2 - size // 2
        margins += [before, side - size - before]
    return pad(kernel, margins) if any(margins) else kernel


def stacked(kernels: list[Tensor]) -> Tensor:
    """2-D kernels in one frame, `(B, 1, h, w)`."""
    sides = tuple(max(kernel.shape[axis] for kernel in kernels) for axis in (0, 1))
    return torch.stack([reframed(kernel, sides) for kernel in kernels])[:, None]


def as_operator(psf: Any, example: Tensor) -> Any:
    """A user's linear map of images like `example`. A sparse matrix acts on each flat plane."""
    if isinstance(psf, Tensor) or hasattr(psf, "tocoo"):
        if psf.shape[0] != psf.shape[-1]:
            raise ValueError(f"psf as a matrix must be square; got shape {tuple(psf.shape)}")
        flat = as_linear_map(psf, example.flatten(2).flatten(0, 1), True, "psf")
        return FunctionPair(
            lambda x: flat.forward(x.flatten(2).flatten(0, 1)).reshape(x.shape),
            lambda y: flat.adjoint(y.flatten(2).flatten(0, 1)).reshape(y.shape),
        )
    operator = as_linear_map(psf, example, True, "psf")
    with torch.no_grad():
        shape = operator.forward(example).shape
    if shape != example.shape:
        raise ValueError(
            f"psf as an operator must keep the shape {tuple(example.shape)}; it gave {tuple(shape)}"
        )
    return operator


@torch.no_grad()
def central_response(psf: Any, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """What an operator makes of a point in mid-frame: a PSF good enough to choose a weight."""
    point = like.new_zeros(shape)
    point[..., shape[-2] // 2, shape[-1] // 2] = 1
    response = as_operator(psf, point).forward(point).mean(1, keepdim=True)
    response = reframed(response, tuple(min(side, 63) for side in shape[2:]))
    total = response.sum((-2, -1), keepdim=True)
    return torch.where(
        total > 0, response / total, reframed(like.new_ones(1, 1), response.shape[2:])
    )
