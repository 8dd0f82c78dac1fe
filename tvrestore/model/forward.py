"""The blur as the solver sees it: a linear map on one canvas."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor, view_as_complex, view_as_real

from tvrestore.model.canvas import Canvas
from tvrestore.model.stack import Block, Metric, Sums, Views
from tvrestore.operators import fourier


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
