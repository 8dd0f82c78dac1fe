"""A series from a file, seen as a list of upright images for the restorer."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import torch

from tvrestore.files.document import Series, upright
from tvrestore.files.storage import Pixels, mapped
from tvrestore.imaging import jpeg, profiles, units
from tvrestore.psf.stored import StoredPsf
from tvrestore.restore.blurs import Instrument
from tvrestore.restore.pieces import Piece, acquired_depth
from tvrestore.restore.sampling import Sampling
from tvrestore.restore.survey import Origin, Survey
from tvrestore.restore.tiling import Region

_UNNAMED = "QI"


@dataclass(frozen=True)
class Planes:
    """Each plane, or each volume if `rank` is 3, is an image with the samples as channels."""

    series: Series  # with `axes` as they are to be understood
    rank: int
    nodata: float | None = None  # the user's, beside any that the file has
    mask: "Planes | None" = None  # the user's, for each image or one for all

    @classmethod
    def of(cls, series: Series, rank: int, axes: str | None = None) -> "Planes":
        """`axes` is the user's word for what the axes are."""
        if axes is not None:
            series = _relabelled(series, axes)
        elif series.axes_from == "array" and rank == 2:
            _check_rows_and_columns(series)
        if rank == 3 and "Z" not in series.axes:
            series = dataclasses.replace(series, axes=_with_depth(series))
        return cls(series, rank)

    @property
    def _outer(self) -> list[int]:
        return [i for i, axis in enumerate(self.series.axes) if axis not in "S" + self._frame]

    @property
    def _frame(self) -> str:
        return "ZYX"[-self.rank :]

    @property
    def _channels(self) -> list[int]:
        return [i for i in range(self.series.size("S")) if i != self.series.alpha]

    @property
    def count(self) -> int:
        return math.prod(self.series.pixels.shape[i] for i in self._outer)

    @property
    def shape(self) -> tuple[int, ...]:
        """`(C, *frame)` of one image."""
        hollow = np.broadcast_to(np.uint8(0), self.series.pixels.shape)
        return (len(self._channels), *self._image(hollow, 0).shape[1:])

    @property
    def spacing(self) -> tuple[float, ...] | None:
        known, turned = self.series.spacing, self.series.metadata.orientation > 4
        frame = self._frame[:-2] + "XY" if turned else self._frame
        return tuple(known[axis] for axis in frame) if set(frame) <= set(known) else None

    def place_on(self, axis: str, index: int) -> int | None:
        """Where image `index` lies along an axis such as C."""
        names = [self.series.axes[i] for i in self._outer]
        return self._place(index)[names.index(axis)] if axis in names else None

    @property
    def outer_axes(self) -> dict[int, str]:
        """The axes along which images follow one another, by their place in the series."""
        return {i: self.series.axes[i] for i in self._outer}

    def index_at(self, position: Mapping[int, int]) -> int:
        """The image at this place along each of those axes."""
        index = 0
        for axis in self._outer:
            index = index * self.series.pixels.shape[axis] + position.get(axis, 0)
        return index

    def place_of(self, index: int) -> dict[int, int]:
        """The inverse of `index_at`."""
        return dict(zip(self._outer, self._place(index), strict=True))

    def _place(self, index: int) -> tuple[int, ...]:
        sizes = [self.series.pixels.shape[i] for i in self._outer]
        return tuple(map(int, np.unravel_index(index, sizes))) if sizes else ()

    def _image(self, array: np.ndarray, index: int) -> np.ndarray:
        """A view `(S, *frame)` into an array that is laid out like the series."""
        axes = self.series.axes
        if "S" not in axes:
            array, axes = array[..., None], axes + "S"
        view = array.transpose(*self._outer, *map(axes.index, "S" + self._frame))
        return upright(view[self._place(index)], self.series.metadata.orientation, -2, -1)

    def read(self, index: int, region: Region = ()) -> Piece:
        """A batch of one."""
        samples = self._samples(index, region)
        colours = samples[self._channels]
        masks = list(self._masks(index, region))
        if self.series.alpha is not None:
            alpha = samples[[self.series.alpha]]
            masks.append(alpha > 0)
            if self.series.premultiplied:
                colours = _scaled(colours, 1 / np.where(alpha > 0, _opacity(alpha), 1))
        visible = None
        if masks:
            visible = np.broadcast_to(functools.reduce(np.logical_and, masks), colours.shape)
        known = None if visible is None else torch.from_numpy(visible.copy())[None]
        piece = Piece.of(units.from_numpy(colours)[None], known, [self.nodata, self.series.nodata])
        if self.series.precision is None:
            return piece
        precision = self._of_colours(self.series.precision, index, region)
        return piece._replace(precision=units.from_numpy(precision)[None])

    def _of_colours(self, array: Pixels, index: int, region: Region) -> np.ndarray:
        """From an array that is laid out like the series."""
        return self._image(mapped(array), index)[:, *region][self._channels]

    def _masks(self, index: int, region: Region) -> Iterator[np.ndarray]:
        if self.rank == 3:
            volume = self._image(mapped(self.series.pixels), index)
            if (depth := acquired_depth(volume)) < volume.shape[1]:
                yield (np.arange(volume.shape[1]) < depth)[*region[:1], ..., None, None]
        if self.series.mask is not None and self.series.mask.shape == self.series.pixels.shape:
            yield self._of_colours(self.series.mask, index, region) != 0
        elif self.series.mask is not None:
            own = upright(mapped(self.series.mask), self.series.metadata.orientation, 0, 1)
            yield own[*region[-2:], ...] != 0
        if self.mask is not None:
            given = self.mask.read(index % self.mask.count, region[-self.mask.rank :])
            seen = (units.to_working(given.pixels) != 0) & given.mask()
            seen = seen[0] if len(seen[0]) == self.shape[0] else seen[0].any(0, keepdim=True)
            yield (seen if self.mask.rank == self.rank else seen[:, None]).numpy()

    def masked_by(self, mask: Series) -> "Planes":
        """By one plane, one volume or a whole series like this one."""
        if mask.pixels.shape == self.series.pixels.shape and mask.planes > 1:
            given = Planes(_relabelled(mask, self.series.axes), self.rank)
        else:
            given = Planes.of(mask, self.rank if mask.planes > 1 else 2)
        if given.shape[1:] != self.shape[-given.rank :] or given.count not in (1, self.count):
            raise ValueError(f"it has {_described(mask)}, but the image {_described(self.series)}")
        return dataclasses.replace(self, mask=given)

    @property
    def table_step(self) -> float:
        """The step of the file's JPEG table, or 0 if it has none."""
        table = self.series.metadata.jpeg_table
        return jpeg.step_from_table(table) if table else 0.0

    @property
    def origin(self) -> Origin:
        series = self.series
        is_microscope = any(channel.optics.aperture for channel in series.channels)
        is_microscope = is_microscope or (series.size("Z") > 1 and series.size("S") == 1)
        profile = profiles.MICROSCOPE if is_microscope else profiles.SKY if series.is_sky else None
        is_deep_stack = (
            series.planes > 1 and series.colour == "grey" and series.pixels.dtype.itemsize > 1
        )
        likeliest = profile or (profiles.MICROSCOPE if is_deep_stack or series.channels else None)
        return Origin(profile, series.gain, series.saturation, likeliest)

    def calibrated(self, psf: StoredPsf) -> StoredPsf:
        """A PSF that was used on these images, with their voxel size and wavelengths."""
        colours = tuple(channel.optics.emission for channel in self.series.channels)
        return dataclasses.replace(
            psf,
            voxel=psf.voxel or self.series.microns[-self.rank :],
            wavelengths=psf.wavelengths or colours,
        )

    def survey(self, index: int, sampling: Sampling | None = None) -> Survey:
        survey = Survey.of(functools.partial(self.read, index), (1, *self.shape), sampling)
        return dataclasses.replace(survey, table_steps=(self.table_step,), origin=self.origin)

    def _samples(self, index: int, region: Region) -> np.ndarray:
        return np.asarray(self._image(mapped(self.series.pixels), index)[:, *region])

    def write(self, target: Pixels, index: int, region: Region, colours: np.ndarray | None) -> None:
        """Put restored colours, and the source's alpha, into `target`. None copies the source."""
        view = self._image(mapped(target, "r+"), index)[:, *region]
        if colours is None:
            view[...] = self._samples(index, region)
        elif self.series.alpha is not None:
            alpha = self._samples(index, region)[self.series.alpha]
            if alpha.dtype != view.dtype:  # Opaque is the top of whichever type it is in.
                alpha = _scaled(
                    np.full(alpha.shape, _opaque(view.dtype), view.dtype), _opacity(alpha)
                )
            view[self.series.alpha] = alpha
        if colours is not None:
            if self.series.premultiplied and self.series.alpha is not None:
                alpha = view[[self.series.alpha]]
                colours = _scaled(colours, np.where(alpha > 0, _opacity(alpha), 1))
            view[self._channels] = colours


