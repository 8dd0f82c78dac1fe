"""A trial restoration, to see whether a kernel makes the picture ring."""

import math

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

NOTICEABLE = 0.15  # True kernels mostly leave less.
SIDE = 320
_WEIGHT, _ITERATIONS = 0.002, 8  # for a picture of unit contrast


def ripple(picture: Picture, kernel: np.ndarray, scale: float = 1.0) -> float:
    """How far the restoration overshoots the values nearby, as a share of the picture's contrast.

    The kernel is sampled at `scale` times the picture's size.
    """
    own = ZOOM ** -trails.trial_level(picture.shape)
    light, clipped = picture.view(own, SIDE)
    reduced = torch.from_numpy(support.shrunk(kernel, scale / own)).to(light)
    blur = ForwardModel.of_kernel(reduced[None, None], Canvas.around(light.shape, reduced.shape))
    seen = Observation(light[None, None], blur, saturated=clipped[None, None])
    objective = Objective(
        (seen,), priors_of("tv2"), light.new_full((1,), _WEIGHT), light.new_ones(1)
    )
    posed = Posed(objective, SCHEDULES["standard"])
    restored = posed.image(run(posed, Effort("standard", "relaxed", _ITERATIONS, 0.0)).x)[0, 0]
    restored = restored[posed.canvas.frame].clamp_max(light.max())
    length = float(support.spread(kernel)[1]) * own / scale
    return min(_overshoot(light.numpy(), restored.numpy(), int(4 * max(length, 1.5)) | 1), 1)


def _overshoot(before: np.ndarray, after: np.ndarray, side: int) -> float:
    held = after.clip(ndimage.minimum_filter(before, side), ndimage.maximum_filter(before, side))
    # Restored detail overshoots too, but it gathers the slopes into edges. Ripples spread them.
    spreading = np.clip(_evenness(after) / _evenness(before) - 0.95, -0.15, 0.08)
    return float(abs(after - held).mean()) * math.exp(4 * spreading)


def _evenness(image: np.ndarray) -> float:
    slopes = ndimage.gaussian_gradient_magnitude(image, 1) + 1e-9
    return float(slopes.mean() / np.sqrt((slopes**2).mean()))
