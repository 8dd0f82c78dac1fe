"""Pages that are not pictures of their own: masks, overviews and thumbnails."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, TiffFile, TiffPageSeries

from tvrestore.files import pyramids
from tvrestore.files.document import Metadata, Series
from tvrestore.files.storage import Pixels, mapped
from tvrestore.files.tiff.record import NODATA_TAG, Companion, TiffRecord

_BAND = 2**22  # pixels that are reduced at a time
Picture = tuple[TiffPageSeries, list[TiffPageSeries]]  # with its companions


def is_companion(stored: TiffPageSeries) -> bool:
    return bool(stored.keyframe.is_reduced or stored.keyframe.is_mask)


def sorted_out(file: TiffFile) -> list[Picture]:
    """Each picture of a file, with its companions in their order."""
    stored, kind = list(file.series), file.series[0].kind
    if kind in ("generic", "uniform") and (len(stored) > 1 or stored[0].is_pyramidal):
        # tifffile groups pages by their shape, which would change their order.
        nested = [series for series in stored if series.keyframe.is_subifd]
        stored = [TiffPageSeries([page.aspage()], kind=kind) for page in file.pages] + nested
    elif kind == "shaped":
        levels = [level for series in stored for level in series.levels]
        stored = [
            s for s in levels if not s.keyframe.is_subifd and (s in stored or is_companion(s))
        ]
        stored.sort(key=lambda series: series.keyframe.index)
    if kind in ("ome", "imagej") or all(map(is_companion, stored)):
        return [(series, []) for series in stored]
    pictures: list[Picture] = [(s, []) for s in stored if not is_companion(s)]
    owner = -1
    for series in stored:
        if is_companion(series):
            pictures[max(owner, 0)][1].append(series)
        else:
            owner += 1
    return pictures


def fits(companion: TiffPageSeries, picture: TiffPageSeries) -> bool:
    """Whether it can be made from the picture, as an 8-bit preview of 16-bit data cannot."""
    page, main = companion.keyframe, picture.keyframe
    is_alike = (page.dtype, page.samplesperpixel) == (main.dtype, main.samplesperpixel)
    is_smaller = page.imagelength <= main.imagelength and page.imagewidth <= main.imagewidth
    return len(picture.pages) == 1 and is_smaller and bool(page.is_mask or is_alike)


def layout_of(stored: TiffPageSeries) -> Companion:
    page = stored.keyframe
    tile = (page.tilelength, page.tilewidth) if page.is_tiled else None
    return Companion((page.imagelength, page.imagewidth), bool(page.is_mask), tile)


def rebuilt(series: Series) -> Iterator[Series]:
    """The companions of a restored picture, to be written after it."""
    record, full = series.metadata.own(TiffRecord), (series.size("Y"), series.size("X"))
    for size, is_mask, tile in record.companions:
        own = TiffRecord(tile=tile, subfiletype=(size != full) + 4 * is_mask)
        if not is_mask:
            own = dataclasses.replace(
                own,
                photometric=record.photometric,
                extrasamples=record.extrasamples,
                compression=record.compression,
                colormap=record.colormap,
                tags={code: tag for code, tag in record.tags.items() if code == NODATA_TAG},
            )
            overview = _overview(series, size)
            yield dataclasses.replace(series, pixels=overview, metadata=Metadata(record=own))
        elif series.mask is not None:
            own = dataclasses.replace(
                own, photometric=PHOTOMETRIC.MASK, compression=COMPRESSION.ADOBE_DEFLATE
            )
            starts = [edges[:-1] for edges in map(pyramids.edges, full, size)]
            seen = pyramids.sums(mapped(series.mask) != 0, starts)
            yield Series(seen, "YX", metadata=Metadata(record=own))


def _overview(series: Series, size: tuple[int, int]) -> Pixels:
    """The mean of the valid pixels under each of its own."""
    axes, height = list(map(series.axes.index, "YX")), series.size("Y")
    rows, columns = pyramids.edges(height, size[0]), pyramids.edges(series.size("X"), size[1])
    step, bands = max(_BAND * size[0] // (height * series.size("X")), 1), []
    for first in range(0, size[0], step):
        own = rows[first : first + step + 1]
        place = slice(own[0], own[-1]), slice(columns[-1])
        band = np.moveaxis(mapped(series.pixels), axes, (-2, -1))[..., *place]
        valid = (band != series.nodata) & (series.mask is None or mapped(series.mask)[place] != 0)
        bands.append(pyramids.means(band, (own[:-1] - own[0], columns[:-1]), valid))
    return np.ascontiguousarray(np.moveaxis(np.concatenate(bands, -2), (-2, -1), axes))
