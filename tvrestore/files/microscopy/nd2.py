"""Nikon's ND2, through the nd2 package."""

from pathlib import Path

import nd2
import numpy as np

from tvrestore.files.document import Admission, Document
from tvrestore.files.microscopy.stacks import Place, Stack, document_of
from tvrestore.files.storage import Scratch
from tvrestore.psf.optics import Channel, Optics, airy_units, kind_of_microscope, positive


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    with nd2.ND2File(path, validate_frames=True) as file:
        sizes = dict(file.sizes)
        loops = [axis for axis in sizes if axis not in "CYXS"]
        frame = [sizes.get(axis, 1) for axis in "CYXS"]

        def plane(place: Place) -> np.ndarray:
            counts = [sizes[axis] for axis in loops]
            index = np.ravel_multi_index([place.get(a, 0) for a in loops], counts) if loops else 0
            stored = np.array(file.read_frame(int(index)).reshape(frame)[place.get("C", 0)])
            stored[..., :3] = stored[..., 2::-1]  # Colour is stored as BGR.
            return stored

        described = getattr(file.metadata, "channels", None) or []
        known = described[0].volume.axesCalibrated if described else (False,) * 3
        steps = zip("XYZ", file.voxel_size(), known, strict=True)
        spacing = {axis: abs(size) for axis, size, is_known in steps if is_known}
        stack = Stack("", sizes, file.dtype, plane, spacing, list(map(_channel, described)))
        return document_of(name, [stack], admission, scratch)


def _channel(described: nd2.structures.Channel) -> Channel:
    light, lens = described.channel, described.microscope
    aperture, emission = positive(lens.objectiveNumericalAperture), positive(light.emissionLambdaNm)
    magnification = (positive(lens.objectiveMagnification) or 0) * (lens.zoomMagnification or 1)
    optics = Optics(
        kind_of_microscope(" ".join(lens.modalityFlags)),
        aperture,
        emission,
        positive(lens.immersionRefractiveIndex),
        airy_units(positive(lens.pinholeDiameterUm), magnification, aperture, emission),
        positive(light.excitationLambdaNm),
    )
    return Channel(light.name, optics)
