"""Sizes past which input is refused before anything is allocated for it."""

import math
from collections.abc import Sequence

MAX_PLANE_PIXELS = 4_000_000_000  # one 2-D plane of a file
MAX_SAMPLES = 100_000_000_000  # all planes and channels of a file
MAX_DECODED_BYTES = 8 * 2**30  # a file that cannot be read piece by piece
# From this many samples on, a file must have a byte for every so many. Only a blank one has fewer.
LARGE_CLAIM, MAX_SAMPLES_PER_BYTE = 2**28, 2**15
MAX_PSF_SIDE = 4097
MAX_PSF_SAMPLES = 2**28
MAX_ESTIMATED_SIDE = 255
SMALLEST_ESTIMATED = 32  # the side of the smallest picture whose blur is looked for


def check_psf_shape(shape: Sequence[int], ndim: int = 2) -> None:
    """Refuse a PSF that is too large. Its last `ndim` axes are the kernel's."""
    if max(shape[-ndim:]) > MAX_PSF_SIDE or math.prod(shape) > MAX_PSF_SAMPLES:
        raise ValueError(
            f"a PSF of {' x '.join(f'{n:.6g}' for n in shape)} is past the limit of "
            f"{MAX_PSF_SIDE} pixels a side and {MAX_PSF_SAMPLES:,} in all"
        )
