"""What every format is read into and written from."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from tvrestore import limits
from tvrestore.files.colour import Cicp
from tvrestore.files.storage import Pixels
from tvrestore.psf.optics import Channel

Record = TypeVar("Record")
# An array's shape, the letters of its axes, and its type.
Extent = tuple[Sequence[int], str, DTypeLike]


@dataclass(frozen=True)
class Animation:
    durations: tuple[float, ...]  # of each frame, in milliseconds
    loop: int = 0  # how often it plays; 0 is for ever
    states_loop: bool = True
    has_default_image: bool = False  # The first frame is shown only where animation is not.


@dataclass(frozen=True)
class Metadata:
    """What a file holds beside its pixels. All but `record` can carry over between formats."""

    icc: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    orientation: int = 1  # as in EXIF
    cicp: Cicp | None = None
    animation: Animation | None = None
    # FITS stores the bottom row first, unless a card says otherwise.
    rows: Literal["downward", "upward", "upward by custom"] = "downward"
    cards: tuple[tuple[str, str, str], ...] = ()  # FITS keywords from another format, as written
    jpeg_table: tuple[int, ...] = ()  # the luma's quantisation table, in rows
    is_developed: bool = False  # from a raw file, so that its tone curve is exactly sRGB's
    record: object = None  # what only the file's own format can hold, in that format's own type
    losses: tuple[str, ...] = ()  # the same in words, for when another format is written

    def own(self, kind: type[Record]) -> Record:
        """The record if it is of this type, and otherwise that type's defaults."""
        return self.record if isinstance(self.record, kind) else kind()


@dataclass(frozen=True)
class Series:
    """One array of a file, laid out as it is stored.

    `axes` has a letter per axis: Y and X; S for the samples of a pixel; Z, C and T as in OME;
    I for pages and Q for an axis of unknown meaning.
    """

    pixels: Pixels
    axes: str
    colour: str = "grey"  # or "rgb", "cmyk", "inverted" (zero is white), "other"
    alpha: int | None = None  # its place along S
    premultiplied: bool = False
    bits: int | None = None  # if fewer than the dtype's; below 8, values are spread over 0 to 255
    spacing: dict[str, float] = field(default_factory=dict)  # by axis, in one unit
    metadata: Metadata = field(default_factory=Metadata)
    nodata: float | None = None
    mask: Pixels | None = None  # `(Y, X)` or like the pixels; 0 where data are missing
    name: str = ""
    channels: tuple[Channel, ...] = ()  # along C, if the file is a microscope's
    precision: Pixels | None = None  # like the pixels: the inverse variance, 1 for a typical pixel
    is_calibrated: bool = True  # `spacing` is in micrometres
    # An "array" has no names for its axes, and those of a FITS "cube" are not taken for depth.
    # Under "tifffile", three or four planes may have been labelled as colours for want of a name.
    axes_from: Literal["file", "array", "cube", "tifffile"] = "file"
    is_sky: bool = False  # It is in one of astronomy's formats.
    gain: float | None = None  # in its own units for each photon, if the file says
    saturation: float | None = None  # the value from which its sensor clips, if the file says
    is_retyped: bool = False  # The user chose the type of its samples.

    @property
    def microns(self) -> tuple[float | None, ...]:
        """The upright voxel's depth, height and width, where the file gives them in real units."""
        known = self.spacing if self.is_calibrated else {}
        return tuple(map(known.get, "ZXY" if self.metadata.orientation > 4 else "ZYX"))

    def size(self, axis: str) -> int:
        return self.pixels.shape[self.axes.index(axis)] if axis in self.axes else 1

    @property
    def planes(self) -> int:
        sizes = zip(self.axes, self.pixels.shape, strict=True)
        return math.prod(size for axis, size in sizes if axis not in "YXS")


@dataclass(frozen=True)
class Document:
    format: str
    series: tuple[Series, ...]
    notes: tuple[str, ...] = ()  # for the user: what was left behind in reading
    damage: tuple[str, ...] = ()  # signs that the file is damaged, though it could be read
    recipe: Mapping[str, object] | None = None  # how it was restored, for a format that holds that


class TooLargeForOneTask(Exception):
    """The file is sound, but has more samples than the caller asked to be given."""


