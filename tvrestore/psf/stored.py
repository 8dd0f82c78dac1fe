"""What a PSF file holds. This module imports neither torch nor the codecs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

FIELD_AXES = 6  # `(B or 1, C or 1, rows, columns, h, w)`: an array with so many is a field

Camera = tuple[float, float, bool]  # the tone curve's gamma and offset, and whether lights glare


@dataclass(frozen=True)
class StoredPsf:
    kernel: np.ndarray  # in one of the shapes that `Restorer` takes
    errors: list[float] | None = None  # for each image, if the kernel was an estimate
    notes: tuple[str, ...] = ()
    cameras: Sequence[Camera] = ()  # for each image, if any has a tone curve or glare
    voxel: tuple[float | None, ...] = ()  # in micrometres, along each axis where the file says
    wavelengths: tuple[float | None, ...] = ()  # in nanometres, for each channel
