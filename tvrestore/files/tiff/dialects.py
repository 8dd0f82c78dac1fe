"""Where OME and ImageJ keep voxel sizes, and how an OME description follows its pixels."""

import re
from collections.abc import Iterable, Sequence
from xml.etree import ElementTree

import numpy as np

from tvrestore.files.microscopy.ome import MICRONS, TYPES

# ImageJ derives these from the array, so the old ones must not be handed back.
_IMAGEJ_STRUCTURE = ("ImageJ", "images", "channels", "slices", "frames")


def ome_spacings(xml: str) -> list[dict[str, float]]:
    """For each image, its voxel size in micrometres, by axis."""
    return [
        {
            axis: size * MICRONS.get(pixels.get(f"PhysicalSize{axis}Unit", "µm"), 1.0)
            for axis in "ZYX"
            if (size := float(pixels.get(f"PhysicalSize{axis}", 0))) > 0
        }
        for pixels in ElementTree.fromstring(xml).iterfind(".//{*}Pixels")
    ]


def imagej_spacing(
    metadata: dict[str, object], resolution: tuple[float, float]
) -> dict[str, float]:
    if ("unit" not in metadata and "spacing" not in metadata) or min(resolution) <= 0:
        return {}

    def microns(key: str) -> float:
        return MICRONS.get(str(metadata.get(key, metadata.get("unit", ""))), 1.0)

    # ImageJ leaves the spacing out when it is 1.
    depth = abs(float(str(metadata.get("spacing", 1)))) or 1.0
    return {
        "Z": depth * microns("zunit"),
        "Y": microns("yunit") / resolution[1],
        "X": microns("unit") / resolution[0],
    }


def is_imagej_calibrated(metadata: dict[str, object]) -> bool:
    """Inches and centimetres come from a printer's resolution, not from a microscope."""
    return metadata.get("unit") in ("micron", "microns", "um", "µm", "\\u00B5m", "nm", "mm")


def imagej_settings(metadata: dict[str, object]) -> dict[str, object]:
    return {key: value for key, value in metadata.items() if key not in _IMAGEJ_STRUCTURE}


def ome_relinked(xml: str, plane_counts: Sequence[int]) -> str:
    """The same description, for planes that lie in order in the file that holds it.

    The old one may name its own file, and readers would then go back to the blurred pixels.
    """
    starts = iter([(sum(plane_counts[:i]), count) for i, count in enumerate(plane_counts)])

    def relink(pixels: re.Match[str]) -> str:
        start, count = next(starts)
        links = iter([f'<{pixels[1] or ""}TiffData IFD="{start}" PlaneCount="{count}"/>'])
        return re.sub(_element("TiffData"), lambda _: next(links, ""), pixels[0], flags=re.DOTALL)

    return re.sub(_element("Pixels"), relink, xml, flags=re.DOTALL)


def ome_retyped(xml: str, dtypes: Iterable[np.dtype]) -> str:
    """The same description, for pixels of these types."""
    names = iter(TYPES.get(d.name, d.name) for d in dtypes)

    def retype(tag: re.Match[str]) -> str:
        name, old = next(names), re.search(r"""\sType=["'](\w+)["']""", tag[0])
        if old is None or old[1].lower() in (name, "bit"):
            return tag[0]
        if name not in TYPES.values():
            raise ValueError(f"OME-TIFF cannot hold {name} samples")
        text = tag[0].replace(old[0], f' Type="{name}"')
        return re.sub(r"""\sSignificantBits=["']\d+["']""", "", text)

    return re.sub(r"<(\w+:)?Pixels\b[^>]*>", retype, xml)


def ome_spaced(xml: str, spacings: Sequence[dict[str, float]]) -> str:
    """The same description, with any voxel sizes that it lacks, in micrometres."""
    known = iter(spacings)

    def add(tag: re.Match[str]) -> str:
        sizes = {f"PhysicalSize{axis}": size for axis, size in next(known).items()}
        new = "".join(f' {name}="{size}"' for name, size in sizes.items() if name not in tag[2])
        return tag[1] + new + tag[2]

    return re.sub(r"(<(?:\w+:)?Pixels\b)([^>]*>)", add, xml)


def _element(name: str) -> str:
    return rf"<(\w+:)?{name}\b(?:[^>]*?/>|.*?</(?:\w+:)?{name}>)"
