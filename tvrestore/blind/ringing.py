"""A trial restoration, to see whether a kernel makes the picture ring."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage

from tvrestore.blind import support, trails
from tvrestore.blind.picture import ZOOM, Picture
from tvrestore.model.canvas import Canvas
from tvrestore.model.forward import ForwardModel
from tvrestore.model.objective import Objective, Observation
from tvrestore.model.posing import Posed
from tvrestore.model.priors import priors_of
from tvrestore.model.schedules import SCHEDULES, Effort
from tvrestore.model.solving import run

# True kernels mostly score under the first, and those of other pictures over the second.
NOTICEABLE, RUINOUS = 0.15, 0.33
_SIDE = 360
_SHORT, _LEAST_GAIN = 2.0, 0.15  # True kernels gain as their length to the power 0.35 or more.
_WEIGHT = 0.002  # for a picture of unit contrast
# The ripples of the start only die down, so a few iterations can show that there are none.
_ITERATIONS = (6, 30)


class Trial(NamedTuple):
    # How far the restoration overshoots the values nearby, as a share of the picture's contrast.
    # Restored detail overshoots too, but it gathers the slopes into edges, and ripples spread them.
    ripple: float
    # A long blur takes most of a scene's slopes away, so undoing it must bring much back. A kernel
    # that has only been fitted to a repeating pattern does not.
    sharpens: bool


def trial(picture: Picture, kernel: np.ndarray) -> Trial:
    scale = ZOOM ** -trails.trial_level(picture.shape)
    light, clipped = picture.view(scale, _SIDE)
    reduced = torch.from_numpy(support.shrunk(kernel, 1 / scale)).to(light)
    blur = ForwardModel.of_kernel(reduced[None, None], Canvas.around(light.shape, reduced.shape))
    seen = Observation(light[None, None], blur, saturated=clipped[None, None])
    objective = Objective(
        (seen,), priors_of("tv2"), light.new_full((1,), _WEIGHT), light.new_ones(1)
    )
    posed = Posed(objective, SCHEDULES["standard"])
    length = float(support.spread(kernel)[1]) * scale
    side = int(4 * max(length, 1.5)) | 1
    for count in _ITERATIONS:
        restored = posed.image(run(posed, Effort("standard", "relaxed", count, 0.0)).x)[0, 0]
        restored = restored[posed.canvas.frame].clamp_max(light.max())
        if (ripple := _overshoot(light.numpy(), restored.numpy(), side)) < NOTICEABLE / 2:
            break
    before, after = (np.linalg.norm(_slopes(image.numpy())) for image in (light, restored))
    return Trial(ripple, length < 2 * _SHORT or after > before * (length / _SHORT) ** _LEAST_GAIN)


def _overshoot(before: np.ndarray, after: np.ndarray, side: int) -> float:
    held = after.clip(ndimage.minimum_filter(before, side), ndimage.maximum_filter(before, side))
    spreading = np.clip(_evenness(after) / _evenness(before) - 0.95, -0.15, 0.08)
    return float(abs(after - held).mean()) * math.exp(4 * spreading)


def _evenness(image: np.ndarray) -> float:
    slopes = _slopes(image)
    return float(slopes.mean() / np.sqrt((slopes**2).mean()))


def _slopes(image: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_gradient_magnitude(image, 1) + 1e-9