def instrument_of(series: Series, axes: str | None) -> Instrument:
    series = series if axes is None else _relabelled(series, axes)
    sizes = zip(series.axes, series.pixels.shape, strict=True)
    unnamed = [axis for axis, size in sizes if axis in _UNNAMED and size > 1]
    may_be_depth = len(unnamed) == 1 and "Z" not in series.axes and series.axes_from != "cube"
    return Instrument(series.microns, series.size("Z") > 1, may_be_depth, series.channels)


def _opacity(alpha: np.ndarray) -> np.ndarray:
    return alpha / _opaque(alpha.dtype)


def _opaque(dtype: np.dtype) -> float:
    return 1.0 if dtype.kind == "f" else np.iinfo(dtype).max


def _scaled(values: np.ndarray, factor: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "f":
        return (values * factor).astype(values.dtype)
    ends = np.iinfo(values.dtype)
    return (values * factor).round().clip(ends.min, ends.max).astype(values.dtype)


def _relabelled(series: Series, axes: str) -> Series:
    if len(axes) != len(series.axes):
        raise ValueError(
            f"--axes {axes} names {len(axes)} axes, but the file has {_described(series)}"
        )
    same_samples = axes.find("S") == series.axes.find("S")
    return dataclasses.replace(
        series,
        axes=axes,
        alpha=series.alpha if same_samples else None,
        premultiplied=series.premultiplied and same_samples,
    )


def _check_rows_and_columns(series: Series) -> None:
    """A bare array whose last axis is much its shortest may be a cube of bands, not of planes."""
    shape = series.pixels.shape
    if len(shape) > 2 and "S" not in series.axes and 2 * shape[-1] <= min(shape[-3:-1]):
        raise ValueError(f"ambiguous {_described(series)}; pass --axes, ending in TYX or YXC")


def _with_depth(series: Series) -> str:
    """Name the Z axis, if only one axis can be it."""
    axes = series.axes
    if axes == "SYX" and series.axes_from in ("tifffile", "cube"):
        return "ZYX"  # tifffile labels any array of three or four planes as colour.
    unnamed = [i for i, axis in enumerate(axes) if axis in _UNNAMED and series.pixels.shape[i] > 1]
    if len(unnamed) == 1:
        return axes[: unnamed[0]] + "Z" + axes[unnamed[0] + 1 :]
    if series.planes == 1:
        raise ValueError("the PSF is 3-D, but this is a single plane; give a 2-D PSF")
    example = "TCZYX"[-len(axes) :] if "S" not in axes else "TCZYXS"[-len(axes) :]
    raise ValueError(
        f"the PSF is 3-D, but the file does not say which axis is Z ({_described(series)}); "
        f"pass --axes, such as --axes {example}"
    )


def _described(series: Series) -> str:
    return f"axes {series.axes}, shape {' x '.join(map(str, series.pixels.shape))}"
