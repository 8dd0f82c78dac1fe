"""A data term's operator as the solver sees it: a linear map from the canvas."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor, view_as_complex, view_as_real

from tvrestore.model.canvas import Canvas
from tvrestore.model.stack import Block, Metric, Sums, Views
from tvrestore.operators import fields, fourier
from tvrestore.operators.regions import Region
from tvrestore.optim.linear import FunctionPair

_FIELD_MARGIN = 1.05  # for what blending moves from one frequency to another
_PROBES = ((0.5, 0), (0.5, 1), (0.3, 0), (0.7, 0))  # a share of each side, and pixels past that


class CanvasMap(Protocol):
    """A linear map from a canvas `(B, C, *shape)` to what was observed."""

    def forward(self, x: Tensor) -> Tensor: ...

    def adjoint(self, y: Tensor) -> Tensor: ...


class MeanKernel(NamedTuple):
    """The convolution that is nearest to a field, on the half spectrum."""

    symbol: Tensor
    variance: Tensor  # of the field's own symbols about that


@dataclass(frozen=True)
class ForwardModel:
    """An operator, with what the metric needs to know of it."""

    canvas: Canvas
    output: Canvas  # the grid of what it gives. A convolution's has a margin, which nobody saw
    block: "ConvolutionBlock | MapBlock"
    gain: Tensor  # `|H|^2` on the half spectrum, or a stand-in for it
    symbol: Tensor | None = None  # H itself, if it is a convolution
    is_bounded: bool = True  # by `gain`, so that the solver need not estimate a norm
    mean: MeanKernel | None = None  # if it is a field

    @classmethod
    def of_kernel(cls, kernel: Tensor, canvas: Canvas) -> "ForwardModel":
        """For a normalised PSF `(B or 1, C or 1, ...)`."""
        symbol = fourier.kernel_symbol(kernel, canvas.shape)
        block = ConvolutionBlock(canvas.shape, symbol, symbol.conj())
        return cls(canvas, canvas, block, fourier.power(symbol), symbol)

    @classmethod
    def of_field(
        cls, field: Tensor, frame: Sequence[int], window: Sequence[slice], canvas: Canvas
    ) -> "ForwardModel":
        """For normalised kernels `(B or 1, C or 1, rows, columns, h, w)` spread over `frame`."""
        operator = fields.FieldFilter(field, frame, window, canvas.shape)
        rows, columns = map(fields.nodes_used, window, frame, field.shape[2:4])
        with torch.no_grad():
            # No frequency is passed better than by the best kernel for it. Where trails converge
            # they also gather light, by the most that any pixel gives out.
            used = fields.taken(fields.taken(field, 2, rows), 3, columns)
            gain = _pooled_gain(used, torch.amax, canvas.shape)
            given_out = operator.adjoint(field.new_ones(canvas.frame_shape))
            gain = gain * _FIELD_MARGIN * given_out.amax((-2, -1), keepdim=True).clamp_min(1)
            kernel = used.mean((2, 3))
            mean = MeanKernel(
                fourier.kernel_symbol(kernel, canvas.shape),
                _pooled_gain(used - kernel[:, :, None, None], torch.mean, canvas.shape),
            )
        return cls(canvas, Canvas.bare(canvas.frame_shape), MapBlock(operator), gain, mean=mean)

    @classmethod
    def of_layers(
        cls, layers: Tensor, planes: int, window: slice, canvas: Canvas
    ) -> "ForwardModel":
        """For PSFs `(1, C or 1, count, d, h, w)` at even steps through a volume of so many planes.

        Each plane of the object gives out its light through a blend of the two nearest.
        """
        count, size = layers.shape[2], canvas.shape[0]
        places = torch.arange(size, device=layers.device)
        if canvas.seams:  # The margin past its seam lies above the first plane.
            places = torch.where(places > canvas.seams[0], places - size, places)
        way = ((places + window.start) / max(planes - 1, 1)).clamp(0, 1).to(layers) * (count - 1)
        shares = [(1 - (way - n).abs()).clamp_min(0)[:, None, None] for n in range(count)]
        symbols = fourier.kernel_symbol(layers, canvas.shape).unbind(2)

        def forward(x: Tensor) -> Tensor:
            parts = (
                fourier.to_spectrum(x * w, 3) * h for w, h in zip(shares, symbols, strict=True)
            )
            return fourier.from_spectrum(functools.reduce(torch.add, parts), canvas.shape)[
                ..., *canvas.frame
            ]

        def adjoint(y: Tensor) -> Tensor:
            spectrum, pairs = (
                fourier.to_spectrum(canvas.embed(y), 3),
                zip(shares, symbols, strict=True),
            )
            parts = (fourier.from_spectrum(spectrum * h.conj(), canvas.shape) * w for w, h in pairs)
            return functools.reduce(torch.add, parts)

        gain = torch.stack([fourier.power(symbol.detach()) for symbol in symbols]).amax(0)
        block = MapBlock(FunctionPair(forward, adjoint))
        return cls(canvas, Canvas.bare(canvas.frame_shape), block, gain, is_bounded=False)

    @classmethod
    def of_map(cls, operator: CanvasMap, canvas: Canvas, like: Tensor) -> "ForwardModel":
        """For any linear map of batches `like` this one. It knows the frame alone.

        Its gain is measured from what it does to a few points. That makes the metric as good as a
        kernel's if it is a blur, but it is no bound.
        """
        outer = FunctionPair(
            lambda x: operator.forward(x[..., *canvas.frame]),
            lambda y: canvas.embed(operator.adjoint(y)),
        )
        gains = []
        with torch.no_grad():
            for share, shift in _PROBES:
                point = like.new_zeros(*like.shape[:2], *canvas.shape)
                place: Region = tuple(
                    min(int(share * n) + shift, n - 1) for n in canvas.frame_shape
                )
                point[..., *place] = 1
                seen = outer.forward(point)
                gains.append(fourier.to_spectrum(outer.adjoint(seen), len(canvas.shape)).abs())
        gain = torch.stack(gains).amax(0)
        return cls(canvas, Canvas.bare(seen.shape[2:]), MapBlock(outer), gain, is_bounded=False)


def _pooled_gain(
    field: Tensor, pool: Callable[[Tensor, int], Tensor], shape: Sequence[int]
) -> Tensor:
    """Over a field's nodes. It is taken on a spectrum as coarse as they allow, and interpolated."""
    room = [fourier.fast_size(4 * side) for side in field.shape[-2:]]
    by_row = [pool(fourier.power(torch.fft.fft2(row, room)), 2) for row in field.unbind(2)]
    wrapped = torch.nn.functional.pad(pool(torch.stack(by_row), 0), (0, 1, 0, 1), "circular")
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

    def transposed(self, image: Tensor) -> Tensor:
        spectrum = fourier.to_spectrum(image, len(self.shape))
        return fourier.from_spectrum(spectrum * self.analysis, self.shape)

    def times(self, scale: Tensor) -> "ConvolutionBlock":
        return ConvolutionBlock(self.shape, self.synthesis * scale, self.analysis * scale)

    def in_metric(self, metric: Metric) -> "ConvolutionBlock":
        synthesis, analysis = self.synthesis * metric.synthesis, self.analysis * metric.analysis
        return ConvolutionBlock(self.shape, synthesis, analysis)

    def forward(self, views: Views) -> Tensor:
        blurred = view_as_complex(views.variable) * self.synthesis
        return fourier.from_spectrum(blurred, self.shape, scaled=False)

    def add_adjoint(self, dual: Tensor, sums: Sums) -> None:
        own = view_as_real(fourier.to_spectrum(dual, len(self.shape)) * self.analysis)
        sums.variable = own if sums.variable is None else sums.variable + own


@dataclass(frozen=True)
class MapBlock(Block):
    """Any other operator."""

    operator: CanvasMap
    scale: Tensor | float = 1.0

    def blurred(self, image: Tensor) -> Tensor:
        return self.operator.forward(image)

    def transposed(self, image: Tensor) -> Tensor:
        return self.operator.adjoint(image)

    def times(self, scale: Tensor) -> "MapBlock":
        return MapBlock(self.operator, self.scale * scale)

    def forward(self, views: Views) -> Tensor:
        return self.scale * self.blurred(views.image)

    def add_adjoint(self, dual: Tensor, sums: Sums) -> None:
        sums.add_image(self.operator.adjoint(self.scale * dual))
