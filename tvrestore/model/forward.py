"""The blur as the solver sees it: a linear map on one canvas."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor, view_as_complex, view_as_real

from tvrestore.model.canvas import Canvas
from tvrestore.model.stack import Block, Metric, Sums, Views
from tvrestore.operators import fields, fourier

_FIELD_MARGIN = 1.05  # for what blending moves from one frequency to another


class CanvasMap(Protocol):
    """A linear map from a canvas `(B, C, *shape)` to its frame."""

    def forward(self, x: Tensor) -> Tensor: ...

    def adjoint(self, y: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class ForwardModel:
    """A blur of gain about 1, with what the metric needs to know of it."""

    canvas: Canvas
    block: "ConvolutionBlock | MapBlock"
    gain: Tensor | float  # `|H|^2` on the half spectrum, or a stand-in for it
    span: int = 0  # the length of the PSF without its faint tails
    symbol: Tensor | None = None  # H itself, if it is a convolution
    is_bounded: bool = True  # by `gain`, so that the solver need not estimate a norm

    @classmethod
    def of_kernel(cls, kernel: Tensor, canvas: Canvas, span: int = 0) -> "ForwardModel":
        """For a normalised PSF `(B or 1, C or 1, ...)`."""
        symbol = fourier.kernel_symbol(kernel, canvas.shape)
        block = ConvolutionBlock(canvas.shape, symbol, symbol.conj())
        return cls(canvas, block, fourier.power(symbol), span, symbol)

    @classmethod
    def of_field(
        cls, field: Tensor, frame: Sequence[int], window: Sequence[slice], canvas: Canvas, span: int
    ) -> "ForwardModel":
        """For normalised kernels `(B or 1, C or 1, rows, columns, h, w)` spread over `frame`."""
        operator = fields.FieldFilter(field, frame, window, canvas.shape)
        rows, columns = map(fields.nodes_used, window, frame, field.shape[2:4])
        with torch.no_grad():
            # No frequency is passed better than by the best kernel for it. Where trails converge
            # they also gather light, by the most that any pixel gives out.
            gain = _greatest_gain(
                fields.taken(fields.taken(field, 2, rows), 3, columns), canvas.shape
            )
            given_out = operator.adjoint(field.new_ones(canvas.frame_shape))
            gain = gain * _FIELD_MARGIN * given_out.amax((-2, -1), keepdim=True).clamp_min(1)
        return cls(canvas, MapBlock(operator, canvas), gain, span)


def _greatest_gain(field: Tensor, shape: Sequence[int]) -> Tensor:
    """It is taken on a coarse spectrum, as fine as the kernels call for, and then interpolated."""
    room = [fourier.fast_size(4 * side) for side in field.shape[-2:]]
    by_row = [fourier.power(torch.fft.fft2(row, room)).amax(2) for row in field.unbind(2)]
    gain = torch.stack(by_row).amax(0)
    wrapped = torch.nn.functional.pad(gain, (0, 1, 0, 1), "circular")
    half = slice(0, shape[0]), slice(0, shape[1] // 2 + 1)
    return fields.blended(wrapped, [n + 1 for n in shape], half)


@dataclass(frozen=True)
class ConvolutionBlock(Block):
    """In the metric it starts from the solver's variable, which saves a transform each way."""

    shape: tuple[int, ...]
    synthesis: Tensor
    analysis: Tensor

    def blurred(self, image: Tensor) -> Tensor:
        spectrum = fourier.to_spectrum(image, len(self.shape))
        return fourier.from_spectrum(spectrum * self.synthesis, self.shape)

    def times(self, scale: Tensor) -> "ConvolutionBlock":
        return ConvolutionBlock(self.shape, self.synthesis * scale, self.analysis * scale)

    def in_metric(self, metric: Metric) -> "ConvolutionBlock":
        synthesis, analysis = self.synthesis * metric.synthesis, self.analysis * metric.analysis
        return ConvolutionBlock(self.shape, synthesis, analysis)

    def forward(self, views: Views) -> Tensor:
        blurred = view_as_complex(views.variable) * self.synthesis
        return fourier.from_spectrum(blurred, self.shape, scaled=False)

    def add_adjoint(self, dual: Tensor, sums: Sums) -> None:
        sums.variable = view_as_real(fourier.to_spectrum(dual, len(self.shape)) * self.analysis)


@dataclass(frozen=True)
class MapBlock(Block):
    """Any other blur. It gives zero in the margin, where nothing was observed."""

    operator: CanvasMap
    canvas: Canvas
    scale: Tensor | float = 1.0

    def blurred(self, image: Tensor) -> Tensor:
        return self.canvas.embed(self.scale * self.operator.forward(image))

    def times(self, scale: Tensor) -> "MapBlock":
        return MapBlock(self.operator, self.canvas, self.scale * scale)

    def forward(self, views: Views) -> Tensor:
        return self.blurred(views.image)

    def add_adjoint(self, dual: Tensor, sums: Sums) -> None:
        sums.add_image(self.operator.adjoint(self.scale * dual[..., *self.canvas.frame]))
