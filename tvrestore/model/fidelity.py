"""A data term as the solver takes it: how far the operator's output may lie from the data."""

from dataclasses import dataclass

from torch import Tensor, view_as_real

from tvrestore.model.functions import MISFITS, DiagonalQuadratic, Misfit, steepest_slopes
from tvrestore.model.objective import Observation
from tvrestore.model.stack import Metric, for_reals
from tvrestore.model.terms import Scaling, Term
from tvrestore.optim.blocks import per_row

# Times the schedule's penalty for the data block. Measured to need the fewest iterations.
_PENALTY_FACTORS = {"gaussian": 1.0, "poisson": 4.0, "impulse": 100.0}


def degree_of(noise: str) -> int:
    """Scaling an image scales its data term by this power."""
    return 2 if noise == "gaussian" else 1


@dataclass(frozen=True)
class Fidelity:
    seen: Observation
    data: Tensor  # the observation over the contrast, on the grid of the operator's block
    scaling: Scaling

    @classmethod
    def of(cls, seen: Observation, scaling: Scaling) -> "Fidelity":
        return cls(seen, seen.operator.output.extend(seen.image / scaling.contrast), scaling)

    @property
    def is_diagonal(self) -> bool:
        """A periodic Gaussian term is diagonal on the spectrum. In g it costs no transform."""
        seen = self.seen
        is_even = seen.observed is None and seen.saturated is None and seen.precision is None
        is_circulant = seen.operator.symbol is not None and not seen.operator.canvas.seams
        return is_even and is_circulant and seen.noise == "gaussian"

    @property
    def usual_precision(self) -> Tensor | float:
        usual = self.seen.usual_precision
        return 1.0 if usual is None else per_row(usual, self.data)

    def as_term(self, penalty: float) -> Term:
        """As a block of A, with this penalty for Gaussian noise."""
        scaling, operator, degree = self.scaling, self.seen.operator, degree_of(self.seen.noise)
        own = penalty * _PENALTY_FACTORS[self.seen.noise] * self.usual_precision
        scale = (own / scaling.penalty).sqrt()
        target = self.data * scale
        function = self._misfit((scaling.contrast / scale) ** degree / scaling.user_unit, target)
        return Term(
            function, operator.block.times(scale), scale**2 * operator.gain, self.cost, target
        )

    def as_diagonal(self, metric: Metric, spectrum: Tensor) -> DiagonalQuadratic:
        """As the function g. `spectrum` is that of the data."""
        operator, penalty = self.seen.operator, self.scaling.penalty
        assert operator.symbol is not None
        pull = spectrum * operator.symbol.conj() * (metric.analysis / penalty)
        curvature = for_reals(operator.gain / (metric.symbol * penalty))
        return DiagonalQuadratic(curvature, view_as_real(pull))

    def cost(self, image: Tensor) -> Tensor:
        """The term at each observed pixel, in the user's units, for an image on the canvas."""
        data = self.data * self.scaling.contrast
        residual = self.seen.operator.block.blurred(image) - data
        return self._misfit(data.new_ones(()), data).value(residual).sum(1, keepdim=True)

    def _misfit(self, weight: Tensor, data: Tensor) -> Misfit:
        seen, output = self.seen, self.seen.operator.output
        counted = seen.image.new_ones(1, 1, *output.frame_shape)
        if seen.observed is not None:
            counted = counted * seen.observed
        steepest = steepest_slopes(seen.saturated, output, data)
        if seen.precision is not None:
            weight = weight * output.extend(seen.precision)
        extra = [data] if seen.noise == "poisson" else []
        return MISFITS[seen.noise](weight, output.embed(counted), steepest, *extra)
