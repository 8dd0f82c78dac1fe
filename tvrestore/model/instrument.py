"""What an instrument records: `blur(extended + points) + background`, with shot and read noise.

Both parts of the object are non-negative. Only the extended part has a prior. The variance of each
pixel and the local weight of the prior depend on the object, so the model is a sequence of convex
problems, each weighted by the last one's result. `reweighting` solves them in turn.

Brightness here spans several decades, which the Fourier metric of `posing` cannot follow. The
metric is instead diagonal and proportional to the object, as Richardson-Lucy's steps are.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from tvrestore.model.canvas import Canvas
from tvrestore.model.functions import GaussianMisfit, PixelNorm, steepest_slopes
from tvrestore.model.objective import Observation
from tvrestore.operators import differences, fourier
from tvrestore.operators.neighbourhoods import binomial, fill_hidden, mirrored_mean, periodic_most
from tvrestore.optim import Box, Problem
from tvrestore.optim.blocks import Blocks, each, safe_sqrt, times
from tvrestore.optim.linear import FunctionPair
from tvrestore.runtime.caching import cached_property

_HESSIAN_SHARE = 0.7  # of the weight
# The weight halves at a gradient of this many times the noise of a lone point's flux.
_EDGE = 0.1
_WITHIN_NOISE = 1.0  # standard deviations
_STAR_ERROR = 0.02  # No two stars are quite alike, and their misfit must not dig into the rest.
_FAINT_INFLOW = 0.5  # standard deviations
_ALMOST_ZERO = 1e-6  # An average that decayed to 0 would pass through the slow subnormal numbers.
_LEAST_LIGHT = 0.1  # of the mean, in the metric, so that a pixel at zero can rise again
_LEAST_CURVATURE = 0.1  # of the mean, for the margin that the data barely see
_BACKGROUND_REACH = 12  # in pixels. Any closer, and the background would follow faint objects


class Light(NamedTuple):
    """The unknowns. `extended` and `points` lie on the canvas, and `background` on the frame."""

    extended: Tensor
    points: Tensor | None
    background: Tensor

    @property
    def parts(self) -> tuple[Tensor, ...]:
        return (self.extended,) if self.points is None else (self.extended, self.points)


class Stage(NamedTuple):
    """One convex problem, scaled so that the norm of A is at most 1."""

    problem: Problem
    columns: tuple[Tensor, ...]  # A part of the object is its variable times this.
    rows: tuple[Tensor, ...]  # The same, from the solver's multipliers to the unscaled ones.
    noise: Tensor  # the standard deviation at each pixel of the canvas


@dataclass(frozen=True)
class InstrumentModel:
    """For a batch `(B, C, *frame)`. Each channel is restored by itself.

    The objective is `sum(residual^2 / variance) / 2 + sum(strength / noise * TV)`.
    """

    seen: Observation
    variance: Callable[[Tensor], Tensor]  # of a pixel, from its expected value
    background: Tensor  # on the frame. The solve may lower it, unless it `is_fixed`
    is_fixed: bool
    places: Tensor | None  # on the frame: 1 where there may be a point
    slack: float  # the variance of the patch that stands for a point, which the blur leaves out
    strength: Tensor
    kernel_norm: Tensor  # A lone point's flux is known to the noise of a pixel over this.
    psf_error: Tensor  # as a share of the light that the blur moves
    slopes: tuple[float, ...]

    @property
    def canvas(self) -> Canvas:
        return self.seen.operator.canvas

    def blurred(self, parts: tuple[Tensor, ...]) -> Tensor:
        """On the grid of the operator's output."""
        whole = parts[0] if len(parts) == 1 else parts[0] + self._narrowed(parts[1])
        return self.seen.operator.block.blurred(whole)

    def _narrowed(self, points: Tensor) -> Tensor:
        """With the `slack` taken off, to first order. It is its own adjoint."""
        level = (1.0,) * len(self.slopes)
        bend = differences.gradient_adjoint(differences.gradient(points, level), level)
        return torch.add(points, bend, alpha=self.slack / 2)

    @cached_property
    def _narrowed_gain(self) -> Tensor:
        """The most that the narrowed blur amplifies, squared. It is 1 for a smooth PSF."""
        gain = self.seen.operator.gain.detach()
        bend = fourier.gradient_power(self.canvas.shape, (1.0, 1.0), gain)
        return (gain * (1 + self.slack / 2 * bend) ** 2).amax((-2, -1), keepdim=True).clamp_min(1)

    def start(self, extended: Tensor, points: Tensor | None) -> Light:
        """From guesses on the frame."""
        smooth = binomial(self.canvas.extend(extended), len(self.slopes)).clamp_min(0)
        return Light(
            smooth, points if points is None else self.canvas.embed(points), self.background
        )

    def with_background_fitted(self, light: Light, blurred: Tensor) -> Light:
        """Where the object is zero and the model is still too bright, the background gives way.

        Otherwise noise would be rectified into light, and too much haze would erase faint objects.
        """
        if self.is_fixed:
            return light
        expected = blurred[..., *self.canvas.frame] + light.background
        shift = self._left_over(expected, self._variance(expected).reciprocal())
        return light._replace(background=(light.background + shift).minimum(self.background))

    def _left_over(self, expected: Tensor, precision: Tensor | float) -> Tensor:
        """The smooth part of the residual."""
        counts = self._counted * precision
        if self.seen.saturated is not None:
            counts = counts * ~self.seen.saturated

        def nearby(values: Tensor) -> Tensor:
            return mirrored_mean(mirrored_mean(values, _BACKGROUND_REACH), _BACKGROUND_REACH)

        return nearby(counts * (self.seen.image - expected)) / nearby(counts).clamp_min(1e-12)

    def with_light_restored(self, light: Light) -> Light:
        """After one step of Richardson-Lucy, which gives back what the prior took from peaks.

        The background takes up any rest, so that the total is kept.
        """
        block, output = self.seen.operator.block, self.seen.operator.output
        shown = self.blurred(light.parts)[..., *self.canvas.frame].clamp_min(0)
        variance = self._variance(shown + light.background)
        precision = self._counted / variance
        lacking = self.seen.image - light.background - shown
        if self.seen.saturated is not None:
            lacking = torch.where(self.seen.saturated, lacking.clamp_min(0), lacking)
        # Light that is within the noise is left as it is, or the noise would come back too.
        terms = lacking, shown + _WITHIN_NOISE * variance.sqrt()
        pull, held = (block.transposed(output.embed(precision * term)) for term in terms)
        factor = (1 + pull / held.clamp_min(1e-6)).clamp(0.5, 2)
        points = None if light.points is None else light.points * factor
        light = Light(light.extended * factor, points, light.background)
        if self.is_fixed:
            return light
        expected = self.blurred(light.parts)[..., *self.canvas.frame] + light.background
        # The margin is free to fit noise, so faint light from there is background after all.
        faint = _FAINT_INFLOW * variance.sqrt()
        inflow = self._inflow(light.extended).clamp(-faint, faint)
        return light._replace(background=light.background + self._left_over(expected - inflow, 1.0))

    def _inflow(self, extended: Tensor) -> Tensor:
        """At each pixel, the light that comes from outside the frame less what it sends there."""
        block, inside = self.seen.operator.block, (..., *self.canvas.frame)
        ones = extended.new_ones(1, 1, *self.canvas.frame_shape)
        leaving = 1 - block.transposed(self.seen.operator.output.embed(ones))[inside]
        coming = block.blurred(extended * (1 - self.canvas.embed(ones)))[inside]
        return coming - extended[inside] * leaving

    def residual(self, light: Light) -> Tensor:
        """The data less the model, in standard deviations of the noise."""
        expected = self.blurred(light.parts)[..., *self.canvas.frame] + light.background
        return self._counted * (self.seen.image - expected) / self._variance(expected).sqrt()

    def with_points_bridged(self, light: Light) -> Light:
        """The extended part under each point, drawn from its surroundings.

        The data hardly tell it from the point, so it would be slow to forget a poor start.
        """
        if self.places is None:
            return light
        return light._replace(extended=fill_hidden(light.extended, self._covered(self.places) == 0))

    def _covered(self, places: Tensor) -> Tensor:
        return periodic_most(periodic_most(self.canvas.embed(places), 2), 2)

    @property
    def _counted(self) -> Tensor:
        everywhere = self.seen.image.new_ones(1, 1, *self.canvas.frame_shape)
        return everywhere if self.seen.observed is None else everywhere * self.seen.observed

    def _variance(self, expected: Tensor) -> Tensor:
        variance = self.variance(expected)
        return variance if self.seen.precision is None else variance / self.seen.precision

    def stage(
        self, light: Light, blurred: Tensor, prior_share: float, has_hessian: bool = True
    ) -> Stage:
        """The problem round `light`. The prior's blocks get `prior_share` of the step."""
        canvas, output, ndim = self.canvas, self.seen.operator.output, len(self.slopes)
        axes, inside = tuple(range(2, 2 + ndim)), (..., *canvas.frame)
        shown = blurred[inside].clamp_min(0)
        moved = (functools.reduce(torch.add, light.parts)[inside] - shown).abs().minimum(shown)
        variance = self._variance(shown + light.background) + (self.psf_error * moved) ** 2
        if light.points is not None:
            starlight = self.seen.operator.block.blurred(light.points)[inside]
            variance = variance + (_STAR_ERROR * starlight) ** 2
        counted = output.embed(self._counted)
        precision = output.extend(variance.reciprocal())

        # By Schur's test these steps are safe for any positive `sizes`.
        least = _LEAST_LIGHT * light.extended.mean(axes, keepdim=True)
        least = least.maximum(variance.amin(axes, keepdim=True).sqrt())
        sizes = [light.extended + least]
        reached = blurred.clamp_min(0) + least
        if light.points is not None and self.places is not None:
            sizes.append((binomial(light.points, ndim) + least) * canvas.embed(self.places))
            reached = self.seen.operator.block.blurred(sizes[0] + sizes[1]).maximum(least)
        curvature = self.seen.operator.block.transposed(counted * precision * reached)
        lowest = _LEAST_CURVATURE * curvature.mean(axes, keepdim=True)
        curvature = curvature.maximum(lowest.clamp_min(1e-6))
        steps = [(1 - prior_share) * size / curvature for size in sizes]
        steps[1:] = [step / self._narrowed_gain for step in steps[1:]]

        weight, noise = self._weight(light)
        rows, norms, widest = [(precision * (counted + 1e-8)).sqrt()], [], steps[0]
        shares = (1.0, _HESSIAN_SHARE)[: 1 + has_hessian]
        for order, share in enumerate(shares, start=1):
            roughness = (4 * sum(slope**2 for slope in self.slopes)) ** order
            widest = periodic_most(widest, ndim)
            rows.append((prior_share / len(shares) / (roughness * widest)).sqrt())
            norms.append(
                PixelNorm.of(share * weight / rows[-1], (), canvas.off_seams(order, weight))
            )
        steepest = steepest_slopes(self.seen.saturated, output, counted)
        columns = tuple(map(safe_sqrt, steps))
        problem = Problem(
            g=(Box(_ALMOST_ZERO), Box(0.0))[: len(columns)],
            f=(GaussianMisfit(counted.new_ones(()), counted, steepest), *norms),
            A=self._operator(columns, tuple(rows)),
            b=(rows[0] * output.embed(self.seen.image - light.background), *[None] * len(norms)),
            batched=True,
        )
        return Stage(problem, columns, tuple(rows), noise)

    def _weight(self, light: Light) -> tuple[Tensor, Tensor]:
        """The prior's weight at each pixel, and the noise that it follows.

        It falls across edges, which then keep their contrast, and small objects their light.
        """
        ndim = len(self.slopes)
        level = binomial(light.extended, ndim, 2) + self.canvas.extend(light.background)
        noise = self.variance(level).sqrt()
        first, *others = differences.gradient(light.extended, self.slopes)
        steepness = safe_sqrt(functools.reduce(_plus_square, others, first * first))
        steepness = binomial(steepness, ndim, 2) * (self.kernel_norm / _EDGE)
        if self.places is not None:  # Under a point, an edge is only that point's misfit.
            steepness = steepness * (1 - self._covered(self.places))
        return self.strength / (noise + steepness), noise

    def _operator(self, columns: tuple[Tensor, ...], rows: tuple[Tensor, ...]) -> FunctionPair:
        def forward(variables: Blocks) -> Blocks:
            parts = each(torch.mul, variables, columns)
            first = differences.gradient(parts[0], self.slopes)
            second = [differences.hessian(first, self.slopes)] if len(rows) > 2 else []
            return each(times, (self.blurred(parts), first, *second), rows)

        def adjoint(duals: Blocks) -> Blocks:
            data, first, *second = each(torch.mul, duals, rows)
            pull = self.seen.operator.block.transposed(data)
            if second:
                first = differences.add_hessian_adjoint(first, second[0], self.slopes)
            extended = times(differences.gradient_adjoint(first, self.slopes, pull), columns[0])
            return (extended, *(self._narrowed(pull) * column for column in columns[1:]))

        return FunctionPair(forward, adjoint)


def _plus_square(total: Tensor, part: Tensor) -> Tensor:
    return total.addcmul_(part, part)
