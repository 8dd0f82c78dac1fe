"""The part of planning that is for an instrument's data: its noise, weight and resolution."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tvrestore.imaging.photons import Sensor
from tvrestore.imaging.profiles import Profile
from tvrestore.imaging.stars import SIGMAS_PER_FWHM
from tvrestore.imaging.tone import ToneCurve
from tvrestore.optim.blocks import median
from tvrestore.psf.placement import half_widths
from tvrestore.restore.blurs import Blur
from tvrestore.restore.options import Options
from tvrestore.restore.plan import Photometry, Resolution
from tvrestore.restore.survey import Survey
from tvrestore.runtime.tracing import is_opaque, to_numpy

# Noise pulls on a pixel of the object by the kernel's norm over its own standard deviation.
# The automatic weight resists this many times that.
_RESISTANCE = 1.6
_ROUNDING = 0.3  # the noise of whole numbers, in their steps
_SOME_BARE = 0.2  # of the image
_NARROWING = 2 / 3
_CORE_REACH = 4  # pixels across. What lies further is haze, which a coarser grid can hold.
_NYQUIST_FWHM = 2.0  # the narrowest point that pixels hold


def may_be_measured(
    survey: Survey, options: Options, blur: Blur, curves: Sequence[ToneCurve]
) -> bool:
    """Whether any image may get the model of an instrument. An option that poses another wins."""
    is_open = options.regularizer == "auto" and options.boundary == "unknown"
    is_open = is_open and not survey.has_own_bounds and options.texture is not True
    is_open = is_open and options.noise in ("auto", "poisson") and blur.is_divisible
    is_open = is_open and all(curve.is_straight for curve in curves)
    if options.fwhm != "auto" and not is_open:
        raise ValueError(
            "fwhm is for an instrument's model, so it needs a kernel, noise auto or poisson, and "
            "regularizer, boundary, bounds, texture and linear_light at their defaults"
        )
    is_asked_for = options.noise == "poisson" or options.fwhm != "auto"
    is_likely = is_asked_for or any(profile.counts_photons for profile in survey.profiles)
    return is_open and is_likely and not is_opaque(survey.windows)


def is_measured(
    survey: Survey, options: Options, sensor: Sensor, has_floor: Tensor | None
) -> list[bool]:
    """Which images show what that model is made of: a noisy background, or shot noise."""
    if options.fwhm != "auto":
        return [True] * survey.shape[0]
    has_level = torch.full_like(survey.has_holes, isinstance(options.background, float))
    has_level = has_level if has_floor is None else has_floor.all(1)
    has_level = has_level & survey.background.is_noisy.all(1)
    # Light is not negative, so signed data need a background to stand on.
    has_shot = (sensor.gain > 0).all(1) & (survey.scale_and_range[1] == 0)
    return [
        (level or shot) if profile.counts_photons else level and options.noise == "poisson"
        for profile, level, shot in zip(
            survey.profiles, to_numpy(has_level).tolist(), to_numpy(has_shot).tolist(), strict=True
        )
    ]


@torch.no_grad()
def sensor_of(survey: Survey, values: Tensor, scale: Tensor) -> Sensor:
    """From a survey's windows, as `values` on the [0, 1] scale."""
    gain, scale = survey.origin.gain, scale.detach()
    stated = None if gain is None else gain / scale
    sensor = Sensor.of(values, survey.visible, survey.saturation_level, stated)
    if is_opaque(values):
        return sensor
    sensor = replace(sensor, noise=sensor.noise.maximum(_ROUNDING * survey.quantum[:, None]))
    # Bare background shows the noise at a coarser scale too, with no scene in the way.
    background = survey.background
    noise = (background.noise / scale[:, None]).where(background.bare_share >= _SOME_BARE, 0)
    return sensor.at_least(noise, background.surface[..., 0] / scale[:, None])


@torch.no_grad()
def photometry_of(values: Tensor, sensor: Sensor, kernels: Tensor, noise: str) -> Photometry:
    """From a survey's windows `(B, count, C, *window)`, and `Blur.typical_kernels`.

    A weight means what it does in the plain model: at a usual pixel on flat ground, it stands
    beside half the squared residual or, under Poisson noise, beside the divergence.
    """
    levels = values.transpose(1, 2).flatten(2)
    usual = sensor.variance(median(levels[..., :: levels.shape[2] // 50_000 | 1])).sqrt()
    norm = kernels.square().flatten(2).sum(2).mean(1, keepdim=True).sqrt()
    strength = usual.mean(1).reciprocal()
    if noise == "poisson":
        gain = sensor.gain.mean(1)
        strength = torch.where(gain > 0, usual.mean(1) / gain, strength)
    return Photometry(usual, norm, strength)


def automatic_weight(photometry: Photometry) -> Tensor:
    return _RESISTANCE * photometry.kernel_norm[:, 0] / photometry.strength


def resolution_of(kernels: Tensor, profile: Profile, fwhm: float | str) -> Resolution:
    """For one image, from its typical kernels `(count, ...)`."""
    kernel = to_numpy(kernels.mean(0))
    widths = half_widths(kernel)[-2:]
    before = round(float(widths.mean()), 2)
    # A streak or a disk does not show a point as a peak. This is 1 for a Gaussian.
    spread = 1 / (4 * math.pi * (kernel**2).sum() * widths.prod() * SIGMAS_PER_FWHM**2)
    is_peaked = kernel.ndim == 2 and widths.max() < 2 * widths.min() and 0.6 < spread < 4
    has_points = bool(is_peaked) and (profile.has_points or fwhm != "auto")
    if isinstance(fwhm, str):
        # Much narrower, and stars would look sharper than the nebula that they lie in.
        fwhm = max(round(_NARROWING * before, 2), min(before, _NYQUIST_FWHM)) if has_points else 0.0
    rows, columns = (abs(np.arange(n) - n // 2) <= _CORE_REACH for n in kernel.shape[-2:])
    return Resolution(
        before, fwhm, has_points, bool(kernel[..., rows, :][..., columns].sum() < 0.5)
    )
