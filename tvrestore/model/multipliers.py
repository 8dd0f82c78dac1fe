"""The multipliers of the usual model, as `in_place` updates them. That module has the equations.

The usual model is a plane under TV, perhaps with second-order TV and bounds, whose data terms are
convolutions. An x here is the spectrum of an image, as pairs of reals. Each operation is one pass
through memory, so the multipliers are held in whatever form takes the fewest.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, view_as_complex, view_as_real
from torch.nn.functional import leaky_relu_

from tvrestore.model.canvas import Canvas
from tvrestore.model.forward import ConvolutionBlock
from tvrestore.model.functions import Bounds, GaussianMisfit, Misfit, PixelNorm
from tvrestore.model.posing import Posed
from tvrestore.model.priors import GradientBlock, HessianBlock
from tvrestore.model.terms import Identity, Term
from tvrestore.operators import differences, fourier
from tvrestore.operators.differences import Difference
from tvrestore.optim.blocks import Blocks, squared_norm


def is_usual(posed: Posed) -> bool:
    kinds = [type(term.block) for term in posed.terms if not isinstance(term.function, Bounds)]
    priors = [kind for kind in kinds if kind is not ConvolutionBlock]
    is_plane = len(posed.canvas.shape) == 2
    return is_plane and priors in ([GradientBlock], [GradientBlock, HessianBlock])


@dataclass
class _OfPriors:
    """One tensor `(B, planes, C, H, W)`, so that one operation serves several planes.

    The first and last planes are TV's: down and across. Second-order TV's lie between them, each
    beside the part of the gradient that it is a difference of.
    """

    values: Tensor
    canvas: Canvas
    slopes: tuple[float, ...]
    weights: tuple[Tensor, ...]  # of each order
    bends: tuple[tuple[int, Difference], ...]  # the part and the difference of each inner plane
    shares: Tensor  # how much each plane takes of that part at its own pixel

    @classmethod
    def of(cls, posed: Posed, terms: Sequence[Term], y: Sequence[Blocks]) -> "_OfPriors":
        (down, across), *second = y
        inner: Sequence[Tensor] = ()
        bends: Sequence[tuple[int, Difference]] = ()
        if isinstance(block := terms[-1].block, HessianBlock):
            inner, bends = second[0], differences.second_differences(block.slopes)
        weights = [t.function.least_length for t in terms if isinstance(t.function, PixelNorm)]
        if down.is_cpu:  # It vectorises no operation that has two single numbers.
            weights = [one.expand(-1, -1, *posed.canvas.shape).contiguous() for one in weights]
        shares = down.new_tensor([1, *(-bend.scale for _, bend in bends), 1]).view(1, -1, 1, 1, 1)
        values = torch.stack([down, *inner, across], 1)
        return cls(values, posed.canvas, posed.stack.slopes, tuple(weights), tuple(bends), shares)

    def add_forward(self, image: Tensor, scale: float) -> None:
        parts = differences.gradient(image, self.slopes)
        for planes, part in zip(self._by_part, parts, strict=True):
            self.values[:, planes].addcmul_(self.shares[:, planes], part[:, None], value=scale)
        for plane, (source, bend) in enumerate(self.bends, start=1):
            differences.add_neighbours(self.values[:, plane], parts[source], bend.times(scale))

    @property
    def _by_part(self) -> tuple[slice, slice]:
        cut = 1 + sum(source == 0 for source, _ in self.bends)
        return slice(cut), slice(cut, None)

    def divergence(self, extra: Tensor | None) -> Tensor:
        """`extra` less the adjoint."""
        down, *inner, across = self.values.unbind(1)
        terms = []
        for axis, (first, slope) in enumerate(zip((down, across), self.slopes, strict=True)):
            pairs = zip(inner, self.bends, strict=True)
            seconds = [(plane, bend.adjoint) for plane, (source, bend) in pairs if source == axis]
            terms.append((differences.added(first, seconds), Difference(axis - 2, -1, -slope)))
        return differences.added(extra, terms)

    def relax(self, relaxation: float) -> None:
        """The prox shortens each pixel's vector to the weight, and to nothing on a seam."""
        groups = self.values[:, :: self.values.shape[1] - 1], self.values[:, 1:-1]
        kept = self.shares.new_full((), 1 - relaxation)
        for order, (group, weight) in enumerate(zip(groups, self.weights, strict=False), start=1):
            lengths = self.canvas.fill_seams(_lengths(group).clamp_min_(weight), order, math.inf)
            group.mul_(torch.addcdiv(kept, weight, lengths, value=relaxation)[:, None])


def _lengths(group: Tensor) -> Tensor:
    """Over its planes and channels."""
    if not group.is_cpu:
        return torch.linalg.vector_norm(group, dim=(1, 2))[:, None]
    # On the CPU, a norm along any axis but the last is a hundred times slower than this.
    first, *others = (channel for plane in group.unbind(1) for channel in plane.split(1, 1))
    squares = first.square()
    for channel in others:
        squares.addcmul_(channel, channel)
    return squares.sqrt_()


@dataclass
class _OfBounds:
    """It is held as minus its own adjoint, and `bounds` are on that scale."""

    values: Tensor
    power: Tensor  # the block's scale, squared
    bounds: Bounds | None  # None if the image need only be positive

    @classmethod
    def of(cls, block: Identity, bounds: Bounds, y: Tensor) -> "_OfBounds":
        scale = torch.as_tensor(block.scale, dtype=y.dtype, device=y.device)
        is_positive = bounds.high is None and not torch.as_tensor(bounds.low).any()
        mirrored = None if is_positive else Bounds(bounds.high, bounds.low).times(-scale)
        return cls(y * -scale, scale.square(), mirrored)

    def relax(self, sigma: float, relaxation: float) -> None:
        if self.bounds is None:
            leaky_relu_(self.values, 1 - relaxation)
        else:
            self.values.sub_(self.bounds.times(sigma).prox(self.values, None), alpha=relaxation)


