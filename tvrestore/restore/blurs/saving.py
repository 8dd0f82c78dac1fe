"""Between an estimate's `PsfError` and what a PSF file records of it."""

import itertools
from collections.abc import Sequence

from torch import Tensor

from tvrestore.blind import BlurEstimate
from tvrestore.imaging.tone import ToneCurve
from tvrestore.operators import fields
from tvrestore.psf.stored import StoredPsf
from tvrestore.restore.blurs import frames
from tvrestore.restore.blurs.protocols import PsfError


def errors_in(stored: StoredPsf) -> tuple[PsfError, ...]:
    cameras = stored.cameras or itertools.repeat((1.0, 0.0, False))
    return tuple(
        PsfError(level, ToneCurve(gamma, offset), glare)
        for level, (gamma, offset, glare) in zip(stored.errors or (), cameras, strict=False)
    )


def to_store(kernel: Tensor, errors: Sequence[PsfError]) -> StoredPsf:
    cameras = [(one.curve.gamma, one.curve.offset, one.glare) for one in errors]
    return StoredPsf(kernel.numpy(), [one.level for one in errors] or None, cameras=cameras)


def estimates_to_store(estimates: Sequence[BlurEstimate]) -> StoredPsf:
    errors = list(map(PsfError.of, estimates))
    if len({estimate.kernel.ndim for estimate in estimates}) > 1:
        raise ValueError("the PSFs of planes and of volumes cannot be saved in one file")
    if all(estimate.field is None for estimate in estimates):
        kernels = kernels_of(estimates)
        return to_store(kernels[0, 0] if kernels.shape[:2] == (1, 1) else kernels, errors)
    grids = [estimate.fields for estimate in estimates]
    channels, *nodes = (max(grid.shape[axis] for grid in grids) for axis in range(3))
    whole = [slice(0, count) for count in nodes]
    alike = [fields.blended(grid.permute(0, 3, 4, 1, 2), nodes, whole) for grid in grids]
    alike = [grid.permute(0, 3, 4, 1, 2).expand(channels, -1, -1, -1, -1) for grid in alike]
    return to_store(frames.stacked(alike)[:, 0], errors)


def kernels_of(estimates: Sequence[BlurEstimate]) -> Tensor:
    """In one frame: `(B, 3 or 1, ...)`."""
    each = [estimate.kernels for estimate in estimates]
    count = max(map(len, each))
    return frames.stacked([kernels.expand(count, *kernels.shape[1:]) for kernels in each])[:, 0]
