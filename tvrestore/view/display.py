"""Which plane of a file is looked at, and its pixels as the screen shows them."""

import base64
import io
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image

from tvrestore.files.photos import LOSSY_QUALITY
from tvrestore.jobs.planes import Planes
from tvrestore.psf.drawing import picture_of

Position = Mapping[int, int]  # along each of `Planes.outer_axes`
Box = tuple[slice, slice]
# Gives `(C, rows, columns)` of the plane at a position.
Read = Callable[[Position, Box], np.ndarray]

_NAMES = {"T": "Time", "C": "Channel", "Z": "Plane", "I": "Page"}
_MOST_STRETCH, _MOST_SAMPLED = 16, 5

Sent = Mapping[str, Any]  # a request from the page, as JSON


@dataclass(frozen=True)
class Display:
    """One plane of a series or, with a `row`, the XZ section through that row of its planes."""

    series: int
    planes: Planes
    position: Position
    row: int | None
    low: float
    high: float

    @classmethod
    def of(cls, sent: Sent, every: Sequence[Planes]) -> "Display":
        series = _within("series", sent.get("series", 0), len(every))
        planes, places = every[series], sent.get("position", {})
        shape = planes.series.pixels.shape
        position = {a: _within("plane", places.get(str(a), 0), shape[a]) for a in planes.outer_axes}
        row = sent.get("row") if depth_axis(planes) is not None else None
        low, high = (float(sent.get(end, default)) for end, default in (("low", 0), ("high", 255)))
        if not -math.inf < low < high < math.inf:
            raise ValueError(
                f"the display range must rise from black to white; got {low:g} to {high:g}"
            )
        row = None if row is None else _within("row", row, planes.shape[1])
        return cls(series, planes, position, row, low, high)

    @property
    def shape(self) -> tuple[int, int]:
        height, width = self.planes.shape[1:]
        return height if self.row is None else section_height(self.planes), width

    def box(self, left: int, top: int, width: int, height: int) -> Box:
        if (
            min(left, top) < 0
            or min(width, height) < 1
            or top >= self.shape[0]
            or left >= self.shape[1]
        ):
            raise ValueError("that part lies outside the picture")
        return slice(top, min(top + height, self.shape[0])), slice(
            left, min(left + width, self.shape[1])
        )

    def original(self, position: Position, box: Box) -> np.ndarray:
        return self.planes.read(self.planes.index_at(position), box).pixels[0].numpy()

    def values(self, read: Read, box: Box) -> np.ndarray:
        axis = depth_axis(self.planes)
        if self.row is None or axis is None:
            return read(self.position, box)
        depths = np.arange(self.shape[0])[box[0]] // _stretch(self.planes)
        line = slice(self.row, self.row + 1), box[1]
        lines = {z: read({**self.position, axis: z}, line) for z in dict.fromkeys(depths.tolist())}
        return np.concatenate([lines[z] for z in depths.tolist()], 1)

    def drawn(self, values: np.ndarray, factor: int, as_jpeg: bool = False) -> tuple[bytes, str]:
        """A picture file of values `(C, h, w)`, `factor` times smaller, and its media type."""
        series = self.planes.series
        if values.dtype != np.uint8 or (self.low, self.high) != (0, 255):
            shares = (values.astype(float) - self.low) / (self.high - self.low)
            values = (np.nan_to_num(shares).clip(0, 1) * 255).round().astype(np.uint8)
        mode = {3: "RGB", 4: "CMYK" if series.colour == "cmyk" else "L"}.get(len(values), "L")
        bands = values if len(values) == len(mode) else values.max(0, keepdims=True)
        bands = 255 - bands if series.colour == "inverted" else bands
        picture = Image.merge(mode, [Image.fromarray(np.ascontiguousarray(b)) for b in bands])
        picture = picture.reduce(factor).convert("L" if mode == "L" else "RGB")
        profile = {"icc_profile": series.metadata.icc} if mode == "RGB" else {}
        if as_jpeg:  # It is quicker, and it is what will be saved.
            return _encoded(
                picture, "JPEG", quality=LOSSY_QUALITY, subsampling=0, **profile
            ), "image/jpeg"
        return _encoded(picture, "PNG", compress_level=1, **profile), "image/png"


def _within(name: str, value: int | str, count: int) -> int:
    if not 0 <= int(value) < count:
        raise ValueError(f"{name} must be from 0 to {count - 1}; got {value}")
    return int(value)


def _encoded(picture: Image.Image, kind: str, **settings: int | bytes | None) -> bytes:
    picture.save(file := io.BytesIO(), kind, **settings)
    return file.getvalue()


def depth_axis(planes: Planes) -> int | None:
    """Z, or else an axis that might be Z."""
    long = {a: name for a, name in planes.outer_axes.items() if planes.series.pixels.shape[a] > 1}
    return next((a for wanted in "ZQI" for a, name in long.items() if name == wanted), None)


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
        for axis, name in planes.outer_axes.items()
        if series.pixels.shape[axis] > 1
    ]
    return {
        "name": series.name,
        "height": planes.shape[1],
        "width": planes.shape[2],
        "sectionHeight": section_height(planes),
        "axes": axes,
        "hasRange": series.pixels.dtype != np.uint8,
    }


def usual_range(shown: Display) -> tuple[float, float]:
    """The values to show as black and white, with some room for restored peaks."""
    series, (channels, height, width) = shown.planes.series, shown.planes.shape
    if series.pixels.dtype == np.uint8:
        return 0, 255
    if series.pixels.dtype == np.uint16 and series.colour == "rgb" and channels == 3:
        return 0, 2 ** (series.bits or 16) - 1
    positions, axis = [shown.position], depth_axis(shown.planes)
    if axis is not None:
        depths = np.linspace(0, series.pixels.shape[axis] - 1, _MOST_SAMPLED).round().astype(int)
        positions += [{**shown.position, axis: int(z)} for z in depths]
    step = slice(None, None, math.ceil(math.sqrt(height * width / 250_000)))
    pieces = [shown.planes.read(shown.planes.index_at(at), (step, step)) for at in positions]
    values = np.concatenate([piece.pixels.numpy()[piece.mask().numpy()] for piece in pieces])
    low, high = np.quantile(values.astype(float), [0.001, 0.999]) if values.size else (0, 1)
    return float(low), float(low + 1.2 * ((high - low) or abs(low) or 1))


def thumbnail(psf: np.ndarray) -> str:
    """A kernel or a field, as a data URL. A root brings out its faint parts."""
    picture = picture_of(psf, most_nodes=5)[0].clip(0, 1) ** 0.7
    side = max(picture.shape) + 4
    square = np.pad(picture, [((side - n) // 2, (side - n + 1) // 2) for n in picture.shape])
    png = _encoded(Image.fromarray((255 * square).astype(np.uint8)), "PNG")
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"
