"""Pages that are not pictures of their own: masks, overviews and thumbnails."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import tifffile

from tvrestore.files.document import Series
from tvrestore.files.storage import Pixels, mapped

_BAND = 2**22  # pixels that are reduced at a time


class Companion(NamedTuple):
    """How such a page is laid out. Its pixels are made anew."""

    size: tuple[int, int]
    is_mask: bool
    tile: tuple[int, int] | None


def is_companion(stored: Any) -> bool:
    return bool(stored.keyframe.is_reduced or stored.keyframe.is_mask)


def sorted_out(file: Any) -> list[tuple[Any, list[Any]]]:
    """Each picture of a file, with its companions in their order."""
    stored, kind = list(file.series), file.series[0].kind
    if kind in ("generic", "uniform") and (len(stored) > 1 or stored[0].is_pyramidal):
        # tifffile groups pages by their shape, which would change their order.
        nested = [series for series in stored if series.keyframe.is_subifd]
        stored = [
            tifffile.TiffPageSeries([page.aspage()], kind=kind) for page in file.pages
        ] + nested
    elif kind == "shaped":
        levels = [level for series in stored for level in series.levels]
        stored = [
            s for s in levels if not s.keyframe.is_subifd and (s in stored or is_companion(s))
        ]
        stored.sort(key=lambda series: series.keyframe.index)
    if kind in ("ome", "imagej") or all(map(is_companion, stored)):
        return [(series, []) for series in stored]
    pictures: list[tuple[Any, list[Any]]] = [(s, []) for s in stored if not is_companion(s)]
    owner = -1
    for series in stored:
        if is_companion(series):
            pictures[max(owner, 0)][1].append(series)
        else:
            owner += 1
    return pictures


def fits(companion: Any, picture: Any) -> bool:
    """Whether it can be made from the picture, as an 8-bit preview of 16-bit data cannot."""
    page, main = companion.keyframe, picture.keyframe
    is_alike = (page.dtype, page.samplesperpixel) == (main.dtype, main.samplesperpixel)
    is_smaller = page.imagelength <= main.imagelength and page.imagewidth <= main.imagewidth
    return len(picture.pages) == 1 and is_smaller and bool(page.is_mask or is_alike)


def layout_of(stored: Any) -> Companion:
    page = stored.keyframe
    tile = (page.tilelength, page.tilewidth) if page.is_tiled else None
    return Companion((page.imagelength, page.imagewidth), bool(page.is_mask), tile)


def rebuilt(series: Series) -> Iterator[Series]:
    """The companions of a restored picture, to be written after it."""
    native, full = series.metadata.native, (series.size("Y"), series.size("X"))
    shared = {
        k: native[k]
        for k in ("photometric", "extrasamples", "compression", "colormap")
        if k in native
    }
    tags = {code: tag for code, tag in native.get("tags", {}).items() if code == 42113}
    for size, is_mask, tile in native.get("companions", ()):
        own = {"tile": tile, "subfiletype": (size != full) + 4 * is_mask}
        if not is_mask:
            metadata = type(series.metadata)(native=shared | own | {"tags": tags})
            yield dataclasses.replace(series, pixels=_overview(series, size), metadata=metadata)
        elif series.mask is not None:
            own |= {"photometric": tifffile.PHOTOMETRIC.MASK, "compression": 8}
            seen = (
                _sums(
                    mapped(series.mask) != 0,
                    [_edges(*pair) for pair in zip(full, size, strict=True)],
                )
                > 0
            )
            yield Series(seen, "YX", metadata=type(series.metadata)(native=own))


def _edges(size: int, count: int) -> np.ndarray:
    return np.arange(count) * size // count


def _sums(values: np.ndarray, edges: Sequence[np.ndarray]) -> np.ndarray:
    for axis, starts in zip((-2, -1), edges, strict=True):
        values = np.add.reduceat(values, starts, axis, bool if values.dtype == bool else None)
    return values


def _overview(series: Series, size: tuple[int, int]) -> Pixels:
    """The mean of the valid pixels under each of its own."""
    axes, height = list(map(series.axes.index, "YX")), series.size("Y")
    rows, columns = _edges(height, size[0]), _edges(series.size("X"), size[1])
    step, bands = max(_BAND * size[0] // (height * series.size("X")), 1), []
    for first in range(0, size[0], step):
        span = slice(rows[first], rows[first + step] if first + step < size[0] else height)
        band = np.moveaxis(mapped(series.pixels), axes, (-2, -1))[..., span, :]
        valid = np.isfinite(band) & (band != series.nodata)
        valid &= True if series.mask is None else mapped(series.mask)[span] != 0
        edges = rows[first : first + step] - span.start, columns
        total, count = _sums(np.where(valid, band, 0).astype(float), edges), _sums(valid * 1, edges)
        mean = total / count.clip(1)
        mean = mean if band.dtype.kind == "f" else mean.round()
        corners = band[..., edges[0], :][..., columns]
        bands.append(np.where(count > 0, mean.astype(band.dtype), corners))
    return np.ascontiguousarray(np.moveaxis(np.concatenate(bands, -2), (-2, -1), axes))
