"""The second stage, which gives back the fine texture that total variation flattens.

That texture is still in the residual. A regularised inverse of the blur returns it to the image,
along with noise whose spectrum follows from that inverse, and whose level is the residual's own
nearby. `patches` then tells the two apart, with the first stage's result as its pilot.
"""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from tvrestore.model import patches
from tvrestore.model.objective import Objective, Observation
from tvrestore.model.patches import Grouping
from tvrestore.operators import fourier
from tvrestore.operators.neighbourhoods import mean_within
from tvrestore.operators.regions import Region
from tvrestore.optim.blocks import per_row

# The inverse is damped in proportion to the noise, and a good weight goes as the noise to 1 / 0.69.
_NOISE_POWER = 0.69
_FINAL_DAMPING, _ROUND_DAMPING = 0.4, 3.8
_NOISE_REACH = 24
_FINE = 0.3  # a squared frequency, in radians per pixel
_NOISE_PER_RESIDUAL = 1.25  # in variance: the first stage has fitted a part of the noise
# An estimated kernel's errors look like texture. So the stage allows for more noise, inverts the
# blur further to make up for it, and goes half way.
_ESTIMATE_NOISE, _ESTIMATE_DAMPING, _ESTIMATE_SHARE = 3.0, 0.5, 0.5


@dataclass(frozen=True)
class Method:
    grouping: Grouping
    rounds: int = 0  # of thresholding, which improve the pilot before the one Wiener filter


METHODS = {
    "sliding": Method(Grouping(stride=2)),
    "sparse": Method(Grouping(stride=4)),
    "matched": Method(Grouping(stride=4, size=16, reach=11), rounds=4),
}


@dataclass(frozen=True)
class Texture:
    """The stage for an objective with Gaussian data terms, whose frame lies at `place`.

    With `luma`, which holds the weights of the channels, only their weighted sum is changed.
    """

    objective: Objective
    method: Method
    place: Region
    luma: Tensor | None
    is_estimate: bool

    def restored(self, start: Tensor) -> Tensor:
        """From the canvas that minimises the objective, a better one."""
        image, residual = start, self._residuals(start)
        # Channels have noise of their own, so in their sum the squares of the weights count.
        power = self._mixed(_added(one.detach().square() for one in residual), 2)
        level = _NOISE_PER_RESIDUAL * mean_within(power, _NOISE_REACH)
        level = self._planes(self.objective.canvas.extend(level))
        if self.method.rounds:
            groups = self._groups(image)
            for _ in range(self.method.rounds):
                image = self._filtered(image, residual, groups, level, _ROUND_DAMPING, False)
                residual = self._residuals(image)
        damping, share = _FINAL_DAMPING, 1.0
        if self.is_estimate:
            level, damping = level * _ESTIMATE_NOISE, damping * _ESTIMATE_DAMPING
            share = _ESTIMATE_SHARE
        image = self._filtered(image, residual, self._groups(image), level, damping, True)
        return torch.lerp(start, image, share)

    def _residuals(self, image: Tensor) -> list[Tensor]:
        return [self._shared(seen, seen.residual(image)) for seen in self.objective.observations]

    def _shared(self, seen: Observation, values: Tensor) -> Tensor:
        """Times this data term's share of them all."""
        if len(self.objective.observations) == 1 or seen.usual_precision is None:
            return values
        return values * per_row(seen.usual_precision / self._precision, values)

    @property
    def _precision(self) -> Tensor | float:
        usual = [seen.usual_precision for seen in self.objective.observations]
        return 1.0 if usual[0] is None else _added(one for one in usual if one is not None)

    def _groups(self, image: Tensor) -> Tensor:
        return patches.groups_of(self._planes(self._mixed(image.detach())), self.method.grouping)

    def _filtered(
        self,
        image: Tensor,
        residual: list[Tensor],
        groups: Tensor,
        level: Tensor,
        damping: float,
        is_wiener: bool,
    ) -> Tensor:
        every, canvas = self.objective.observations, self.objective.canvas
        gain = _added(self._shared(seen, seen.operator.gain.detach()) for seen in every)
        inverse = (gain + damping * self._relative_noise(image)).reciprocal()
        if self.is_estimate:
            # A wrong kernel leaves broad ripples, which no patch can tell from shading, and most
            # of all round bright lights. So only fine detail returns, and little from those.
            roughness = fourier.gradient_power(canvas.shape, (1.0, 1.0), gain)
            inverse = inverse * roughness / (roughness + _FINE)
            residual = list(map(_trusted, every, residual))
        pull = _added(seen.pulled_back(own) for seen, own in zip(every, residual, strict=True))
        pull = fourier.to_spectrum(pull, 2)
        noisy = image + fourier.from_spectrum(pull * inverse, canvas.shape)
        colour = self._mixed((gain * inverse.square()).expand(*image.shape[:2], -1, -1))
        spectrum = patches.variances(fourier.from_spectrum(colour.flatten(0, 1), canvas.shape))
        if not is_wiener:  # The errors of the last round are noise too, and are whiter.
            spectrum = spectrum + spectrum.mean(1, keepdim=True)
        before, noisy = (self._planes(self._mixed(one)) for one in (image, noisy))
        after = patches.denoised(noisy, before if is_wiener else None, groups, spectrum, level)
        (top, left), (height, width) = self._rims, canvas.frame_shape
        change = (after - before)[:, top : top + height, left : left + width]
        return image + canvas.embed(change.unflatten(0, (len(image), -1)))

    def _relative_noise(self, like: Tensor) -> Tensor:
        """Over the contrast, up to a factor. It comes from the weight, which all tiles share."""
        objective = self.objective
        weight = objective.weight / like.shape[1] ** 0.5 / self._precision
        return per_row((weight / objective.contrast).detach() ** _NOISE_POWER + 1e-6, like)

    def _mixed(self, channels: Tensor, power: int = 1) -> Tensor:
        return channels if self.luma is None else (channels * self.luma**power).sum(1, keepdim=True)

    @property
    def _rims(self) -> list[int]:
        """Before each axis. They put the patches of all tiles on one grid."""
        return [patches.SIDE + span.start % self.method.grouping.stride for span in self.place]

    def _planes(self, canvases: Tensor) -> Tensor:
        """The frames `(B * C, h, w)`, with a rim from the margin."""
        planes, canvas = canvases.flatten(0, 1), self.objective.canvas
        for axis, (rim, size) in enumerate(zip(self._rims, canvas.frame_shape, strict=True), 1):
            length = rim + size + patches.SIDE
            places = torch.arange(
                length + -length % self.method.grouping.stride, device=planes.device
            )
            planes = planes.index_select(axis, (places - rim) % planes.shape[axis])
        return planes


def _added(parts: Iterable[Tensor]) -> Tensor:
    return functools.reduce(torch.add, parts)


def _trusted(seen: Observation, residual: Tensor) -> Tensor:
    """Less of it, where the data count for less than is usual."""
    if seen.precision is None or seen.usual_precision is None:
        return residual
    return residual * (seen.precision / per_row(seen.usual_precision, residual)).clamp_max(1)
