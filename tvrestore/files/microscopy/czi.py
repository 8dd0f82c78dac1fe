"""Zeiss's CZI, through pylibCZIrw."""

import functools
import struct
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from pylibCZIrw import czi

from tvrestore.files.document import Admission, Document
from tvrestore.files.microscopy.stacks import Place, Stack, document_of
from tvrestore.files.storage import Scratch
from tvrestore.psf.optics import Channel, Optics, index_of, kind_of_microscope, positive

_TYPES = {
    "Gray8": ("u1", 1), "Gray16": ("u2", 1), "Gray32Float": ("f4", 1),
    "Bgr24": ("u1", 3), "Bgr48": ("u2", 3), "Bgr96Float": ("f4", 3),
}  # fmt: skip


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    with path.open("rb") as raw:  # The header says where the directory and the metadata lie.
        if max(struct.unpack_from("<qq", raw.read(100), 84)) + 32 > path.stat().st_size:
            raise ValueError("the CZI file is truncated")
    with czi.open_czi(str(path)) as file:
        return document_of(name, list(_stacks(file)), admission, scratch)


def _stacks(file: czi.CziReader) -> Iterator[Stack]:
    described = ElementTree.fromstring(file.raw_metadata or "<none/>")
    bounds = file.total_bounding_box_no_pyramid
    starts = {axis: start for axis, (start, _) in bounds.items() if axis not in "XY"}
    sizes = {axis: bounds[axis][1] - start for axis, start in starts.items()}
    spacing = {
        distance.get("Id", ""): 1e6 * (positive(distance.findtext("Value")) or 0)
        for distance in described.iterfind(".//Scaling/Items/Distance")
    }
    listed = described.iterfind(".//Information/Image/Dimensions/Channels/Channel")
    channels = [_channel(channel, described) for channel in listed]
    names = {s.get("Index"): s.get("Name") for s in described.iterfind(".//Scenes/Scene")}
    types = list(file.pixel_types.values())
    # Channels of different types cannot share an array.
    groups = [range(len(types))] if len(set(types)) == 1 else [[c] for c in range(len(types))]
    scenes = file.scenes_bounding_rectangle_no_pyramid
    for scene, box in (scenes or {None: file.total_bounding_rectangle_no_pyramid}).items():
        for group in groups:
            if types[group[0]] not in _TYPES:
                raise ValueError(f"CZI pixels of type {types[group[0]]} are not supported")
            dtype, samples = _TYPES[types[group[0]]]
            origin = starts | {"C": starts.get("C", 0) + group[0]}
            yield Stack(
                names.get(str(scene)) or ("" if len(scenes) < 2 else f"scene {scene}"),
                sizes | {"C": len(group), "Y": box.h, "X": box.w, "S": samples},
                np.dtype(dtype),
                functools.partial(_plane, file, scene, box, origin),
                spacing,
                [channels[c] for c in group if c < len(channels)],
            )


def _plane(
    file: czi.CziReader, scene: int | None, box: czi.Rectangle, origin: Place, place: Place
) -> np.ndarray:
    where = {axis: start + place.get(axis, 0) for axis, start in origin.items()}
    plane = file.read(tuple(box), where, scene)
    if not plane.all():  # Where a mosaic has no tile, the reader paints its background colour.
        gaps = plane != file.read(tuple(box), where, scene, background_pixel=(1.0, 1.0, 1.0))
        plane = np.ma.array(plane, mask=gaps)
    return plane[..., ::-1]  # Colour is stored as BGR.


def _channel(channel: ElementTree.Element, described: ElementTree.Element) -> Channel:
    used = described.find(".//Information/Image/ObjectiveSettings/ObjectiveRef")
    lenses = described.findall(".//Instrument/Objectives/Objective")
    chosen = [lens for lens in lenses if used is not None and lens.get("Id") == used.get("Id")]
    lens = (chosen or lenses or [ElementTree.Element("none")])[0]
    index = positive(lens.findtext("ImmersionRefractiveIndex")) or positive(
        described.findtext(".//Information/Image/ObjectiveSettings/RefractiveIndex")
    )
    pinhole = positive(channel.findtext("PinholeSizeAiry"))
    optics = Optics(
        kind_of_microscope(channel.findtext("AcquisitionMode") or "confocal" * bool(pinhole)),
        positive(lens.findtext("LensNA")),
        positive(channel.findtext("EmissionWavelength")),
        index or index_of(lens.findtext("Immersion")),
        pinhole,
        positive(channel.findtext("ExcitationWavelength")),
    )
    return Channel(channel.get("Name") or channel.findtext("Fluor") or "", optics)