@dataclass
class _OfData:
    """It is `values * scale`."""

    values: Tensor
    forward: Tensor
    adjoint: Tensor
    misfit: Misfit
    target: Tensor
    most: Tensor | None  # that would still fit: the target, or infinity where it is saturated
    scale: float = 1.0
    share: tuple[float, Tensor] | None = None  # a Gaussian term's, for the last sigma

    @classmethod
    def of(cls, term: Term, y: Tensor, inverse_metric: Tensor) -> "_OfData":
        block, misfit, target = term.block, term.function, term.target
        assert isinstance(block, ConvolutionBlock) and isinstance(misfit, Misfit)
        assert target is not None
        most = None if misfit.steepest is None else misfit.steepest.reciprocal().add_(target)
        adjoint = view_as_complex(view_as_real(block.analysis.resolve_conj()) * inverse_metric)
        return cls(y, block.synthesis, adjoint, misfit, target, most)

    def add_forward(self, x: Tensor, scale: float) -> None:
        shape = self.target.shape[2:]
        blurred = fourier.from_spectrum(view_as_complex(x) * self.forward, shape, scaled=False)
        self.values, self.scale = blurred.add_(self.values, alpha=self.scale / scale), scale

    def relax(self, sigma: float, relaxation: float) -> None:
        """`values` come in over sigma, and leave with `1 - relaxation` still to be applied."""
        z, misfit, ratio = self.values, self.misfit, relaxation / (1 - relaxation)
        self.scale = sigma * (1 - relaxation)
        if not isinstance(misfit, GaussianMisfit):
            residual, step = (z - self.target).mul_(sigma), misfit.weight.new_full((), sigma)
            z.add_(misfit.conjugate_prox(residual, step), alpha=ratio / sigma)
            return
        # Its prox is a share of the way from the nearest value that fits.
        if self.share is None or self.share[0] != sigma:
            self.share = sigma, misfit.weight / (misfit.weight + sigma) * -ratio * misfit.counted
        nearest = self.target if self.most is None else Bounds(self.target, self.most).prox(z, None)
        z.lerp_(nearest, self.share[1])


@dataclass
class Multipliers:
    inverse_metric: Tensor  # from the spectrum of an adjoint to a step of x
    priors: _OfPriors
    box: _OfBounds | None
    data: tuple[_OfData, ...]

    @classmethod
    def of(cls, posed: Posed, y: Sequence[Blocks]) -> "Multipliers":
        """`y` has one block for each term, which may be written over."""
        inverse_metric, count = (
            posed.stack.synthesis * posed.stack.analysis,
            len(posed.objective.priors),
        )
        box, data = None, []
        for term, own in zip(posed.terms[count:], y[count:], strict=True):
            if isinstance(term.block, Identity) and isinstance(term.function, Bounds):
                box = _OfBounds.of(term.block, term.function, own)
            else:
                data.append(_OfData.of(term, own, inverse_metric))
        priors = _OfPriors.of(posed, posed.terms[:count], y[:count])
        return cls(inverse_metric, priors, box, tuple(data))

    def add_forward(self, x: Tensor, scale: float) -> None:
        """Add `scale * A x`."""
        for one in self.data:
            one.add_forward(x, scale)
        image = fourier.from_spectrum(view_as_complex(x), self.priors.canvas.shape, scaled=False)
        if self.box:
            self.box.values.addcmul_(self.box.power, image, value=-scale)
        self.priors.add_forward(image, scale)

    def add_adjoint(self, x: Tensor, scale: float) -> Tensor:
        """Add `scale * A^T q` to x, in place."""
        for one in self.data:
            spectrum = fourier.to_spectrum(one.values, 2)
            view_as_complex(x).addcmul_(one.adjoint, spectrum, value=scale * one.scale)
        divergence = self.priors.divergence(self.box.values if self.box else None)
        spectrum = fourier.to_spectrum(divergence, 2)
        return x.addcmul_(self.inverse_metric, view_as_real(spectrum), value=-scale)

    def relax(self, sigma: float, relaxation: float) -> None:
        """From z to q."""
        self.priors.relax(relaxation)
        for one in filter(None, (self.box, *self.data)):
            one.relax(sigma, relaxation)

    def copy(self) -> "Multipliers":
        priors = replace(self.priors, values=self.priors.values.clone())
        box = self.box and replace(self.box, values=self.box.values.clone())
        # A data term's values are replaced before they are written over.
        return Multipliers(self.inverse_metric, priors, box, tuple(map(replace, self.data)))

    def squared_change(self, before: "Multipliers", x: Tensor) -> Tensor:
        """`|before + A x - self|^2` for each image. It writes over `before`."""
        before.add_forward(x, 1.0)
        changes = [before.priors.values.sub_(self.priors.values)]
        if self.box and before.box:
            changes.append(before.box.values.sub_(self.box.values).mul_(self.box.power.rsqrt()))
        for old, new in zip(before.data, self.data, strict=True):
            changes.append(old.values.sub_(new.values, alpha=new.scale))
        return squared_norm(tuple(changes), batched=True)
