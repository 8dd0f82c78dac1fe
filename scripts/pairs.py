"""Scores for a photograph whose sharp twin was taken apart from it, and so must be registered."""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage, optimize
from skimage import color, registration, util

import tvrestore

RIM, BLOCK = 16, 24


def picture(path: Path, reduction: int = 1) -> np.ndarray:
    return np.asarray(Image.open(path).convert("RGB").reduce(reduction))


def grey(pixels: np.ndarray) -> np.ndarray:
    """Past 2 megapixels, at half the width: the twin is not sharp to the pixel either."""
    step = 2 if pixels.size > 6e6 else 1
    return color.rgb2gray(np.asarray(Image.fromarray(pixels).reduce(step)))


def errors(image: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The difference after the best affine warp, gain and offset, without a rim."""
    shift = -registration.phase_cross_correlation(truth, image, normalization=None)[0]
    places = np.indices(truth.shape, dtype=float)
    centred = places / max(truth.shape) - 0.5
    inner = np.s_[RIM:-RIM, RIM:-RIM]

    def warped(values, warp, where, order):
        to = places[:, *where] + np.tensordot(warp[2:].reshape(2, 2), centred[:, *where], 1)
        return ndimage.map_coordinates(
            values, to + warp[:2, None, None], order=order, mode="mirror"
        )

    def levels(moved, goal):
        return np.polyfit(moved.ravel(), goal.ravel(), 1)

    warp, sparse = np.r_[shift, np.zeros(4)], np.s_[RIM:-RIM:5, RIM:-RIM:5]
    for softness in (5, 1.2):
        soft, goal = (ndimage.gaussian_filter(a, softness) for a in (image, truth))

        def misfit(warp, soft=soft, goal=goal[sparse]):
            moved = warped(soft, warp, sparse, 1)
            return (np.polyval(levels(moved, goal), moved) - goal).ravel()

        warp = optimize.least_squares(misfit, warp, x_scale=1.0, max_nfev=12).x
    moved = warped(image, warp, inner, 3)
    # On smooth copies, lest sharpness be mistaken for gain.
    fitted = levels(*(ndimage.gaussian_filter(a, 10) for a in (moved, truth[inner])))
    return np.polyval(fitted, moved) - truth[inner]


def scored(pairs) -> dict[str, list[float]]:
    """Restores the first of each pair with no options, and compares it with the second."""
    rows = []
    for seen, truth in pairs:
        restored = tvrestore.deblur(seen, channel_axis=-1)
        both = [errors(grey(image), grey(truth)) for image in (seen, restored)]
        before, after = (-10 * np.log10(np.mean(error**2)) for error in both)
        was, now = (util.view_as_windows(e**2, BLOCK, BLOCK).mean((2, 3)) ** 0.5 for e in both)
        rows.append(
            {
                "input": before,
                "result": after,
                "dB gained": after - before,
                "per cent of blocks harmed": 100 * np.mean(now > 1.3 * was + 0.005),
            }
        )
    return {name: [row[name] for row in rows] for name in rows[0]}
