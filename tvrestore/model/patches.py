"""Denoising by groups of similar patches, after Dabov, Foi, Katkovnik and Egiazarian (2007, 2008).

Each group is stacked and taken to a 3-D cosine basis, in which repeated detail gathers into a few
coefficients and noise does not. Those are shrunk, and the patches are averaged back into place.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

SIDE = 8
_THRESHOLD = 2.7  # in standard deviations of the noise
# Patches that are worked on at once: what a CPU's cache holds, and enough to fill a GPU.
_AT_ONCE = {True: 6_000, False: 400_000}


@dataclass(frozen=True)
class Grouping:
    """A patch leads a group every `stride` pixels. The rest come from within `reach` of it."""

    stride: int
    size: int = 1
    reach: int = 0


def groups_of(planes: Tensor, grouping: Grouping) -> Tensor:
    """The corners of each group's patches in planes `(N, h, w)`, as flat indices `(groups, size)`.

    The sides must be multiples of the stride, which for groups of more than one is `SIDE / 2`.
    """
    count, height, width = planes.shape
    stride, reach, device = grouping.stride, grouping.reach, planes.device
    index = torch.arange(planes.numel(), device=device).view(planes.shape)
    leaders = index[:, : height - SIDE + 1 : stride, : width - SIDE + 1 : stride, None]
    if grouping.size == 1:
        return leaders.flatten(0, 2)
    shifts = torch.arange(-reach, reach + 1, device=device)
    offsets = (shifts[:, None] * width + shifts).flatten()
    # No patch that reaches off the plane is ever among the nearest.
    padded = pad(planes, [reach] * 4, value=1e9)
    rows = max(_AT_ONCE[planes.is_cpu] // (count * leaders.shape[2]), 1)
    nearest = []
    for top in range(0, leaders.shape[1] * stride, rows * stride):
        band = planes[:, None, top : top + (rows + 1) * stride]
        halves = []
        for down in range(top, top + len(shifts)):
            moved = padded[:, down : down + band.shape[2]].unfold(2, width, 1).transpose(1, 2)
            squares = (moved - band).square_()
            halves.append(squares.unflatten(2, (-1, stride)).sum(3))
        quarters = avg_pool2d(torch.cat(halves, 1), (1, stride))
        distances = quarters[:, :, 1:] + quarters[:, :, :-1]
        distances = (distances[..., 1:] + distances[..., :-1]).permute(0, 2, 3, 1).contiguous()
        distances[
            ..., len(offsets) // 2
        ] = -1  # A patch leads its own group, even where all is flat.
        nearest.append(distances.topk(grouping.size, largest=False).indices)
    return (leaders + offsets[torch.cat(nearest, 1)]).flatten(0, 2)


def variances(autocorrelation: Tensor) -> Tensor:
    """Of each coefficient of a patch, `(N, SIDE^2)`, for periodic noise `(N, h, w)`."""
    places = torch.arange(SIDE, device=autocorrelation.device)
    lags = places[:, None] - places
    down, right = (lags % size for size in autocorrelation.shape[1:])
    covariance = autocorrelation[:, down[:, None, :, None], right[None, :, None, :]]
    basis = _patch_basis(autocorrelation)
    return (basis @ covariance.reshape(-1, SIDE**2, SIDE**2) * basis).sum(2).clamp_min(0)


def denoised(
    noisy: Tensor, pilot: Tensor | None, groups: Tensor, spectrum: Tensor, level: Tensor
) -> Tensor:
    """Planes `(N, h, w)`, by a Wiener filter that trusts `pilot`, or else by a hard threshold.

    The noise has the `variances` in `spectrum`, times the map `level`. The filter itself is a
    constant to autograd.
    """
    width, like = noisy.shape[2], noisy.detach()
    basis, across = _patch_basis(like), _cosines(groups.shape[1], like)
    places = torch.arange(SIDE, device=noisy.device)
    within = (places[:, None] * width + places).flatten()
    line = torch.sin((places.to(like.dtype) + 1.5) * math.pi / (SIDE + 2))
    window = torch.outer(line, line).flatten()
    total, counted = like.new_zeros(like.numel()), like.new_zeros(like.numel())

    def coefficients(planes: Tensor, corners: Tensor) -> Tensor:
        rows = planes.flatten().unfold(0, SIDE, 1)  # A row of a patch is copied in one piece.
        starts = (corners[..., None] + within[::SIDE]).flatten()
        patches = rows.index_select(0, starts).view(*corners.shape, -1) @ basis.T
        return patches if len(across) == 1 else across @ patches

    for corners in groups.split(_AT_ONCE[groups.is_cpu] // groups.shape[1]):
        leaders, seen = corners[:, 0], coefficients(noisy, corners)
        middles = leaders + SIDE // 2 * (width + 1)
        noise = spectrum[leaders // like[0].numel()] * level.take(middles)[:, None]
        noise = noise[:, None] + torch.finfo(like.dtype).tiny
        if pilot is None:
            kept = (seen.detach().square() - _THRESHOLD**2 * noise).sign_().clamp_min_(0)
        else:
            power = coefficients(pilot.detach(), corners).square_()
            kept = power.div_(power + noise)
        kept[:, 0, 0] = 1  # A group's mean is never shrunk, or shadows would darken.
        # A group that keeps less noise has more say.
        say = (kept.square() * noise).sum((1, 2)).div_(noise[:, 0].mean(1)).add_(1e-3).reciprocal_()
        shrunk = seen * kept.mul_(say[:, None, None])
        patches = (shrunk if len(across) == 1 else across.T @ shrunk) @ (basis * window)
        total.scatter_add_(0, (corners[..., None] + within).flatten(), patches.flatten())
        counted.scatter_add_(0, corners.flatten(), say[:, None].expand_as(corners).flatten())
    return total.view(like.shape) / _spread(counted.view(like.shape), line).clamp_min(1e-20)


def _spread(corners: Tensor, line: Tensor) -> Tensor:
    """What is marked at the corners of patches, spread over them under the window."""
    for axis in (1, 2):
        spread, size = torch.zeros_like(corners), corners.shape[axis]
        for shift, share in enumerate(line):
            length = size - shift
            spread.narrow(axis, shift, length).addcmul_(corners.narrow(axis, 0, length), share)
        corners = spread
    return corners


def _cosines(size: int, like: Tensor) -> Tensor:
    """The orthonormal DCT-II, as a matrix."""
    index = torch.arange(size, device=like.device).to(like.dtype)
    rows = torch.cos(math.pi / size * index[:, None] * (index + 0.5))
    return rows / rows.norm(dim=1, keepdim=True)


def _patch_basis(like: Tensor) -> Tensor:
    return torch.kron(_cosines(SIDE, like), _cosines(SIDE, like))
