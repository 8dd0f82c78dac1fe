"""A camera's path through shifts and rolls, and the trail that it leaves at each place.

`poses[t, i, j]` is the share of the exposure spent at one roll and one shift, each counted from the
array's middle (Whyte et al., 2012). A step of shift is a pixel, and a step of roll moves a point at
`arm` pixels from the centre by one. So the array is magnified and pruned just like a kernel.
"""

import math
from collections.abc import Sequence

import numpy as np

_ARM = 0.4  # of the diagonal
_THICKEST = 30  # cells filled for each step of spread


def arm_of(frame: Sequence[int]) -> float:
    return _ARM * math.hypot(*frame)


def steps_of(poses: np.ndarray) -> np.ndarray:
    """The roll of each plane."""
    return np.arange(len(poses)) - len(poses) // 2


def roll_spread(poses: np.ndarray) -> float:
    """The standard deviation of the roll, in steps."""
    return float(np.sqrt(np.cov(steps_of(poses), aweights=poses.sum((1, 2)), ddof=0)))


def local_kernels(
    poses: np.ndarray, rows: np.ndarray, columns: np.ndarray, zoom: float = 1.0
) -> np.ndarray:
    """The trails `(rows, columns, h, w)` at a grid of places, in arms from the centre.

    They are magnified by `zoom`.

    Each roll shifts its plane by a fraction of a pixel. Interpolating that would blur the trail,
    so it is shifted as a band-limited signal is, and may dip below zero.
    """
    steps = steps_of(poses)

    def shifters(places: np.ndarray, side: int) -> np.ndarray:
        reach = math.ceil((side // 2 + abs(places).max() * steps[-1] + 1) * zoom)
        moved = np.multiply.outer(places, steps)[..., None] + np.arange(side) - side // 2
        offsets = np.arange(-reach, reach + 1)[:, None] / zoom - moved[..., None, :]
        return np.sinc(offsets) * np.sinc((offsets / 4).clip(-1, 1))

    down, across = shifters(columns, poses.shape[1]), shifters(-rows, poses.shape[2])
    kernels = np.einsum("ctyi,tij,rtxj->rcyx", down, poses, across, optimize=True)
    return kernels / kernels.sum((2, 3), keepdims=True)


def is_path(poses: np.ndarray) -> bool:
    """A camera leaves a thread. A fit that has failed leaves a cloud, as wide as it is long."""
    places = np.indices(poses.shape).reshape(3, -1)
    length = math.sqrt(np.trace(np.cov(places, aweights=poses.ravel(), ddof=0)))
    return bool(1 / (poses**2).sum() < _THICKEST * (length + 1))
