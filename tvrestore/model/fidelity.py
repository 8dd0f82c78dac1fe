"""The data term: how far the blurred image may lie from what was observed."""

import math
from dataclasses import dataclass

from torch import Tensor, view_as_real

from tvrestore.model import margins
from tvrestore.model.forward import ForwardModel
from tvrestore.model.functions import DATA_TERMS, DataTerm, DiagonalQuadratic
from tvrestore.model.stack import Metric, for_reals
from tvrestore.model.terms import Scaling, Term
from tvrestore.operators import fourier
from tvrestore.optim.blocks import per_row

# Penalties (the paper's sigma for this block), measured to need the fewest iterations.
_PENALTY = {"gaussian": 0.05, "poisson": 0.2, "impulse": 5.0}
# The margin that a wide kernel sees settles slowly. A softer data block lets it move, and a finer
# tolerance waits for it, as tiles need if they are to agree. Both set in between these spans.
_NARROW, _WIDE = 16, 25
_WIDE_SOFTENING, _WIDE_PATIENCE = 3.0, 7.0
# A blur block magnifies the image in the solver's metric, and its moves with it, by about this.
_BLUR_BLOCK_SIZE = 9.0
# Where the margin is a small part of the image, a stiff data block settles the rest much sooner.
_ROOMY_PENALTY, _ROOMY_SIZE = 0.33, 12.0
_WEIGHED_PENALTY = 0.32  # the same, times the precision of a typical pixel
_VOLUME_PATIENCE = 1.6  # From a warm start, a volume's missing cone still fills in slowly.
_WIENER_DAMPING, _WEIGHED_DAMPING = 0.33, 0.18  # times the gradient block's penalty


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
    usual_precision: Tensor | None = None  # in the whole image, so that its tiles start alike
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
        has_say = canvas.seams and len(canvas.shape) == 2 and not self.scaling.is_roomy
        span = self.blur.span if has_say else 0
        return min(max((span - _NARROW) / (_WIDE - _NARROW), 0), 1)

    @property
    def move_size(self) -> float:
        """What the solver's tolerance measures an iteration's move against."""
        size = _ROOMY_SIZE if self.scaling.is_roomy else _BLUR_BLOCK_SIZE
        size /= _VOLUME_PATIENCE if self.has_wiener and self.data.ndim == 5 else 1
        magnified = 1 if self.is_diagonal else size / _WIDE_PATIENCE**self._wideness
        return math.sqrt(self.data[0].numel()) * magnified

    @property
    def has_wiener(self) -> bool:
        """A diagonal term's first iteration is that solution. Over a floor, it digs moats."""
        is_linear = self.blur.symbol is not None and self.noise == "gaussian"
        return is_linear and not self.is_diagonal and not self.seen.has_floor

    def wiener(self) -> Tensor:
        """The spectrum of the solution under a quadratic prior that is like the model's own."""
        assert self.blur.symbol is not None
        is_weighed = self.scaling.is_roomy and self.seen.usual_precision is not None
        share = _WEIGHED_DAMPING if is_weighed else _WIENER_DAMPING
        roughness, damping = self.scaling.roughness, share * self.scaling.penalty
        if self.seen.usual_precision is not None:
            damping = damping / per_row(self.seen.usual_precision, damping)
        prior = damping * (roughness + roughness**2 / 4)
        response, canvas = (self.blur.gain + prior).reciprocal(), self.blur.canvas
        spectrum = fourier.to_spectrum(self.data, len(canvas.shape))
        spectrum = margins.settled(spectrum, prior * response, canvas)
        return spectrum * (self.blur.symbol.conj() * response)

    @property
    def _degree(self) -> int:
        """Scaling the image scales the term by this power."""
        return 2 if self.noise == "gaussian" else 1

    def as_term(self) -> Term:
        penalty = self.scaling.penalty
        own: Tensor | float = _ROOMY_PENALTY if self.scaling.is_roomy else _PENALTY[self.noise]
        if self.scaling.is_roomy and self.seen.usual_precision is not None:
            own = _WEIGHED_PENALTY * per_row(self.seen.usual_precision, penalty)
        scale = (own / _WIDE_SOFTENING**self._wideness / penalty).sqrt()
        target = self.data * scale
        function = self._function(self.unit / (penalty * scale**self._degree), target)
        return Term(function, self.blur.block.times(scale), scale**2 * self.blur.gain, None, target)

    def as_diagonal(self, metric: Metric, spectrum: Tensor) -> DiagonalQuadratic:
        """`spectrum` is that of the data."""
        assert self.blur.symbol is not None
        penalty = self.scaling.penalty
        pull = spectrum * self.blur.symbol.conj() * (metric.analysis / penalty)
        curvature = for_reals(self.blur.gain / (metric.symbol * penalty))
        return DiagonalQuadratic(curvature, view_as_real(pull))

    @property
    def user_unit(self) -> Tensor:
        """What 1 of the solver's objective is in the user's, for each image."""
        return (self.scaling.penalty * self.scaling.contrast**self._degree / self.unit).flatten()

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
