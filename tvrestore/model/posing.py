"""From an objective to the solver's `min g(x) + f(w)` subject to `Ax - w = b`.

Each prior, the bounds and each data term give one function of f, one block of A and a share of
the metric S. The image is divided by its contrast, and the objective by the gradient block's
penalty. The solver then sees the same scales for every image and weight, so one set of steps
serves all.
"""

import torch
from torch import Tensor

from tvrestore.model import starts
from tvrestore.model.fidelity import Fidelity, degree_of
from tvrestore.model.objective import Objective
from tvrestore.model.priors import TV, Hessian
from tvrestore.model.schedules import Schedule
from tvrestore.model.stack import Metric, Stack, for_reals
from tvrestore.model.terms import Scaling, box
from tvrestore.operators import fourier
from tvrestore.optim import Problem, Zero
from tvrestore.optim.blocks import Blocks, each, per_row

_GRADIENT_PENALTY = 5.0  # times the weight; measured to need the fewest iterations
_EXACT_STEP = 100.0  # A conjugate prox with so long a step is the slope of a smooth term.
_LEAST_PENALTY = 1e-6  # keeps the metric invertible at weight 0, and without bounds


class Posed:
    """The problem for the solver, with the way back from its variable to an image."""

    def __init__(self, objective: Objective, schedule: Schedule) -> None:
        self.objective, self.schedule, self.canvas = objective, schedule, objective.canvas
        self.scaling = scaling = _scaling(objective)
        self.fidelities = [Fidelity.of(seen, scaling) for seen in objective.observations]
        first, *others = self.fidelities
        self.diagonal = first if first.is_diagonal and not others else None
        self.low, self.high = map(self._on_canvas, (objective.low, objective.high))
        is_bounded = self.low is not None or self.high is not None

        self.terms = [prior.term(scaling) for prior in objective.priors]
        if is_bounded:
            self.terms.append(
                box(self.low, self.high, scaling, schedule.box_scale, objective.has_floor)
            )
        if self.diagonal is None:
            self.terms += [one.as_term(schedule.data_penalty) for one in self.fidelities]

        self._least = 0.0 if is_bounded else _LEAST_PENALTY
        least = scaling.roughness.new_full([1] * first.data.ndim, self._least)
        metric = Metric.of(least + sum(term.power for term in self.terms), self.canvas.shape)
        blocks = [term.block for term in self.terms]
        self.stack = Stack.of(self.canvas.shape, objective.slopes, blocks, metric)
        self._spectrum = self._transformed(first.data) if self.diagonal else None
        self.is_convolution = first.seen.operator.symbol is not None and not others
        self.problem = Problem(
            g=Zero() if self._spectrum is None else first.as_diagonal(metric, self._spectrum),
            f=tuple(term.function for term in self.terms),
            A=self.stack,
            b=tuple(term.target for term in self.terms),
            batched=True,
            shrinkable=self.is_convolution
            and all(isinstance(p, TV | Hessian) for p in objective.priors),
        )

    @property
    def has_unit_norm(self) -> bool:
        """Whether the metric is known to bound A, so that its norm need not be estimated."""
        return all(seen.operator.is_bounded for seen in self.objective.observations)

    def gram(self) -> Tensor:
        """`A^T A`, if every block is a convolution. It is 1, but for the least penalty."""
        if not self._least:
            return self.stack.synthesis.new_ones(())
        power = torch.zeros_like(self.scaling.roughness)
        for term in self.terms:
            power = power + term.power
        return for_reals(power / (power + self._least)).expand_as(self.stack.synthesis)

    def start(self, sigma: float) -> tuple[Tensor, Blocks]:
        """The first variable and multipliers, for a rule whose first penalty is `sigma`.

        Under Gaussian noise that is the Wiener solution, with each term's slope there as its
        multiplier. Over a floor that would dig moats. There, and under other noise, the start is
        the guess, with multipliers of zero.
        """
        first, objective = self.fidelities[0], self.objective
        is_linear = all(seen.noise == "gaussian" for seen in objective.observations)
        if objective.has_floor or not is_linear:
            return self._cold_start()
        prior = starts.quadratic_prior(first, self.schedule.damping)
        if self.is_convolution:
            spectrum, self._spectrum = starts.wiener(first, prior, self._spectrum), None
        else:
            spectrum = starts.by_conjugate_gradients(
                self.fidelities, prior, self._nearer_guess(prior), self.schedule.conjugate_steps
            )
        x = self.stack.variable(spectrum)
        duals = []
        for term, product in zip(self.terms, self.stack.forward(x), strict=True):
            # A term with corners has no one slope, so its conjugate prox rounds them off.
            step = sigma * self.schedule.rounding if term.target is None else _EXACT_STEP
            residual = product if term.target is None else product - term.target
            scaled = each(torch.mul, residual, step)
            duals.append(term.function.conjugate_prox(scaled, x.new_full((), step)))
        return x, tuple(duals)

    def _cold_start(self) -> tuple[Tensor, Blocks]:
        guess = self._guess()
        spectrum = self._transformed(guess) if self._spectrum is None else self._spectrum
        self._spectrum = None  # It is not worth its memory during the solve.
        duals = (
            term.block.zeros(guess) if term.target is None else torch.zeros_like(term.target)
            for term in self.terms
        )
        return self.stack.variable(spectrum), tuple(duals)

    def _guess(self) -> Tensor:
        guess = self.objective.guess
        return self.canvas.extend(
            self.fidelities[0].data if guess is None else guess / self.scaling.contrast
        )

    def _nearer_guess(self, prior: Tensor) -> Tensor:
        """Conjugate gradients find a field's margin slowly. Its mean kernel gives it outright."""
        first, *others = self.fidelities
        if others or first.seen.operator.mean is None:
            return self._guess()
        return fourier.from_spectrum(starts.wiener(first, prior), self.canvas.shape)

    def _transformed(self, canvas: Tensor) -> Tensor:
        return fourier.to_spectrum(canvas, len(self.canvas.shape))

    def _on_canvas(self, bound: Tensor | None) -> Tensor | None:
        if bound is None or bound.ndim <= 1:
            return bound if bound is None else per_row(bound, self.scaling.contrast)
        return self.canvas.extend(bound) if bound.shape[2:] == self.canvas.frame_shape else bound

    def image(self, variable: Tensor) -> Tensor:
        """The whole canvas, inside the bounds and on the observation's scale."""
        return self.bounded(self.stack.image(variable))

    def bounded(self, canvas: Tensor) -> Tensor:
        """The same, from the canvas as the solver has it."""
        return self.within_bounds(canvas * self.scaling.contrast)

    def within_bounds(self, image: Tensor) -> Tensor:
        """It cuts in place."""
        image = image if self.low is None else image.clamp_min_(self.low)
        return image if self.high is None else image.clamp_max_(self.high)

    def costs(self, image: Tensor) -> list[Tensor]:
        """Each term of the objective at a canvas from `image`, by pixel and in the user's units."""
        costs = [term.cost(image) for term in self.terms if term.cost]
        return [*costs, self.diagonal.cost(image)] if self.diagonal else costs


def _scaling(objective: Objective) -> Scaling:
    """The scales that the first data term's noise calls for."""
    first, canvas = objective.observations[0], objective.canvas
    image, degree = first.image, degree_of(first.noise)
    contrast, weight = per_row(objective.contrast, image), per_row(objective.weight, image)
    unit = torch.ones_like(contrast)  # makes the data term's curvature about 1
    if first.noise == "poisson":
        unit = (image.mean(tuple(range(1, image.ndim)), keepdim=True) / contrast).clamp_min(0.05)
    strength = weight / contrast if degree == 2 else weight * unit
    penalty = (_GRADIENT_PENALTY * strength).clamp_min(_LEAST_PENALTY)
    if objective.weight_map is not None:
        weight, strength = (one * canvas.extend(objective.weight_map) for one in (weight, strength))
    return Scaling(
        canvas=canvas,
        slopes=objective.slopes,
        roughness=fourier.gradient_power(canvas.shape, objective.slopes, image),
        contrast=contrast,
        penalty=penalty,
        weight=weight,
        strength=strength / penalty,
        user_unit=penalty * contrast**degree / unit,
    )