@dataclass(frozen=True)
class Admission:
    """Decides from a header, before anything is decoded, whether to go on."""

    most_samples: float = math.inf
    file_bytes: float = math.inf

    def check(
        self,
        shape: Sequence[int],
        axes: str,
        dtype: DTypeLike,
        in_memory: bool = True,
        least_bytes: float = 0,
    ) -> None:
        """For one array, which its format cannot store in fewer than `least_bytes`."""
        self.check_all([(shape, axes, dtype)], in_memory, least_bytes)

    def check_all(self, extents: Sequence[Extent], in_memory: bool, least_bytes: float = 0) -> int:
        """For all the arrays of a file. Returns how many samples they have."""
        for extent in extents:
            _check_limits(*extent)
        total = sum(math.prod(shape) for shape, _, _ in extents)
        described = " and ".join(" x ".join(map(str, shape)) for shape, _, _ in extents[:3])
        if total > limits.LARGE_CLAIM:
            least_bytes = max(least_bytes, total / limits.MAX_SAMPLES_PER_BYTE)
        if self.file_bytes < least_bytes:
            raise ValueError(
                f"the file is truncated or damaged: its {self.file_bytes:,} bytes are too few "
                f"for the {described} samples that it claims"
            )
        # This comes before the next test, since a second try has scratch space on disk.
        if total > self.most_samples:
            raise TooLargeForOneTask(described)
        size = sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, _, dtype in extents)
        if in_memory and size > limits.MAX_DECODED_BYTES:
            raise ValueError(
                f"{described} is past the limit of {limits.MAX_DECODED_BYTES // 2**30} GiB for a "
                "file that must be decoded whole; a tiled TIFF or .npy can be larger"
            )
        return total


def _check_limits(shape: Sequence[int], axes: str, dtype: DTypeLike) -> None:
    described, samples = " x ".join(map(str, shape)), math.prod(shape)
    plane = math.prod(n for axis, n in zip(axes, shape, strict=True) if axis in "YX")
    if samples == 0:
        raise ValueError(f"the image is empty ({described})")
    if np.dtype(dtype).kind not in "biuf":
        raise ValueError(f"pixels of type {np.dtype(dtype)} are not real numbers")
    if plane > limits.MAX_PLANE_PIXELS or samples > limits.MAX_SAMPLES:
        raise ValueError(
            f"{described} is past the limit of {limits.MAX_PLANE_PIXELS:,} pixels a plane "
            f"and {limits.MAX_SAMPLES:,} samples in all"
        )


def picture(pixels: np.ndarray, metadata: Metadata, bits: int | None = None) -> Series:
    """A series from grey, grey and alpha, RGB or RGBA pixels, with the samples last."""
    frames = metadata.animation is not None
    has_samples = pixels.ndim == 3 + frames
    count = pixels.shape[-1] if has_samples else 1
    return Series(
        pixels,
        "T" * frames + "YX" + "S" * has_samples,
        "rgb" if count > 2 else "grey",
        None if count % 2 else count - 1,
        bits=bits,
        metadata=metadata,
    )


def held_under(pixels: np.ndarray, top: int) -> tuple[np.ndarray, list[str]]:
    """For a file of fewer bits than its samples' type, with what that loses."""
    count = int(np.count_nonzero(pixels > top))
    return np.minimum(pixels, top) if count else pixels, clipped_to(f"0 to {top}", count)


def clipped_to(held: str, count: int) -> list[str]:
    loss = f"{count:,} samples that were clipped to {held}; --dtype float32 keeps them"
    return [loss] * bool(count)


def spread_bits(values: np.ndarray, bits: int) -> np.ndarray:
    """From 0 to 2^bits - 1, to 0 to 255."""
    levels = np.linspace(0, 255, 2**bits).round().astype(np.uint8)
    return levels[values.astype(np.uint8)]


def gather_bits(values: np.ndarray, bits: int) -> np.ndarray:
    """The inverse of `spread_bits`, to the nearest level."""
    return np.linspace(0, 2**bits - 1, 256).round().astype(np.uint8)[values]


def upright(array: np.ndarray, orientation: int, y: int, x: int) -> np.ndarray:
    """A view of `array` as it is seen on screen; `y` and `x` are its row and column axes."""
    if orientation in (3, 4, 6, 7):
        array = np.flip(array, y)
    if orientation in (2, 3, 7, 8):
        array = np.flip(array, x)
    return array.swapaxes(y, x) if orientation in (5, 6, 7, 8) else array
