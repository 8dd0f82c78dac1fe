"""From an observation, a blur and a weight to `min g(x) + f(w)` subject to `Ax - w = b`.

The image is divided by its contrast and the objective by the gradient block's penalty. The
solver then sees the same scales for every image and weight, and one set of steps serves all.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, view_as_real

from tvrestore.model.canvas import Canvas
from tvrestore.model.stack import OperatorBlur, SpectralBlur, Stack, for_reals
from tvrestore.model.terms import TERMS, DataTerm, DiagonalQuadratic, OpenNorm
from tvrestore.operators import differences, fourier
from tvrestore.optim import Box, Function, Problem, Zero
from tvrestore.optim.blocks import per_row

# Weights of the first- and second-order terms, as multiples of the user's weight.
REGULARIZERS = {"tv": (1.0, 0.0), "tv2": (1.0, 0.5)}

# Penalties (the paper's sigma, block by block), measured to need the fewest iterations.
_GRADIENT_PENALTY = 5.0  # times the weight
_HESSIAN_SCALE = 0.5
_BOX_SCALE = 0.45
_DATA_PENALTY = {"gaussian": 0.05, "poisson": 0.2, "impulse": 5.0}
_LEAST_PENALTY = 1e-6  # keeps the metric invertible at weight 0
# The margin that a wide kernel sees settles slowly. A softer data block lets it move, and a finer
# tolerance waits for it, as tiles need if they are to agree. Both set in between these spans.
_NARROW, _WIDE = 16, 25
_WIDE_SOFTENING, _WIDE_PATIENCE = 3.0, 7.0
# A blur block magnifies the image in the solver's metric, and its moves with it, by about this.
_BLUR_BLOCK_SIZE = 9


@dataclass(frozen=True)
class Model:
    """What is minimised, apart from the data, the blur and the weight."""

    regularizer: str = "tv2"
    noise: str = "gaussian"
    boundary: str = "unknown"
    slopes: tuple[float, ...] = (1.0, 1.0)  # for each axis, the finest spacing over its own


@dataclass(frozen=True)
class Observation:
    """A batch `(B, C, *frame)` on the [0, 1] scale. Tensors of shape `(B,)` are per image."""

    image: Tensor
    contrast: Tensor
    low: Tensor | None = None
    high: Tensor | None = None
    observed: Tensor | None = None  # False where a pixel says nothing
    saturated: Tensor | None = None  # True where it gives only a lower bound
    guess: Tensor | None = None  # a stand-in for `image` at the start, free of outliers
    precision: Tensor | None = None  # how much each pixel counts in the data term; by default 1


class Posed:
    """The problem for the solver, with the way back from its variable to an image."""

    def __init__(
        self, seen: Observation, blur: Any, weight: Tensor, model: Model, span: int = 0
    ) -> None:
        """`blur` is a normalised PSF `(B or 1, C or 1, ...)`, or a linear map of gain about 1.

        `span` is the length of the PSF without its faint tails.
        """
        self.seen, self.model, self.weight = seen, model, weight
        image, ndim = seen.image, len(model.slopes)
        self.contrast = per_row(seen.contrast, image)
        frame = tuple(image.shape[2:])
        is_psf = isinstance(blur, Tensor)
        self.canvas = canvas = (
            Canvas(frame, frame)
            if model.boundary == "periodic"
            else Canvas.around(frame, blur.shape[2:] if is_psf else [1] * ndim)
        )
        self.blur = fourier.kernel_symbol(blur, canvas.shape) if is_psf else blur
        self.data = canvas.extend(image / self.contrast)
        guess = self.data if seen.guess is None else canvas.extend(seen.guess / self.contrast)

        # `unit` makes the data term's curvature about 1, and `strength` is the weight to match.
        strength, unit = per_row(weight, image), torch.ones_like(self.contrast)
        if model.noise == "gaussian":
            strength = strength / self.contrast
        elif model.noise == "poisson":
            unit = self.data.mean(tuple(range(1, image.ndim)), keepdim=True).clamp_min(0.05)
        strength = strength * unit
        penalty = (_GRADIENT_PENALTY * strength).clamp_min(_LEAST_PENALTY)
        functions = self._prior_and_box(strength / penalty)

        roughness = fourier.gradient_power(canvas.shape, model.slopes, image)
        second_order = REGULARIZERS[model.regularizer][1] > 0
        metric = roughness + (_HESSIAN_SCALE * roughness) ** 2 if second_order else roughness
        boxed = seen.low is not None or seen.high is not None
        spectrum = fourier.to_spectrum(guess, ndim)
        gain = fourier.power(self.blur) if is_psf else torch.ones_like(self.contrast)
        metric = metric + (_BOX_SCALE**2 if boxed else _LEAST_PENALTY)

        # A periodic Gaussian term is diagonal on the spectrum. In g it costs no transform.
        alike = seen.observed is None and seen.saturated is None and seen.precision is None
        in_g = alike and is_psf and model.boundary == "periodic" and model.noise == "gaussian"
        span = span if canvas.seams and ndim == 2 else 0
        wide = min(max((span - _NARROW) / (_WIDE - _NARROW), 0), 1)
        blur_scale = (_DATA_PENALTY[model.noise] / _WIDE_SOFTENING**wide / penalty).sqrt()
        # What an iteration's move is measured against.
        self.size = math.sqrt(self.data[0].numel())
        self.size *= 1 if in_g else _BLUR_BLOCK_SIZE / _WIDE_PATIENCE**wide
        if not in_g:
            metric = torch.addcmul(metric, blur_scale**2, gain)
        metric = metric.reshape(*[1] * (image.ndim - metric.ndim), *metric.shape)
        doubled = fourier.multiplicity(canvas.shape[-1], image)
        synthesis = (metric * (doubled * math.prod(canvas.shape))).rsqrt()
        analysis = synthesis * doubled

        block: SpectralBlur | OperatorBlur | None = None
        g: Function = Zero()
        targets: list[Tensor | None] = [None] * len(functions)
        if in_g:
            curvature = for_reals(gain / (metric * penalty))
            g = DiagonalQuadratic(
                curvature, view_as_real(spectrum * self.blur.conj() * (analysis / penalty))
            )
        else:
            target = self.data * blur_scale
            targets.append(target)
            degree = 2 if model.noise == "gaussian" else 1
            functions.append(self._data_term(unit / (penalty * blur_scale**degree), target))
            if is_psf:
                scaled = self.blur * blur_scale
                block = SpectralBlur(scaled * synthesis, scaled.conj() * analysis)
            else:
                block = OperatorBlur(blur, blur_scale, canvas.frame, canvas.margins)

        self.stack = Stack(
            shape=canvas.shape,
            synthesis=for_reals(synthesis),
            doubled=for_reals(doubled)[None, None],
            analysis=for_reals(analysis),
            slopes=model.slopes,
            hessian_slopes=tuple(_HESSIAN_SCALE * s for s in model.slopes)
            if second_order
            else None,
            box_scale=_BOX_SCALE if boxed else None,
            blur=block,
        )
        self.start = self.stack.variable(spectrum)
        self.problem = Problem(
            g, tuple(functions), self.stack, b=tuple(targets), batched=True, shrinkable=is_psf
        )

    def _prior_and_box(self, strength: Tensor) -> list[Function]:
        first, second = REGULARIZERS[self.model.regularizer]
        functions: list[Function] = [self._norm(first * strength, 1)]
        if second:
            functions.append(self._norm(second / _HESSIAN_SCALE * strength, 2))
        if self.seen.low is not None or self.seen.high is not None:
            low, high = (
                None if end is None else per_row(end, self.data) * _BOX_SCALE / self.contrast
                for end in (self.seen.low, self.seen.high)
            )
            functions.append(Box(low, high))
        return functions

    def _norm(self, weight: Tensor | float, order: int) -> OpenNorm:
        masked = weight * self.canvas.off_seams(order, self.data) if self.canvas.seams else None
        return OpenNorm(weight, 1, masked)

    def _data_term(self, weight: Tensor, data: Tensor) -> DataTerm:
        seen = self.seen
        counted = seen.image.new_ones(1, 1, *self.canvas.frame_shape)
        if seen.observed is not None:
            counted = counted * seen.observed
        over = None if seen.saturated is None else self.canvas.embed(counted * ~seen.saturated)
        if seen.precision is not None:
            weight = weight * self.canvas.extend(seen.precision)
        extra = [data] if self.model.noise == "poisson" else []
        return TERMS[self.model.noise](weight, self.canvas.embed(counted), over, *extra)

    def image(self, variable: Tensor) -> Tensor:
        """The whole canvas, inside the box and on the observation's scale."""
        image = self.stack.image(variable) * self.contrast
        if self.seen.low is not None:
            image = torch.maximum(image, per_row(self.seen.low, image))
        if self.seen.high is not None:
            image = torch.minimum(image, per_row(self.seen.high, image))
        return image

    def objective_terms(self, image: Tensor) -> Tensor:
        """The objective at a canvas from `image`, pixel by pixel and in the user's terms."""
        model, canvas = self.model, self.canvas
        if isinstance(self.blur, Tensor):
            spectrum = fourier.to_spectrum(image, len(canvas.shape))
            blurred = fourier.from_spectrum(spectrum * self.blur, canvas.shape)
        else:
            blurred = canvas.embed(self.blur.forward(image[..., *canvas.frame]))
        data = self.data * self.contrast
        misfit = self._data_term(data.new_ones(()), data).value(blurred - data)
        first, second = REGULARIZERS[model.regularizer]
        slope = differences.gradient(image, model.slopes)
        prior = self._norm(first, 1).value(slope)
        if second:
            prior = prior + self._norm(second, 2).value(differences.hessian(slope, model.slopes))
        return misfit.sum(1, keepdim=True) + per_row(self.weight, image) * prior
