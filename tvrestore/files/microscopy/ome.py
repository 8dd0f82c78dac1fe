"""Channels and optics in OME's XML: read from a description, and written into a new one."""

import math
import re
from collections.abc import Sequence
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from tvrestore.files.document import Series
from tvrestore.psf.optics import (
    OME_MODES,
    Channel,
    Optics,
    airy_units,
    index_of,
    kind_of_microscope,
    positive,
)

MICRONS = {"pm": 1e-6, "Å": 1e-4, "nm": 1e-3, "µm": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}
TYPES = {"float32": "float", "float64": "double"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32)
}
_SCHEMA = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
# A Leica confocal magnifies this much more between the objective and the pinhole.
_LEICA_RELAY = 3.0
_LEICA = re.compile(r"leica|\bHCX? (PL|APO|FLUOTAR)", re.IGNORECASE)
_USUAL_PINHOLES = (0.2, 2.5)  # in Airy units


def channels_in(xml: str) -> list[tuple[Channel, ...]]:
    """For each image of a description."""
    root = ElementTree.fromstring(xml)
    lenses = {lens.get("ID"): lens for lens in root.iterfind(".//{*}Objective")}
    only = next(iter(lenses.values())) if len(lenses) == 1 else Element("none")
    found = []
    for image in root.iterfind("{*}Image"):
        settings = next(image.iterfind("{*}ObjectiveSettings"), Element("none"))
        lens = lenses.get(settings.get("ID"), only)
        makers = [root, lens, *root.iterfind(".//{*}Microscope")]
        is_leica = any(_LEICA.search(text) for one in makers for text in one.attrib.values())
        relay = _LEICA_RELAY if is_leica else 1.0
        listed = image.iterfind(".//{*}Channel")
        found.append(tuple(_channel(channel, lens, settings, relay) for channel in listed))
    return found


def _channel(channel: Element, lens: Element, settings: Element, relay: float) -> Channel:
    def length(name: str, unit: str) -> float | None:
        value, stated = positive(channel.get(name)), channel.get(f"{name}Unit", unit)
        return value and value * MICRONS.get(stated, MICRONS[unit]) / MICRONS[unit]

    aperture, emission = positive(lens.get("LensNA")), length("EmissionWavelength", "nm")
    pinhole, magnification = length("PinholeSize", "µm"), positive(lens.get("NominalMagnification"))
    width = airy_units(pinhole, magnification and magnification * relay, aperture, emission)
    is_doubtful = bool(
        width and magnification and not _USUAL_PINHOLES[0] <= width <= _USUAL_PINHOLES[1]
    )
    optics = Optics(
        kind_of_microscope(channel.get("AcquisitionMode") or "confocal" * bool(pinhole)),
        aperture,
        emission,
        positive(settings.get("RefractiveIndex")) or index_of(lens.get("Immersion")),
        None if is_doubtful else width,
        length("ExcitationWavelength", "nm"),
        width if is_doubtful else None,
    )
    return Channel(channel.get("Name") or channel.get("Fluor") or "", optics)


def can_describe(series: Series) -> bool:
    outer = re.sub("(SYX|YXS?)$", "", series.axes)
    return set(outer) <= set("TCZ") and series.pixels.dtype.name in TYPES


def description_of(images: Sequence[Series]) -> str:
    """For series whose planes lie in order in the file that holds it."""
    root = Element("OME", xmlns=_SCHEMA, Creator="tvrestore")
    instrument, first = SubElement(root, "Instrument", ID="Instrument:0"), 0
    for number, series in enumerate(images):
        image = _add(root, "Image", ID=f"Image:{number}", Name=series.name or None)
        lens = series.channels[0].optics if series.channels else Optics()
        if lens.aperture or lens.index:
            _add(instrument, "Objective", ID=f"Objective:{number}", LensNA=lens.aperture)
            _add(image, "InstrumentRef", ID="Instrument:0")
            _add(image, "ObjectiveSettings", ID=f"Objective:{number}", RefractiveIndex=lens.index)
        outer = [axis for axis in series.axes[::-1] if axis in "TCZ"]
        pixels = _add(
            image,
            "Pixels",
            ID=f"Pixels:{number}",
            DimensionOrder="XY" + "".join(dict.fromkeys([*outer, *"ZCT"])),
            Type=TYPES[series.pixels.dtype.name],
            **{f"Size{axis}": series.size(axis) for axis in "XYZT"},
            SizeC=series.size("C") * series.size("S"),
            **{f"PhysicalSize{a}": size for a, size in zip("ZYX", series.microns, strict=True)},
        )
        for index in range(series.size("C")):
            channel = series.channels[index] if index < len(series.channels) else Channel()
            _add_channel(pixels, f"Channel:{number}:{index}", channel, series.size("S"))
        _add(pixels, "TiffData", IFD=first, PlaneCount=series.planes)
        first += series.planes
    if len(instrument) == 0:
        root.remove(instrument)
    # A TIFF's description is ASCII, so anything else becomes a character reference.
    return '<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root).decode()


def _add_channel(pixels: Element, identifier: str, channel: Channel, samples: int) -> None:
    optics = channel.optics
    # With no magnification stated, the pinhole's size is the one that it has in the specimen.
    unit = 1 / (airy_units(1, None, optics.aperture, optics.emission) or math.inf)
    _add(
        pixels,
        "Channel",
        ID=identifier,
        Name=channel.name or None,
        SamplesPerPixel=samples,
        AcquisitionMode=OME_MODES.get(optics.kind, "Other") if optics.aperture else None,
        EmissionWavelength=optics.emission,
        ExcitationWavelength=optics.excitation,
        PinholeSize=(optics.pinhole or 0) * unit or None,
    )


def _add(parent: Element, tag: str, **values: object) -> Element:
    texts = {key: str(value) for key, value in values.items() if value is not None}
    # XML cannot hold control characters, even as references.
    return SubElement(parent, tag, {k: "".join(c for c in t if c >= " ") for k, t in texts.items()})
