"""A grey picture as the estimator sees it: light, at any scale, with its clipped pixels marked."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from tvrestore.blind.regions import EdgeMap, Place
from tvrestore.blind.sharpness import EdgeWidths, edge_widths
from tvrestore.imaging.jpeg import LUMA
from tvrestore.imaging.tone import ToneCurve
from tvrestore.runtime.caching import cached_property

ZOOM = 2**0.5  # from one level of the pyramid to the next; level 0 is the picture itself
_LIGHTS = 2e-4  # the share of clipped pixels from which a picture has lights
_BURNT = 0.1  # and from which their rims rule its spectrum
_NIGHT = 0.25  # the highest median value of a night scene


def resized(image: Tensor, scale: float) -> Tensor:
    if scale == 1:
        return image
    return interpolate(image[None, None], scale_factor=scale, mode="bicubic", antialias=True)[0, 0]


class Picture:
    """Each form of it is worked out when it is first asked for. A sharp picture needs few.

    Args:
        values: `(C, h, w)` as stored, with white at 1.
        clipped: `(h, w)`, True where a pixel gives only a lower bound.
        curve: The tone curve that is taken to have made the values.
        grain: The standard deviation of the values' noise, with that of their quantisation.
    """

    def __init__(self, values: Tensor, clipped: Tensor, curve: ToneCurve, grain: float) -> None:
        self.values, self.clipped, self.curve, self.grain = values, clipped, curve, grain
        self._levels: dict[float, tuple[Tensor, Tensor]] = {}

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[1], self.values.shape[2]

    @cached_property
    def _standardised(self) -> tuple[Tensor, float]:
        light = luminance(self.curve.to_light(self.values))
        contrast = float(light.std().clamp_min(1e-12))
        return (light - light.mean()) / contrast, contrast

    @property
    def light(self) -> Tensor:
        """It has mean 0 and standard deviation 1."""
        return self._standardised[0]

    @property
    def contrast(self) -> float:
        """The standard deviation that the light had before."""
        return self._standardised[1]

    @cached_property
    def noise(self) -> Tensor:
        """The variance of `light` that the grain makes. The curve stretches it in highlights."""
        return (self.curve.slope(luminance(self.values)) * (self.grain / self.contrast)) ** 2

    @cached_property
    def edges(self) -> EdgeMap:
        return EdgeMap(luminance(self.values), self.clipped)

    @cached_property
    def widths(self) -> EdgeWidths:
        return edge_widths(luminance(self.values).numpy(), self.clipped.numpy())

    @property
    def has_lights(self) -> bool:
        return _has_lights(self.clipped)

    @property
    def is_night(self) -> bool:
        return is_night(self.values, self.clipped)

    @cached_property
    def is_burnt_out(self) -> bool:
        """Whether much of it is lights on a dark ground. Paper or a white wall is no light."""
        is_much = _BURNT < float(self.clipped.float().mean()) < 1
        return is_much and float(luminance(self.values)[~self.clipped].median()) < _NIGHT

    def part(self, place: Place) -> "Picture":
        return Picture(self.values[:, *place], self.clipped[place], self.curve, self.grain)

    def at(self, scale: float) -> tuple[Tensor, Tensor]:
        """Light and clipping at `scale`."""
        if scale not in self._levels:
            clipped = resized(self.clipped.to(self.light.dtype), scale) > 0.3
            self._levels[scale] = resized(self.light, scale), clipped
        return self._levels[scale]

    def view(self, scale: float, side: int) -> tuple[Tensor, Tensor]:
        """Light and clipping in the most telling square of `side` pixels, at `scale`."""
        light, clipped = self.at(scale)
        place = self.edges.best(round(side / scale))[1]
        scaled = tuple(slice(int(s.start * scale), int(s.start * scale) + side) for s in place)
        return light[scaled], clipped[scaled]


def luminance(channels: Tensor) -> Tensor:
    if len(channels) != 3:
        return channels.mean(0)
    return torch.tensordot(channels.new_tensor(LUMA), channels, 1)


def is_night(values: Tensor, clipped: Tensor) -> bool:
    return _has_lights(clipped) and float(luminance(values).median()) < _NIGHT


def _has_lights(clipped: Tensor) -> bool:
    return float(clipped.float().mean()) > _LIGHTS
