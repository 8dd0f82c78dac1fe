"""Kernels as tensors: checking, normalising, and changing their frames."""

from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from tvrestore.limits import check_psf_shape
from tvrestore.runtime.tracing import is_opaque, to_numpy

FAINT = 0.05  # of a kernel's peak: fainter values are its tails

Entry = TypeVar("Entry")


def check_values(kernels: Tensor, rank: int) -> None:
    check_psf_shape(kernels.shape, rank)
    if is_opaque(kernels):
        return
    kernels = kernels.detach().cpu().double().flatten(-rank)
    if not kernels.isfinite().all():
        raise ValueError("psf holds NaN or infinite values")
    if not kernels.any(-1).all():
        raise ValueError("psf is all zero")
    if (kernels.sum(-1) <= 1e-6 * kernels.abs().sum(-1)).any():
        raise ValueError("psf must have a positive sum")


def rank_of(kernel: Tensor) -> int:
    """2 for a kernel that blurs planes, 3 for one that blurs volumes."""
    return 2 + kernel.ndim % 2


def normalised(kernel: Tensor, dtype: torch.dtype, rank: int) -> Tensor:
    # Rounding first and summing in double makes a padded or saved copy give the very same values.
    # That is done on the host, since not every device has doubles.
    wide = kernel.to(dtype) if is_opaque(kernel) else kernel.to("cpu").to(dtype).double()
    return (wide / wide.sum(tuple(range(-rank, 0)), keepdim=True)).to(dtype)


def for_batch(kernel: Tensor, shape: Sequence[int]) -> Tensor:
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
    if is_opaque(kernels):
        return [tuple(kernels.shape[2:])] * len(kernels)
    kernels, sides = kernels.detach().cpu(), []
    peaks = kernels.abs().amax(tuple(range(2, kernels.ndim)), keepdim=True)
    counted = kernels.abs() > faintest * peaks
    for axis, size in enumerate(kernels.shape[2:], start=2):
        used = counted.movedim(axis, 1).flatten(2).any(2)
        reach = (used * (torch.arange(size, device="cpu") - size // 2).abs()).amax(1)
        sides.append(to_numpy((2 * reach + 1).clamp_max(size)).tolist())
    return list(zip(*sides, strict=True))


def reframed(kernel: Tensor, sides: tuple[int, ...]) -> Tensor:
    """Crop or pad the last axes to `sides`, keeping the centre."""
    margins = []
    for side, size in zip(sides[::-1], kernel.shape[::-1], strict=False):
        before = side // 2 - size // 2
        margins += [before, side - size - before]
    return pad(kernel, margins) if any(margins) else kernel


def trimmed(kernel: Tensor, sides: tuple[int, ...]) -> Tensor:
    """Without the zeros outside `sides`, unless they are to be given gradients."""
    return kernel if kernel.requires_grad else reframed(kernel, sides)


def mirrored(images: Tensor, sides: Sequence[int]) -> Tensor:
    """A periodic canvas that starts with the images, and mirrors them as far as a kernel sees."""
    for axis, side in enumerate(sides, start=2):
        size, before = images.shape[axis], (side - 1) // 2
        places = torch.arange(-before, size + side // 2, device=images.device).roll(-before) % (
            2 * size
        )
        images = images.index_select(axis, torch.minimum(places, 2 * size - 1 - places))
    return images


def stacked(kernels: list[Tensor]) -> Tensor:
    """Kernels, or fields of one grid, in one frame: `(B, 1, ...)`."""
    sides = tuple(map(max, zip(*(kernel.shape for kernel in kernels), strict=True)))
    return torch.stack([reframed(kernel, sides) for kernel in kernels])[:, None]


def one_if_alike(field: Tensor) -> Tensor:
    """A field `(..., rows, columns, h, w)` with a single node, if all of its nodes are equal."""
    first = field[..., :1, :1, :, :]
    return (
        first if not (is_opaque(field) or field.requires_grad or (field != first).any()) else field
    )


def for_each(entries: Sequence[Entry], count: int) -> tuple[Entry, ...]:
    """One entry for each of `count` images, from one for each or one for all. None gives none."""
    return tuple(entries[row % len(entries)] for row in range(count if entries else 0))
