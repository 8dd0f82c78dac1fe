"""The shots of a burst: which to keep, and each as it looks from the base's point of view."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from tvrestore.fusion.registration import Pose, register, sampled
from tvrestore.limits import SMALLEST_ESTIMATED
from tvrestore.operators.neighbourhoods import gaussian, least_within
from tvrestore.operators.regions import Region
from tvrestore.operators.scaling import block_means
from tvrestore.restore.pieces import Piece, Reader
from tvrestore.restore.survey import Origin, Survey
from tvrestore.runtime.threads import checkpoint

_SHARPNESS_PIXELS, _OVERVIEW_SIDE = 2e6, 1000
_BASES_TRIED = 3
_STRIP_ROWS = 128  # of a reduced copy, made from one read


@dataclass(frozen=True)
class Opened:
    """One shot's pixels, a batch of one."""

    read: Reader
    shape: tuple[int, ...]  # (C, H, W)
    table_step: float = 0.0
    origin: Origin | None = None

    def on_host(self, region: Region) -> Piece:
        return self.read(region).to(torch.device("cpu"))


@dataclass(frozen=True)
class Source:
    """A shot that need not be in memory yet."""

    name: str
    open: Callable[[], Opened]


@dataclass(frozen=True)
class Shot:
    place: int  # among the sources
    name: str
    opened: Opened
    scale: float  # the value that counts as 1
    sharpness: float
    overview: Tensor  # (C, h, w), `factor` times smaller
    factor: int
    pose: Pose | None = None  # None for the base

    @property
    def frame(self) -> tuple[int, ...]:
        return self.opened.shape[1:]

    @property
    def overview_frame(self) -> tuple[float, ...]:
        return tuple(n / self.factor for n in self.frame)

    def view(
        self, region: Region, device: torch.device | str = "cpu"
    ) -> tuple[Tensor, Tensor, Tensor]:
        """A region of the base: this shot's values there, and where it saw them.

        The last are its values before they were matched to the base's exposure.
        """
        if self.pose is None:
            piece = self.opened.read(region).to(torch.device(device))
            values = piece.filled().float() / self.scale
            return values, piece.mask().all(1, keepdim=True), values
        places = self.pose.places(self.frame, region)
        # Only what the region maps to is read, with the reach of the interpolation.
        starts = [
            min(max(math.floor(p.min()) - 2, 0), n - 1)
            for p, n in zip(places, self.frame, strict=True)
        ]
        part = tuple(
            slice(start, min(max(math.ceil(p.max()) + 3, start + 1), n))
            for start, p, n in zip(starts, places, self.frame, strict=True)
        )
        piece = self.opened.read(part).to(torch.device(device))
        within = [p - start for p, start in zip(places, starts, strict=True)]
        own = sampled(piece.filled().float() / self.scale, *within)
        inside = np.logical_and(
            *((p >= 0) & (p <= n - 1) for p, n in zip(places, self.frame, strict=True))
        )
        seen = torch.as_tensor(inside, device=own.device)[None, None]
        if piece.visible is not None:
            whole = least_within(piece.mask().all(1, keepdim=True).float(), 1)
            seen = seen & (sampled(whole, *within) > 0.9)
        gains, offsets = (
            own.new_tensor(one)[:, None, None] for one in (self.pose.gains, self.pose.offsets)
        )
        return torch.addcmul(offsets, gains, own), seen, own


@dataclass(frozen=True)
class Burst:
    shots: list[Shot]  # the base, and then the others from the sharpest down
    left_out: dict[str, str]  # by name, with the cause
    spare: int  # how many more there were, which were not among the sharpest


def _reduced(opened: Opened, factor: int) -> Tensor:
    rows, (height, width) = _STRIP_ROWS * factor, opened.shape[1:]
    tops = range(0, height - factor + 1, rows)
    strips = (opened.on_host((slice(top, top + rows), slice(0, width))) for top in tops)
    return torch.cat([block_means(strip.filled().float(), factor) for strip in strips], 2)


def _sharpness(opened: Opened) -> float:
    """The power of its edges over its contrast, which no exposure changes."""
    factor = math.ceil(math.sqrt(math.prod(opened.shape[1:]) / _SHARPNESS_PIXELS))
    grey = gaussian(_reduced(opened, factor).mean(1, keepdim=True), 1.0)
    edges = sum(grey.diff(dim=axis).square().mean() for axis in (-2, -1))
    return float(edges / grey.var().clamp_min(1e-30))


def _shot(place: int, source: Source, sharpness: float) -> Shot:
    opened = source.open()
    scale = float(Survey.of(opened.on_host, (1, *opened.shape)).scale_and_range[0])
    factor = max(round(math.sqrt(math.prod(opened.shape[1:])) / _OVERVIEW_SIDE), 1)
    return Shot(
        place, source.name, opened, scale, sharpness, _reduced(opened, factor)[0] / scale, factor
    )


def choose(
    sources: Sequence[Source], base: int | None, keep: int, advance: Callable[[float], None]
) -> Burst:
    """The `keep` sharpest that register with the base. `advance` is told of shares of this work."""
    if len(sources) < 2:
        raise ValueError(
            f"fusing needs two frames or more, but there {'is 1' if sources else 'are 0'}"
        )
    sharpness, shape = [], None
    for source in sources:  # One at a time, so that a long video need not fit in memory.
        checkpoint()
        opened = source.open()
        _check_shape(source.name, opened.shape, sources[0].name, shape := shape or opened.shape)
        sharpness.append(_sharpness(opened))
        advance(1 / len(sources))
    order = sorted(range(len(sources)), key=lambda place: -sharpness[place])

    def around(first: int) -> Burst:
        shots, left_out = [_shot(first, sources[first], sharpness[first])], dict[str, str]()
        for place in (place for place in order if place != first):
            if len(shots) == keep or len(left_out) >= 2 * keep:
                break
            checkpoint()
            shot = _shot(place, sources[place], sharpness[place])
            if pose := register(shots[0].overview, shot.overview, shot.overview_frame):
                shots.append(replace(shot, pose=pose))
            else:
                left_out[shot.name] = f"it could not be registered with {shots[0].name}"
        return Burst(shots, left_out, len(sources) - len(shots) - len(left_out))

    best = around(order[0] if base is None else base)
    # The sharpest frame may be the very one that does not belong.
    for other in order[1:_BASES_TRIED] if base is None else ():
        if len(best.shots) <= len(best.left_out):
            best = max(best, around(other), key=lambda burst: len(burst.shots))
    if len(best.shots) < 2:
        raise ValueError(
            f"fewer than two frames are usable: {', '.join(list(best.left_out)[:5])} could not be "
            f"registered with {best.shots[0].name}"
        )
    return best


def _check_shape(name: str, shape: Sequence[int], first: str, wanted: Sequence[int]) -> None:
    def described(sides: Sequence[int]) -> str:
        return f"{sides[2]} x {sides[1]} with {sides[0]} channel{'s' * (sides[0] > 1)}"

    if tuple(shape) != tuple(wanted):
        raise ValueError(
            f"the frames differ in size: {name} is {described(shape)}, "
            f"but {first} is {described(wanted)}"
        )
    if min(shape[1:]) < SMALLEST_ESTIMATED:
        raise ValueError(
            f"{name} is {described(shape)}; fusing needs {SMALLEST_ESTIMATED} pixels a side"
        )
