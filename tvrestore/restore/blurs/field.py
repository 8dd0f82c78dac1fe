"""A field of kernels, for blur that changes across the frame."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tvrestore.blind import BlurEstimate
from tvrestore.model.canvas import Canvas
from tvrestore.model.forward import ForwardModel
from tvrestore.operators import VaryingBlur, fields
from tvrestore.operators.scaling import reduced_kernels
from tvrestore.psf.stored import FIELD_AXES, StoredPsf
from tvrestore.restore.blurs import frames, saving
from tvrestore.restore.blurs.kernel import GivenKernel, checked
from tvrestore.restore.blurs.protocols import Blur, PsfError
from tvrestore.restore.options import Options
from tvrestore.restore.survey import Survey
from tvrestore.restore.tiling import Region

_SAMPLED = 16  # how many of a field's kernels stand for it


@dataclass(frozen=True, kw_only=True)
class FieldBlur(Blur):
    fields: tuple[Tensor, ...]  # each `(C or 1, rows, columns, h, w)`, normalised
    frame: list[int]
    reported: Tensor

    @classmethod
    def of(cls, grids: Sequence[Tensor], survey: Survey, errors: Sequence[PsfError]) -> "FieldBlur":
        """From a field for each image or one for all. A grid of one node is a single kernel."""
        like, count = survey.windows, survey.shape[0]
        grids = [frames.normalised(grid, like.dtype, 2) for grid in grids]
        flat = [grid.flatten(0, 2)[None] for grid in grids]
        sides = [frames.used_sides(kernels)[0] for kernels in flat]
        spans = [max(frames.used_sides(kernels, frames.FAINT)[0]) for kernels in flat]
        grids = [frames.trimmed(g, s).to(like.device) for g, s in zip(grids, sides, strict=True)]
        return cls(
            fields=frames.for_each(grids, count),
            frame=list(survey.shape[2:]),
            reported=grids[0][None],
            sides=frames.for_each(sides, count),
            spans=frames.for_each(spans, count),
            errors=frames.for_each(errors, count),
        )

    @property
    def psf(self) -> Tensor:
        return self.reported

    @property
    def varies(self) -> bool:
        return any(grid.shape[1:3] != (1, 1) for grid in self.fields)

    def typical_kernels(self, shape: Sequence[int], like: Tensor) -> Tensor:
        sides = tuple(map(max, zip(*self.sides, strict=True)))
        return torch.stack([frames.reframed(_sampled(grid), sides) for grid in self.fields])

    def for_solver(self, canvas: Canvas, window: Region, image: Tensor) -> ForwardModel:
        shared = all(grid is self.fields[0] for grid in self.fields)
        grids = torch.stack(self.fields[:1] if shared else self.fields)
        if not self.varies:
            return ForwardModel.of_kernel(grids[:, :, 0, 0], canvas)
        return ForwardModel.of_field(grids, self.frame, window, canvas)

    def in_focus(self, window: Region) -> Tensor | None:
        if not any(error.level for error in self.errors) or not self.varies:
            return None
        points = torch.stack([grid.amax((-2, -1)) == 1 for grid in self.fields])
        return fields.blended(points.to(self.fields[0]), self.frame, window)

    def reduced(self, step: int) -> "FieldBlur":
        smaller = self.mapped(lambda grid: reduced_kernels(grid, step))
        frame = [-(-size // step) for size in self.frame]
        return replace(smaller._with_reduced_sizes(step), frame=frame)

    def likeness(self, row: int) -> Hashable:
        return self.fields[row].shape, self.sides[row], self.spans[row]

    def is_identity(self, row: int) -> bool:
        return self.sides[row] == (1, 1)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "FieldBlur":
        distinct = {id(grid): grid for grid in self.fields}
        changed = {key: function(grid) for key, grid in distinct.items()}
        grids = tuple(changed[id(grid)] for grid in self.fields)
        return replace(self, fields=grids, reported=function(self.reported))


def _sampled(grid: Tensor) -> Tensor:
    kernels = grid.flatten(0, 2)
    # Steps of the golden ratio fall in no line with the grid's rows.
    places = [int((0.5 + 0.618 * i) % 1 * len(kernels)) for i in range(_SAMPLED)]
    return fields.taken(kernels, 0, places)


def blur_of_estimates(estimates: Sequence[BlurEstimate], survey: Survey, options: Options) -> Blur:
    """One for each image. If any of them varies, all become fields."""
    errors = tuple(map(PsfError.of, estimates))
    blur = GivenKernel(saving.kernels_of(estimates), errors).blur_for(survey, options)
    if any(estimate.field is not None for estimate in estimates):
        varying = FieldBlur.of([estimate.fields for estimate in estimates], survey, blur.errors)
        blur = replace(varying, reported=blur.typical_kernels(survey.shape, survey.windows))
    return replace(blur, estimates=tuple(estimates))


@dataclass(frozen=True)
class GivenField(GivenKernel):
    """`kernel` is `(rows, columns, h, w)`, with or without `(B or 1, C or 1)` in front."""

    shape: tuple[int, ...] | None = None  # the only frame that it is for

    @classmethod
    def parse(cls, psf: object) -> "GivenField | None":
        if isinstance(psf, VaryingBlur):
            if psf.psf.ndim not in (4, FIELD_AXES):
                raise ValueError(
                    "psf as a VaryingBlur must be (rows, columns, h, w), with or without "
                    f"(B or 1, C or 1) in front; got shape {tuple(psf.psf.shape)}"
                )
            return cls(checked(psf.psf), shape=psf.shape)
        if isinstance(psf, BlurEstimate):
            grid = psf.field if psf.colour_fields is None else psf.colour_fields[None]
            return None if grid is None else cls(checked(grid), (PsfError.of(psf),))
        array = psf.kernel if isinstance(psf, StoredPsf) else psf
        if getattr(array, "ndim", None) != FIELD_AXES:
            return None
        return cls(checked(array), saving.errors_in(psf) if isinstance(psf, StoredPsf) else ())

    @property
    def _grids(self) -> Tensor:
        return self.kernel if self.kernel.ndim == FIELD_AXES else self.kernel[None, None]

    def blur_for(self, survey: Survey, options: Options) -> FieldBlur:
        if self.shape not in (None, survey.shape[2:]):
            raise ValueError(f"psf is for shape {self.shape}; the images are {survey.shape[2:]}")
        grids, like = frames.for_batch(self._grids, survey.shape), survey.windows
        blur = FieldBlur.of([frames.one_if_alike(grid) for grid in grids], survey, self.errors)
        return replace(blur, reported=frames.normalised(grids, like.dtype, 2).to(like.device))

    def largest_sides(self, shape: Sequence[int], options: Options) -> tuple[int, ...]:
        return frames.used_sides(frames.for_batch(self._grids, shape).flatten(1, 3))[0]

    @property
    def counts(self) -> tuple[int, int]:
        return len(self._grids), self._grids.shape[1]

    def part(self, image: int, channel: int | None) -> "GivenField":
        grid = self._grids[image][None] if channel is None else self._grids[image, channel]
        return GivenField(grid, frames.for_each(self.errors, image + 1)[image:], shape=self.shape)

    def blurred(self, images: Tensor) -> Tensor:
        grids = frames.for_batch(frames.normalised(self._grids, images.dtype, 2), images.shape)
        canvas, frame = frames.mirrored(images, grids.shape[-2:]), images.shape[2:]
        whole = [slice(0, n) for n in frame]
        return fields.FieldFilter(grids, frame, whole, canvas.shape[2:]).forward(canvas)

    def stored(self, frame: Sequence[int]) -> StoredPsf:
        return saving.to_store(self._grids, self.errors)
