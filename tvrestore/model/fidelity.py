"""The data term: how far the blurred image may lie from what was observed."""

import math
from dataclasses import dataclass

from torch import Tensor, view_as_real

from tvrestore.model.forward import ForwardModel
from tvrestore.model.functions import DATA_TERMS, DataTerm, DiagonalQuadratic
from tvrestore.model.stack import Metric, for_reals
from tvrestore.model.terms import Scaling, Term
from tvrestore.operators import fourier

# Penalties (the paper's sigma for this block), measured to need the fewest iterations.
_PENALTY = {"gaussian": 0.05, "poisson": 0.2, "impulse": 5.0}
# The margin that a wide kernel sees settles slowly. A softer data block lets it move, and a finer
# tolerance waits for it, as tiles need if they are to agree. Both set in between these spans.
_NARROW, _WIDE = 16, 25
_WIDE_SOFTENING, _WIDE_PATIENCE = 3.0, 7.0
# A blur block magnifies the image in the solver's metric, and its moves with it, by about this.
_BLUR_BLOCK_SIZE = 9


@dataclass(frozen=True)
class Observation:
    """A batch `(B, C, *frame)` on the [0, 1] scale. Tensors of shape `(B,)` are per image."""

    image: Tensor
    contrast: Tensor
    low: Tensor | None = None  # per image, channel or pixel
    high: Tensor | None = None
    observed: Tensor | None = None  # False where a pixel says nothing
    saturated: Tensor | None = None  # True where it gives only a lower bound
    guess: Tensor | None = None  # a stand-in for `image` at the start, free of outliers
    precision: Tensor | None = None  # how much each pixel counts in the data term; by default 1
    has_floor: bool = False  # `low` lies close under much of the image


@dataclass(frozen=True)
class Fidelity:
    seen: Observation
    blur: ForwardModel
    noise: str
    data: Tensor  # the observation on the canvas, over its contrast
    unit: Tensor  # makes the term's curvature about 1
    scaling: Scaling

    @property
    def is_diagonal(self) -> bool:
        """A periodic Gaussian term is diagonal on the spectrum. In g it costs no transform."""
        seen = self.seen
        alike = seen.observed is None and seen.saturated is None and seen.precision is None
        circulant = self.blur.symbol is not None and not self.blur.canvas.seams
        return alike and circulant and self.noise == "gaussian"

    @property
    def _wideness(self) -> float:
        canvas = self.blur.canvas
        span = self.blur.span if canvas.seams and len(canvas.shape) == 2 else 0
        return min(max((span - _NARROW) / (_WIDE - _NARROW), 0), 1)

    @property
    def move_size(self) -> float:
        """What the solver's tolerance measures an iteration's move against."""
        magnified = 1 if self.is_diagonal else _BLUR_BLOCK_SIZE / _WIDE_PATIENCE**self._wideness
        return math.sqrt(self.data[0].numel()) * magnified

    def as_term(self) -> Term:
        penalty = self.scaling.penalty
        scale = (_PENALTY[self.noise] / _WIDE_SOFTENING**self._wideness / penalty).sqrt()
        target, degree = self.data * scale, 2 if self.noise == "gaussian" else 1
        function = self._function(self.unit / (penalty * scale**degree), target)
        return Term(function, self.blur.block.times(scale), scale**2 * self.blur.gain, None, target)

    def as_diagonal(self, metric: Metric) -> DiagonalQuadratic:
        assert self.blur.symbol is not None
        penalty = self.scaling.penalty
        spectrum = fourier.to_spectrum(self.data, len(self.blur.canvas.shape))
        pull = spectrum * self.blur.symbol.conj() * (metric.analysis / penalty)
        curvature = for_reals(self.blur.gain / (metric.symbol * penalty))
        return DiagonalQuadratic(curvature, view_as_real(pull))

    def cost(self, image: Tensor) -> Tensor:
        """Per pixel of a canvas, in the user's units."""
        data = self.data * self.scaling.contrast
        residual = self.blur.block.blurred(image) - data
        return self._function(data.new_ones(()), data).value(residual).sum(1, keepdim=True)

    def _function(self, weight: Tensor, data: Tensor) -> DataTerm:
        seen, canvas = self.seen, self.blur.canvas
        counted = seen.image.new_ones(1, 1, *canvas.frame_shape)
        if seen.observed is not None:
            counted = counted * seen.observed
        over = None if seen.saturated is None else canvas.embed(counted * ~seen.saturated)
        if seen.precision is not None:
            weight = weight * canvas.extend(seen.precision)
        extra = [data] if self.noise == "poisson" else []
        return DATA_TERMS[self.noise](weight, canvas.embed(counted), over, *extra)
