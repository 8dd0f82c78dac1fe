"""Leica's LIF, through liffile."""

import dataclasses
import logging
from pathlib import Path
from xml.etree.ElementTree import Element

import liffile
import numpy as np

from tvrestore.files.document import Admission, Document
from tvrestore.files.microscopy.stacks import Place, Stack, document_of
from tvrestore.files.storage import Scratch
from tvrestore.psf.optics import Channel, Optics, index_of, positive

_SWEEP = "λ"  # the axis of a sweep through emission wavelengths
_CONFOCAL, _CAMERA = "ATLConfocalSettingDefinition", "ATLCameraSettingDefinition"

logging.getLogger("liffile").addHandler(logging.NullHandler())


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    with liffile.LifFile(path) as file:
        stacks, notes = [], []
        for image in file.images:
            if not isinstance(image, liffile.LifImage) or not {"Y", "X"} <= image.sizes.keys():
                notes.append(f"{image.name} is left out: it is not an image on Y and X")
            elif image.memory_block.offset + image.memory_block.size > path.stat().st_size:
                raise ValueError("the LIF file is truncated")
            else:
                stacks.append(_stack(image))
        return document_of(name, stacks, admission, scratch, notes)


def _stack(image: liffile.LifImage) -> Stack:
    sizes, places = dict(image.sizes), image.coords
    spacing = {
        axis: 1e6 * abs(float(places[axis][-1] - places[axis][0])) / (sizes[axis] - 1)
        for axis in "ZYX"
        if axis in places and sizes.get(axis, 1) > 1
    }
    optics, bands = _optics(image.xml_element), _bands(image.xml_element)
    names = [c.get("LUTName", "") for c in image.xml_element.iterfind(".//ChannelDescription")]
    renamed = {}
    if _SWEEP in sizes and "C" not in sizes:  # Each step of a sweep is a channel with its own PSF.
        renamed, sizes["C"] = {"C": _SWEEP}, sizes.pop(_SWEEP)
        bands = [(f"{1e9 * metres:.0f} nm", 1e9 * float(metres)) for metres in places[_SWEEP]]
    elif len(bands) != sizes.get("C", 1):
        bands = [(name, None) for name in names[: sizes.get("C", 1)]]

    def plane(place: Place) -> np.ndarray:
        return np.asarray(
            image.frame(out=None, **{renamed.get(a, a): index for a, index in place.items()})
        )

    channels = []
    for lookup, (name, emission) in zip([*names, *[""] * len(bands)], bands, strict=False):
        # The pinhole is stated in Airy units of one wavelength, which `optics` holds so far.
        ratio = optics.emission / emission if emission and optics.emission else 1
        pinhole = optics.pinhole and optics.pinhole * ratio
        channels.append(
            Channel(name or lookup, dataclasses.replace(optics, emission=emission, pinhole=pinhole))
        )
    # A scan in XZY stores planes of Z and X.
    frame = ["C" if axis in renamed.values() else axis for axis in image.dims if axis != "S"][-2:]
    return Stack(image.name, sizes, image.dtype, plane, spacing, channels, tuple(frame))


def _optics(described: Element) -> Optics:
    for tag, kind in ((_CONFOCAL, "confocal"), (_CAMERA, "widefield")):
        if (settings := described.find(f".//{tag}")) is not None:
            is_sted = described.find(".//*[@IsSTEDActive='1']") is not None
            return Optics(
                "STED" if is_sted else kind,
                positive(settings.get("NumericalAperture")),
                positive(settings.get("EmissionWavelengthForPinholeAiryCalculation")),
                positive(settings.get("RefractionIndex")) or index_of(settings.get("Immersion")),
                positive(settings.get("PinholeAiry")),
            )
    return Optics()


def _bands(described: Element) -> list[tuple[str, float | None]]:
    """The name and the emission wavelength of each channel, in the order of recording."""
    scans = described.findall(f".//LDM_Block_Sequential_List/{_CONFOCAL}")
    bands: list[tuple[str, float | None]] = []
    for scan in scans or described.findall(f".//{_CONFOCAL}")[:1]:
        windows = {band.get("Channel"): band for band in scan.iterfind(".//MultiBand")}
        for detector in scan.iterfind(".//Detector[@IsActive='1']"):
            band = windows.get(detector.get("Channel"), Element("none"))
            low, high = (positive(band.get(end)) for end in ("LeftWorld", "RightWorld"))
            # A dye's light lies mostly at the short end of a wide window.
            emission = low + min((high - low) / 2, 25) if low and high else None
            bands.append((band.get("DyeName", "").removeprefix("Leica/"), emission))
    cameras = described.find(f".//{_CAMERA}")
    for one in () if bands or cameras is None else cameras.iterfind(".//WideFieldChannelInfo"):
        bands.append((one.get("UserDefName", ""), positive(one.get("EmissionWavelength"))))
    return bands
