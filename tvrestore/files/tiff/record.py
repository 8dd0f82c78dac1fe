"""What only a TIFF file can hold, so that the output is laid out and labelled as the input was."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

Tag = tuple[int | str, int | str, int | None, object, bool]  # as tifffile's `extratags`
Ratio = tuple[int, int]
NODATA_TAG = 42113  # GDAL's


class Companion(NamedTuple):
    """The layout of a mask or overview page. Its pixels are made anew."""

    size: tuple[int, int]
    is_mask: bool
    tile: tuple[int, int] | None


@dataclass(frozen=True)
class TiffRecord:
    """At most one of the first four is set. It says how the pages are described."""

    ome: str | None = None  # the XML, which a file's first series holds for all
    imagej: dict[str, object] | None = None
    shaped: dict[str, object] | None = None  # tifffile's own JSON
    description: str | None = None  # plain text

    photometric: int | None = None
    extrasamples: tuple[int, ...] | None = None
    colormap: np.ndarray | None = None  # ImageJ's lookup table, which is for display only
    compression: int | None = None  # None if it did not come from a TIFF
    byteorder: Literal["<", ">"] | None = None
    tile: tuple[int, int] | None = None
    subfiletype: int = 0
    software: str = ""
    resolution: tuple[Ratio, Ratio] | None = None
    resolution_unit: int | None = None
    tags: dict[int, Tag] = field(default_factory=dict)
    companions: tuple[Companion, ...] = ()
