"""The PSF from the limb of a bright body on an empty sky, such as a planet or the Moon.

All the light outside the limb was put there by the blur, so it shows the PSF's wings as well as its
core. A Gaussian that stands for both is too wide in the core, and leaves a rind inside the limb.
"""

import numpy as np
import torch
from scipy import ndimage

from tvrestore.blind.estimate import BlurEstimate
from tvrestore.psf import specs
from tvrestore.psf.placement import half_widths

_LEAST_RADIUS, _REACH = 4, 4  # of the body, and of the sky that is fitted, in widths
_MOST_MISFIT = 0.03  # of the limb's brightness
_BETAS = (1.5, 2.5, 4.5, 10)


def at_limb(light: np.ndarray, rough: BlurEstimate) -> BlurEstimate | None:
    """From a plane without its background. None unless it has a limb that a PSF explains."""
    width = max(float(half_widths(rough.kernel.numpy()).mean()), 1.5)
    smooth, side = ndimage.gaussian_filter(light, 0.7), 2 * round(2 * width) + 1
    nearby = ndimage.uniform_filter(ndimage.maximum_filter(smooth, 2 * side + 1), side)
    level = np.maximum(nearby, 0.3 * smooth.max())
    # The limb is where the light is half of that inside, to a fraction of a pixel.
    body = ((smooth - level / 2) / (np.hypot(*np.gradient(smooth)) + 1e-3 * level) + 0.5).clip(0, 1)
    if not ndimage.minimum_filter(body, 2 * round(_LEAST_RADIUS * width) + 1).any():
        return None
    sky = ndimage.maximum_filter(body > 0.5, 2 * round(_REACH * width) + 1) & (body < 0.5)
    sky &= ~ndimage.binary_fill_holes(body > 0.5)
    if not sky.any():
        return None

    from scipy import optimize, signal  # They are slow to load, and few pictures get here.

    def misfit(spec: str) -> float:
        kernel = specs.from_spec(spec)
        covered = signal.fftconvolve(body, kernel, "same")
        seen, expected = (ndimage.uniform_filter(one * body, side) for one in (light, covered))
        brightness = ndimage.uniform_filter(seen, 2 * side + 1) / ndimage.uniform_filter(
            expected, 2 * side + 1
        ).clip(1e-6)
        error = signal.fftconvolve(body * brightness, kernel, "same") - light
        return float(np.sqrt(np.mean(error[sky] ** 2)) / level[sky].mean())

    def best(form: str) -> str:
        found = optimize.minimize_scalar(
            lambda fwhm: misfit(form.format(fwhm)), bounds=(1, 1.1 * width), options={"xatol": 0.03}
        )
        return form.format(found.x)

    forms = ["airy:{:.2f}", *(f"moffat:{{:.2f}},{beta:g}" for beta in _BETAS)]
    error, spec = min((misfit(spec), spec) for spec in map(best, forms))
    if error > _MOST_MISFIT:
        return None
    return BlurEstimate(torch.from_numpy(specs.from_spec(spec)), "limb", spec)
