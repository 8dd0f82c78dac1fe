"""Which plane of a file is looked at, and its pixels as the screen shows them.

Both halves of the picture pass through `Display.drawn`, so neither can look sharper than it is.
"""

import base64
import io
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy import ndimage

from tvrestore.files.photos import LOSSY_QUALITY
from tvrestore.jobs.planes import Planes
from tvrestore.psf.drawing import picture_of
from tvrestore.view.choices import Sent

Position = Mapping[int, int]  # along each of `Planes.outer_axes`
Box = tuple[slice, slice]
# Gives `(C, rows, columns)` of the plane at a position.
Read = Callable[[Position, Box], np.ndarray]

_NAMES = {"T": "Time", "C": "Channel", "Z": "Plane", "I": "Page"}
_MOST_STRETCH = 16
_LEAST_ALONE = 9  # pixels a side. A smaller patch may be the same as it was by chance.
_TINT = (255, 170, 0)


@dataclass(frozen=True)
class Levels:
    """The values that are shown as black and white. Each 1 of `lift` doubles the shadows."""

    low: float = 0
    high: float = 255
    lift: float = 0

    @classmethod
    def of(cls, sent: Sent) -> "Levels":
        levels = cls(**{name: float(sent[name]) for name in vars(cls()) if name in sent})
        if not (-math.inf < levels.low < levels.high < math.inf and 0 <= levels.lift < 64):
            raise ValueError(f"White must be above Black; got {levels.high:g} and {levels.low:g}")
        return levels

    def applied(self, values: np.ndarray) -> np.ndarray:
        if values.dtype == np.uint8 and self == Levels():
            return values
        shares = (values.astype(float) - self.low) / (self.high - self.low)
        shares = np.nan_to_num(shares).clip(0, 1)
        return (255 * shares / (shares + (1 - shares) / 2**self.lift)).round().astype(np.uint8)


