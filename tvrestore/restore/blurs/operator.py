"""A user's own linear map in place of a PSF."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from tvrestore.model.canvas import Canvas
from tvrestore.model.forward import CanvasMap, ForwardModel
from tvrestore.optim.linear import FunctionPair, Operator, as_linear_map
from tvrestore.restore.blurs import frames
from tvrestore.restore.blurs.protocols import Blur, Source
from tvrestore.restore.options import Options
from tvrestore.restore.survey import Survey
from tvrestore.restore.tiling import Region


@dataclass(frozen=True)
class GivenOperator(Source):
    operator: Operator

    @classmethod
    def parse(cls, psf: object) -> "GivenOperator | None":
        if isinstance(psf, tuple | list):
            accepted = len(psf) == 2 and all(map(callable, psf))
        elif isinstance(psf, Tensor):
            accepted = psf.layout != torch.strided
        else:
            accepted = callable(psf) or hasattr(psf, "adjoint") or hasattr(psf, "tocoo")
        return cls(psf) if accepted else None

    def blur_for(self, survey: Survey, options: Options) -> "OperatorBlur":
        count, ndim = survey.shape[0], len(survey.shape) - 2
        return OperatorBlur(source=self, sides=((1,) * ndim,) * count, spans=(1,) * count)

    def largest_sides(self, shape: Sequence[int], options: Options) -> None:
        return None

    @property
    def value(self) -> object:
        return self.operator

    def on(self, example: Tensor) -> CanvasMap:
        """As a map of images like `example`. A sparse matrix acts on each flat plane."""
        psf = self.operator
        if isinstance(psf, Tensor) or hasattr(psf, "tocoo"):
            if psf.shape[0] != psf.shape[-1]:
                raise ValueError(f"psf as a matrix must be square; got shape {tuple(psf.shape)}")
            flat = as_linear_map(psf, example.flatten(2).flatten(0, 1), True, "psf")
            return FunctionPair(_by_planes(flat.forward), _by_planes(flat.adjoint))
        operator = as_linear_map(psf, example, True, "psf")
        with torch.no_grad():
            shape = operator.forward(example).shape
        if shape != example.shape:
            raise ValueError(
                f"psf as an operator must keep the shape {tuple(example.shape)}; "
                f"it gave {tuple(shape)}"
            )
        return operator


@dataclass(frozen=True, kw_only=True)
class OperatorBlur(Blur):
    source: GivenOperator

    is_divisible: ClassVar[bool] = False  # It may hold parameters for each image and each place.

    @torch.no_grad()
    def typical_kernels(self, shape: Sequence[int], like: Tensor) -> Tensor:
        """What it makes of a point in mid-frame."""
        point = like.new_zeros(tuple(shape))
        point[..., shape[-2] // 2, shape[-1] // 2] = 1
        response = self.source.on(point).forward(point).mean(1, keepdim=True)
        response = frames.reframed(response, tuple(min(side, 63) for side in shape[2:]))
        total = response.sum((-2, -1), keepdim=True)
        unblurred = frames.reframed(like.new_ones(1, 1), response.shape[2:])
        return torch.where(total > 0, response / total, unblurred)

    def for_solver(self, canvas: Canvas, window: Region, image: Tensor) -> ForwardModel:
        return ForwardModel.of_map(self.source.on(image), canvas, image)


def _by_planes(function: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    return lambda x: function(x.flatten(2).flatten(0, 1)).reshape(x.shape)
