"""A bounded sample of an image, from which everything that must hold for all of it is decided."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from tvrestore.imaging import jpeg, profiles, units
from tvrestore.imaging.background import SPARSE, Background
from tvrestore.imaging.profiles import Profile
from tvrestore.imaging.units import FAR
from tvrestore.optim.blocks import median
from tvrestore.restore import tiling
from tvrestore.restore.pieces import Piece, Reader
from tvrestore.restore.sampling import Sample, Sampling
from tvrestore.runtime.tracing import is_opaque, to_numpy

_JPEG_WHITE = 0.95
_MANY_WINDOWS = 6
_CLIPPED_TIES = 5
_DIMMEST_PICTURE = 0.2  # Floats that reach no higher are in units of their own.


@dataclass(frozen=True)
class Origin:
    """What a file says of the instrument that made it."""

    profile: Profile | None = None
    gain: float | None = None  # in the file's units for each photon
    saturation: float | None = None  # in the file's units
    likeliest: Profile | None = None  # whose advice to give, even if the file does not say


@dataclass(frozen=True)
class Survey:
    """Tensors of shape `(B,)` are per image. All values are in the image's own units."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    windows: Tensor  # (B, count, C, *window)
    places: list[tiling.Region]  # of the windows
    visible: Tensor | None  # like `windows`, if anything in them is missing
    has_holes: Tensor  # anywhere in the image
    least: Tensor
    most: Tensor
    sample: Sample | None = None  # only when the blur is to be estimated
    table_steps: tuple[float, ...] = ()  # of each image's JPEG table, if the images are files
    origin: Origin = dataclasses.field(default_factory=Origin)
    given_scale: float | None = None  # for floats, in place of their peak
    has_precision: bool = False  # Its file gives the variance of each pixel.
    has_own_bounds: bool = False  # the user's, so that it does not matter whether this is a sky
    job_samples: float = 0  # in all the files that its process will restore
    device: torch.device | None = None  # that will solve it, if that is not the survey's own

    @classmethod
    def of(cls, read: Reader, shape: Sequence[int], sampling: Sampling | None = None) -> "Survey":
        """Display over an image of `shape`, holding no more than a tile of it at a time."""
        tiles, extremes = extremes_by_tile(read, shape)
        places = _seeing_places(shape[2:], tiles, extremes[:, 2].mean(1))
        survey = cls.from_parts(shape, places, [read(place) for place in places], extremes)
        if sampling is None:
            return survey
        strips = [sampling.reduced(read(strip).filled()) for strip in sampling.strips]
        if list(sampling.windows) == survey.places:
            sample = dataclasses.replace(
                sampling.sample(strips, []), details=survey.windows.detach()
            )
        else:
            sample = sampling.sample(strips, [read(place).filled() for place in sampling.windows])
        return dataclasses.replace(survey, sample=sample)

    @classmethod
    def from_parts(
        cls,
        shape: Sequence[int],
        places: list[tiling.Region],
        windows: Sequence[Piece],
        ends: Tensor,
    ) -> "Survey":
        """`ends` has `extremes_of` each part of the images, `(parts, 3, B)`."""
        (least, most), holes = _overall(ends), ends[:, 2].amax(0) > 0
        visible = None
        if any(window.visible is not None for window in windows):
            visible = torch.stack([window.mask() for window in windows], 1)
            if shape[0] == 1 and not is_opaque(
                visible
            ):  # A window that is mostly a hole tells little.
                shares = visible[0].flatten(1).sum(1)
                kept = to_numpy(2 * shares >= shares.max()).nonzero()[0].tolist()
                visible, places, windows = (
                    visible[:, kept],
                    [places[i] for i in kept],
                    [windows[i] for i in kept],
                )
        filled = [w.pixels if visible is None else w.filled() for w in windows]
        stacked = units.to_working(
            filled[0][:, None] if len(filled) == 1 else torch.stack(filled, 1)
        )
        dtype, has_precision = windows[0].pixels.dtype, windows[0].precision is not None
        facts = tuple(shape), dtype, stacked, places, visible, holes, least, most
        return cls(*facts, has_precision=has_precision)

    def spanning(self, ends: Tensor) -> "Survey":
        """As one plane of a series, whose parts have these `extremes_of`."""
        least, most = _overall(ends)
        return dataclasses.replace(self, least=least, most=most)

    def middles(self) -> Tensor:
        """`windows`, or only the middle quarter of each if there are many and they hide nothing."""
        if len(self.places) < _MANY_WINDOWS or self.visible is not None:
            return self.windows
        middle: tiling.Region = tuple(slice(n // 4, n - n // 4) for n in self.windows.shape[3:])
        return self.windows[..., *middle]

    @functools.cached_property
    def background(self) -> Background:
        return Background.of(self.windows, self.visible, self.places, self.shape[2:])

    def look_ahead(self) -> None:
        """Work out now the costly things that an estimate of the blur will ask for."""
        _ = self.background, self.jpeg_steps

    @property
    def peak(self) -> Tensor:
        return torch.maximum(self.most, -self.least)

    @functools.cached_property
    def scale_and_range(self) -> tuple[Tensor, Tensor, Tensor]:
        """What counts as 1, and on that scale the lowest and highest value that data can take."""
        one = torch.ones_like(self.most)
        if not self.dtype.is_floating_point:
            low, high = units.integer_range(self.dtype)
            return one * float(high), one * (low / high), one
        not_negative, not_over_one = self._within_unit_range()
        is_picture = not_negative & not_over_one & (self.peak >= _DIMMEST_PICTURE)
        if not self.has_own_bounds:
            # Stars and beads are measurements in any units: their peaks have to be free to grow.
            is_picture = is_picture & ~(self.background.flat_share >= SPARSE).all(1)
            # Cutting off the noise of a level at zero would add light.
            not_negative = not_negative & ~self.background.is_found(is_picture).any(1)
        from_zero = is_picture | (self.least >= 0) | not_negative
        scale = torch.where(is_picture | (self.peak == 0), one, self.peak)
        if self.given_scale:
            scale, is_picture = one * self.given_scale, torch.zeros_like(is_picture)
        return scale, torch.where(from_zero, 0, -FAR * one), torch.where(is_picture, one, FAR)

    @property
    def quantum(self) -> Tensor:
        """The step between values, on the [0, 1] scale; 0 for floats."""
        scale = self.scale_and_range[0].detach()
        return torch.zeros_like(scale) if self.dtype.is_floating_point else 1 / scale

    @functools.cached_property
    def profiles(self) -> list[Profile]:
        """The kind of each image."""
        count, channels = self.shape[:2]
        if len(self.shape) == 5:
            return [profiles.MICROSCOPE] * count
        if self.origin.profile:
            return [self.origin.profile] * count
        may_be_picture = self.dtype.is_floating_point or self.dtype.itemsize == 1 or channels == 3
        if is_opaque(self.windows):
            return [profiles.PHOTOGRAPH if may_be_picture else profiles.PLAIN] * count
        _, low, high = self.scale_and_range
        pictures = (low == 0) & (high == 1) & may_be_picture
        if self.dtype.itemsize > 1 and channels == 3 and not self.has_own_bounds:
            # Deep colour that is nearly all background is an astronomer's stack.
            pictures = pictures & ~(self.background.flat_share >= SPARSE).all(1)
        if pictures.all() or self.has_own_bounds:
            skies = [False] * count
        else:
            skies = to_numpy(self.background.is_found(pictures).any(1)).tolist()
        return [
            profiles.PHOTOGRAPH if is_picture else profiles.SKY if is_sky else profiles.PLAIN
            for is_picture, is_sky in zip(to_numpy(pictures), skies, strict=True)
        ]

    @functools.cached_property
    def saturation_level(self) -> Tensor:
        """On the [0, 1] scale, the value from which a pixel may have been clipped."""
        scale, _, high = self.scale_and_range
        top = (self.most / scale).detach()
        # JPEG leaves a clipped area a count or two short of white.
        level = torch.where((high == 1) & (top <= 1), torch.full_like(top, 0.99), FAR)
        if not self.dtype.is_floating_point:
            for bits in (10, 12, 14, 16):  # A camera's converter, in a wider integer.
                level = torch.where(self.most == 2**bits - 1, torch.minimum(level, top), level)
        if self.origin.saturation is not None:
            level = level.minimum(self.origin.saturation / scale.detach())
        if self.origin.profile and not is_opaque(self.windows):
            # Noise would not let several pixels share the very highest value.
            ties = (_rows(self.windows) == self.most[:, None]).sum(1)
            is_clipped = (ties >= _CLIPPED_TIES) & (100 * ties < self.windows[0].numel())
            level = torch.where(is_clipped, torch.minimum(level, top), level)
        return level

    @functools.cached_property
    def photograph_white(self) -> Tensor:
        """The same, allowing for JPEG's ripples."""
        level = self.saturation_level
        is_jpeg = level.new_tensor(self.jpeg_steps) > 0
        return torch.where(is_jpeg & (level < 1), level.clamp_max(_JPEG_WHITE), level)

    @functools.cached_property
    def jpeg_steps(self) -> list[float]:
        """How coarsely each image was quantised, or 0. Its pixels may show an earlier saving."""
        steps = list(self.table_steps or [0.0] * self.shape[0])
        eight_bits = self.dtype == torch.uint8 or self.dtype.is_floating_point
        if eight_bits and len(self.shape) == 4 and not is_opaque(self.windows):
            middles = self.windows.detach()[:, self.windows.shape[1] // 2]
            scales = to_numpy(self.scale_and_range[0])
            for row, (window, scale) in enumerate(zip(middles, scales, strict=True)):
                steps[row] = max(steps[row], jpeg.step_from_pixels(to_numpy(window) / scale))
        return steps

    def _within_unit_range(self) -> tuple[Tensor, Tensor]:
        """For each end of [0, 1]. Single pixels may pass it by noise, but whole patches may not."""
        excess = torch.stack([-self.least, self.most - 1]).detach()
        if is_opaque(excess) or bool((excess > 0).any()):
            planes = self.windows.detach().flatten(1, -3)
            means = _rows(functional.avg_pool2d(planes, [min(5, n) for n in planes.shape[-2:]]))
            rows = _rows(planes)
            stride = rows.shape[1] // 10_000 | 1
            steps = rows[:, ::stride] - torch.cat(
                [rows[:, :1], rows[:, stride - 1 : -1 : stride]], 1
            )
            noise = median(steps.abs()) / 0.95
            peak = self.peak.detach()
            unit = torch.stack([peak, peak.clamp_max(1)])
            patches = torch.stack([-means.amin(1), means.amax(1) - 1]) - noise
            excess = (
                torch.maximum(patches, excess - torch.minimum(7 * noise, 0.6 * unit)) - 0.01 * unit
            )
        return excess[0] <= 0, excess[1] <= 0


def extremes_by_tile(read: Reader, shape: Sequence[int]) -> tuple[list[tiling.Tile], Tensor]:
    """`extremes_of` each tile, holding no more than one at a time."""
    tiles = tiling.cut(shape[1:], [1] * len(shape[2:]), "auto").tiles()
    # One table, filled in place. A small tensor kept for each tile would lodge between the
    # tiles' freed buffers and keep the allocator from using them again.
    first = extremes_of(read(tiles[0].core))
    extremes = first.new_empty(len(tiles), *first.shape)
    for index, tile in enumerate(tiles):
        extremes[index] = extremes_of(read(tile.core)) if index else first
    return tiles, extremes


def extremes_of(piece: Piece) -> Tensor:
    """Each image's least and most visible value, and the share that is missing: `(3, B)`."""
    if piece.visible is None and piece.pixels.dtype == torch.uint8:
        ends = [_rows(piece.pixels).amin(1), _rows(piece.pixels).amax(1)]
        return units.to_working(torch.stack([*ends, torch.zeros_like(ends[0])]))
    values = _rows(units.to_working(piece.pixels))
    if piece.visible is None:
        return torch.stack([values.amin(1), values.amax(1), values.new_zeros(len(values))])
    visible = _rows(piece.mask())
    least = torch.where(visible, values, torch.inf).amin(1)
    most = torch.where(visible, values, -torch.inf).amax(1)
    return torch.stack([least, most, (~visible).to(values.dtype).mean(1)])


def _overall(ends: Tensor) -> tuple[Tensor, Tensor]:
    least, most = ends[:, 0].amin(0), ends[:, 1].amax(0)
    # The ends of a wholly hidden image are still infinite, and the wrong way round.
    return torch.where(least > most, 0, least), torch.where(least > most, 0, most)


def _seeing_places(
    frame: Sequence[int], tiles: Sequence[tiling.Tile], missing: Tensor
) -> list[tiling.Region]:
    """The usual windows or, in a mosaic that is mostly holes, some on its fullest tiles."""
    places = tiling.survey_windows(frame)
    if len(tiles) == 1 or is_opaque(missing) or missing.mean() < 0.5:
        return places
    fullest = to_numpy(missing.argsort(stable=True)[: len(places)]).tolist()
    return [tiling.moved_to(places[0], tiles[index].core, frame) for index in fullest]


def _rows(values: Tensor) -> Tensor:
    return values.reshape(len(values), -1)