@dataclass(frozen=True)
class Display:
    """One plane of a series or, with a `row`, the XZ section through that row of its planes.

    Boxes and rows are counted on the screen, where a FITS image has its first row at the bottom.
    """

    series: int
    planes: Planes
    position: Position
    row: int | None = None
    colour_axis: int | None = None  # whose three planes are shown together

    @classmethod
    def of(cls, sent: Sent, every: Sequence[Planes]) -> "Display":
        series = _within("series", sent.get("series", 0), len(every))
        planes, places = every[series], sent.get("position", {})
        shape = planes.series.pixels.shape
        position = {a: _within("plane", places.get(str(a), 0), shape[a]) for a in planes.outer_axes}
        row = sent.get("row") if depth_axis(planes) is not None else None
        row = None if row is None else _within("row", row, planes.shape[1])
        is_colour = sent.get("asColour") and row is None
        return cls(series, planes, position, row, _colour_axis(planes) if is_colour else None)

    @property
    def shape(self) -> tuple[int, int]:
        height, width = self.planes.shape[1:]
        return height if self.row is None else section_height(self.planes), width

    def box(self, left: int, top: int, width: int, height: int) -> Box:
        rows, columns = self.shape
        if not (0 <= top < rows and 0 <= left < columns and min(width, height) > 0):
            raise ValueError("that part lies outside the picture")
        return slice(top, min(top + height, rows)), slice(left, min(left + width, columns))

    def original(self, position: Position, box: Box) -> np.ndarray:
        return self.planes.read(self.planes.index_at(position), box).pixels[0].numpy()

    def values(self, read: Read, box: Box) -> np.ndarray:
        axis = depth_axis(self.planes)
        if self.row is not None and axis is not None:
            depths = (np.arange(self.shape[0])[box[0]] // _stretch(self.planes)).tolist()
            line = slice(self.row, self.row + 1), box[1]
            lines = {z: self._upright(read, {axis: z}, line) for z in dict.fromkeys(depths)}
            return np.concatenate([lines[z] for z in depths], 1)
        moves = [{}] if self.colour_axis is None else [{self.colour_axis: n} for n in range(3)]
        return np.concatenate([self._upright(read, move, box) for move in moves])

    def _upright(self, read: Read, move: Position, box: Box) -> np.ndarray:
        position, height = {**self.position, **move}, self.planes.shape[1]
        if not is_flipped(self.planes):
            return read(position, box)
        return read(position, (slice(height - box[0].stop, height - box[0].start), box[1]))[:, ::-1]

    def drawn(
        self,
        values: np.ndarray,
        levels: Levels,
        factor: int,
        as_jpeg: bool = False,
        tinted: np.ndarray | None = None,
    ) -> bytes:
        """A PNG of values `(C, h, w)`, `factor` times smaller. `as_jpeg` shows what JPEG loses."""
        series, values = self.planes.series, levels.applied(values)
        mode = {3: "RGB", 4: "CMYK" if series.colour == "cmyk" else "L"}.get(len(values), "L")
        bands = values if len(values) == len(mode) else values.max(0, keepdims=True)
        bands = 255 - bands if series.colour == "inverted" else bands
        picture = Image.merge(mode, [Image.fromarray(np.ascontiguousarray(b)) for b in bands])
        if as_jpeg:
            lossy = _encoded(picture, "JPEG", quality=LOSSY_QUALITY, subsampling=0)
            picture = Image.open(io.BytesIO(lossy))
        picture = picture.convert("L" if mode == "L" and tinted is None else "RGB")
        if tinted is not None:
            picture.paste(_TINT, mask=Image.fromarray(tinted.astype(np.uint8) * 96))
        profile = series.metadata.icc if mode == "RGB" else None
        return _encoded(picture.reduce(factor), "PNG", compress_level=1, icc_profile=profile)


def left_alone(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """True on the patches in which no value has changed."""
    same = ((before == after) | (before != before)).all(0)
    return ndimage.maximum_filter(ndimage.minimum_filter(same, _LEAST_ALONE), _LEAST_ALONE)


def _within(name: str, value: int | str, count: int) -> int:
    if not 0 <= int(value) < count:
        raise ValueError(f"{name} must be from 0 to {count - 1}; got {value}")
    return int(value)


def _encoded(picture: Image.Image, kind: str, **settings: int | bytes | None) -> bytes:
    picture.save(file := io.BytesIO(), kind, **settings)
    return file.getvalue()


def _long_axes(planes: Planes) -> dict[int, str]:
    return {a: name for a, name in planes.outer_axes.items() if planes.series.pixels.shape[a] > 1}


def depth_axis(planes: Planes) -> int | None:
    """Z, or else an axis that might be Z."""
    long = _long_axes(planes)
    return next((a for wanted in "ZQI" for a, name in long.items() if name == wanted), None)


def _colour_axis(planes: Planes) -> int | None:
    """Many programs write a colour FITS as three planes, and do not say that they are colours."""
    is_cube = planes.series.is_sky and planes.count == 3 and planes.shape[0] == 1
    return next(iter(_long_axes(planes))) if is_cube else None


def is_flipped(planes: Planes) -> bool:
    return planes.series.metadata.rows != "downward"


def _stretch(planes: Planes) -> int:
    """How many rows stand for one plane in a section, so that it has about its true shape."""
    spacing = planes.series.spacing
    ratio = spacing["Z"] / spacing["X"] if {"Z", "X"} <= set(spacing) else 1
    return min(max(round(ratio), 1), _MOST_STRETCH)


def section_height(planes: Planes) -> int:
    axis = depth_axis(planes)
    return 0 if axis is None else planes.series.pixels.shape[axis] * _stretch(planes)


def described(planes: Planes) -> dict[str, object]:
    """What the page needs to know of a series."""
    series, depth = planes.series, depth_axis(planes)
    axes = [
        {
            "axis": axis,
            "name": _NAMES.get(name, "Plane"),
            "size": series.pixels.shape[axis],
            "labels": [channel.name for channel in series.channels] if name == "C" else [],
            "isDepth": axis == depth,
        }
        for axis, name in _long_axes(planes).items()
    ]
    return {
        "name": series.name,
        "height": planes.shape[1],
        "width": planes.shape[2],
        "axes": axes,
        "hasLevels": series.pixels.dtype != np.uint8 or planes.origin.likeliest is not None,
        "isFlipped": is_flipped(planes),
        "mayBeColour": _colour_axis(planes) is not None,
        "voxel": series.microns[-2 - (depth is not None) :],
        "optics": vars(series.channels[0].optics) if series.channels else {},
    }


def thumbnail(psf: np.ndarray, flipped: bool = False) -> str:
    """A kernel or a field, as a data URL. A root brings out its faint parts."""
    picture = picture_of(psf, most_nodes=5)[0].clip(0, 1)[:: -1 if flipped else 1] ** 0.7
    side = max(picture.shape) + 4
    square = np.pad(picture, [((side - n) // 2, (side - n + 1) // 2) for n in picture.shape])
    png = _encoded(Image.fromarray((255 * square).astype(np.uint8)), "PNG")
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"
