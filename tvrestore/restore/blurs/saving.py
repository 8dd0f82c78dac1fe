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
    grids = [grid_of(estimate) for estimate in estimates]
    nodes = [max(grid.shape[axis] for grid in grids) for axis in (0, 1)]
    whole = [slice(0, count) for count in nodes]
    alike = [fields.blended(grid.permute(2, 3, 0, 1), nodes, whole) for grid in grids]
    return to_store(frames.stacked([grid.permute(2, 3, 0, 1) for grid in alike]), errors)


def kernels_of(estimates: Sequence[BlurEstimate]) -> Tensor:
    """In one frame: `(B, 3 or 1, ...)`."""
    each = [estimate.kernels for estimate in estimates]
    count = max(map(len, each))
    return frames.stacked([kernels.expand(count, *kernels.shape[1:]) for kernels in each])[:, 0]


def grids_of(estimates: Sequence[BlurEstimate]) -> list[Tensor]:
    """Each as a field with its channels in front: `(3 or 1, rows, columns, h, w)`."""
    return [e.kernels[:, None, None] if e.field is None else e.field[None] for e in estimates]


def grid_of(estimate: BlurEstimate) -> Tensor:
    """Its field, or its kernel as a field of one node."""
    return estimate.kernel[None, None] if estimate.field is None else estimate.field
