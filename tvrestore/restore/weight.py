"""The automatic weight.

For a quadratic prior, the weight with the least expected error follows from the spectra of scene
and noise. A TV weight acts like that one times a typical gradient, so it is found from those two.
The exponents were fitted to 300 synthetic cases; docs/how/objective.md has the method.
"""

from dataclasses import replace

import torch
from torch import Tensor

from tvrestore.blind.spectrum import Parts, Periodogram, decompose
from tvrestore.optim.blocks import per_row
from tvrestore.restore.plan import Formulation
from tvrestore.runtime.tracing import where_quickest

_QUADRATIC_POWER, _GRADIENT_POWER = 0.93, 0.63
_PATCH = {2: 256, 3: 64}
_PATCHES = 4
# With a real camera and a measured PSF, the data miss the model by about this share of the
# contrast, however clean they look.
_USUAL_MISFIT = 0.018
_ESTIMATE_MISFIT = 1.35  # times that, for an estimated PSF
# In octaves of weight.
_VOLUME_ALLOWANCE, _CLEAN_ALLOWANCE, _NOISE_ALLOWANCE, _MOST_ALLOWANCE = 0.8, 1.6, 0.3, 1.6
_ERROR_POWER = 0.3
_POISSON_FACTOR, _IMPULSE_FACTOR = 1.4, 0.33
_TV_FACTOR = 2.4
_IMPULSE_FLOOR = 0.7  # for plain TV, per unit of the kernel's peak
_PRECISION_POWER = 0.7
_TEMPERED, _TEMPERED_POWER = 0.68, 0.07


def choose_weight(
    windows: Tensor,
    kernels: Tensor,
    model: Formulation,
    psf_error: Tensor,
    visible: Tensor | None,
    precision: Tensor | float = 1.0,
    factor: Tensor | float = 1.0,
) -> Tensor:
    """A weight for each image, from samples `(B, count, C, *frame)` on the [0, 1] scale.

    `visible` is False where a sample was missing, and has been filled in.
    `psf_error` is 0 for a PSF that was given, and about 1 or more for one that was estimated.
    `precision` is how much a typical pixel counts in the data term.
    `factor` multiplies the weight before it is rounded.
    """
    rows = windows.flatten(1)
    seen = None if visible is None else visible.flatten(1).to(rows.dtype)

    def mean_of(values: Tensor) -> Tensor:
        if seen is None:
            return values.mean(1)
        return (values * seen).mean(1) / seen.mean(1).clamp_min(1e-9)

    mean = mean_of(rows)
    contrast = mean_of((rows - mean[:, None]).square_()).sqrt()
    contrast = torch.maximum(contrast, 1e-3 * mean.abs()).clamp_min(torch.finfo(rows.dtype).tiny)
    periodogram = Periodogram.of(
        (windows / per_row(contrast, windows)).float(),
        _PATCH[len(model.slopes)],
        _PATCHES,
        model.slopes,
        visible,
    )
    power = where_quickest(periodogram.power)
    periodogram = replace(periodogram, power=power)
    parts = decompose(periodogram, periodogram.gain(kernels.to(power)))
    stiffness = sum(prior.share * prior.stiffness for prior in model.priors)
    weight = (
        _TV_FACTOR
        / stiffness
        * _balanced(parts, psf_error.to(power), len(model.slopes) == 3).to(rows)
    )
    # Coupled channels share one gradient norm, so each feels only a part of the weight.
    # A third axis lengthens that norm.
    weight = weight * (windows.shape[2] * 2 / len(model.slopes)) ** 0.5
    if model.noise == "gaussian":
        weight = weight * contrast
    elif model.noise == "poisson":
        weight = _POISSON_FACTOR * weight * contrast / torch.maximum(mean, 0.05 * contrast)
    else:
        noise = parts.white_noise[:, 0].to(rows.device)
        weight = _IMPULSE_FACTOR * weight / (noise + _USUAL_MISFIT**2).sqrt()
        # The narrower the kernel, the more cheaply a spike in the scene could explain an outlier.
        weight = torch.maximum(weight, _IMPULSE_FLOOR / stiffness * kernels.flatten(1).amax(1))
    # The data of a dark picture count for more in linear light, so its prior must too.
    return three_digits((weight * precision**_PRECISION_POWER * factor).clamp_min(1e-30))


def tempered_factor(psf_error: float) -> float:
    """In linear light a kernel's errors show most as dark lines, and tempering fills those in.

    That leaves room for a lighter weight, the more so the better the kernel is.
    """
    return min(_TEMPERED * psf_error**_TEMPERED_POWER, 1)


def _balanced(parts: Parts, psf_error: Tensor, is_volume: bool) -> Tensor:
    """The weight for an image of unit contrast."""
    white = parts.white_noise.expand_as(parts.noise)
    misfit = (
        _USUAL_MISFIT * torch.where(psf_error > 0, _ESTIMATE_MISFIT, torch.ones_like(psf_error))
    )[:, None] ** 2
    for_white, for_all, for_usual = _log_weights(
        parts, torch.stack([white, parts.noise, white + misfit])
    )
    # Noise that is not white is measured only to within a factor of two or so. A little of it is
    # taken for a fault of the fit, and a lot as proof of real data, with their usual misfit.
    real = ((for_all - for_white) / 1.5 - 1).clamp(0, 1)
    if_given = torch.maximum(torch.lerp(for_white, for_usual, real), for_all - 1)
    if is_volume:  # A specimen bends light, so no PSF fits a stack, however clean that looks.
        if_given = torch.maximum(if_given, for_usual - _VOLUME_ALLOWANCE)
    # Where plain white noise is the main error, the kernel's own matters less.
    clean = (1.5 - 2 * (for_all - for_white)).clamp(0, 1) * (3.5 - for_usual + for_white).clamp(
        0, 1
    )
    # The sharp rims of clipped lights read as noise too, so an estimate heeds it only so far.
    least, most = for_usual - _CLEAN_ALLOWANCE * clean, for_usual + _MOST_ALLOWANCE
    if_estimated = (for_all + _NOISE_ALLOWANCE * (1 - clean)).clamp(least, most)
    if_estimated = if_estimated + _ERROR_POWER * (1 - clean / 2) * psf_error.clamp_min(0.1).log2()
    log_weight = torch.where(psf_error > 0, if_estimated, if_given)
    # An image of a few pixels has no spectrum to go by.
    return torch.where(parts.share.count_nonzero(1) >= 8, log_weight.exp2().clamp_max(1), 1e-3)


def _log_weights(parts: Parts, noises: Tensor) -> Tensor:
    """The base-2 log of the weight for each of several guesses at the noise, `(guesses, B)`."""
    share, gain, scene = parts.share, parts.gain, parts.scene
    slope = parts.radius**2
    roughness = slope * (1 + slope / 4)
    step = 0.5
    logs = torch.arange(-24, 5, step, dtype=gain.dtype, device=gain.device)
    damping = logs.exp2()[:, None, None] * roughness
    emphasis = share / (gain + damping) ** 2
    lost_detail = (emphasis * damping**2 * scene).sum(2)
    errors = lost_detail + torch.einsum("wbc,gbc->gwb", emphasis, gain * noises)
    # The vertex of a parabola through the least error, which varies smoothly with the data.
    least = errors.argmin(1, keepdim=True).clamp(1, len(logs) - 2)
    below, middle, above = (errors.gather(1, least + shift)[:, 0] for shift in (-1, 0, 1))
    offset = (below - above) / (2 * (below + above - 2 * middle)).clamp_min(1e-30)
    quadratic = logs[0] + step * (least[:, 0] + offset.clamp(-1, 1))
    passed = gain / (gain + quadratic.exp2()[..., None] * roughness) ** 2
    gradients = (share * slope * passed * (gain * scene + parts.noise)).sum(2)
    return _QUADRATIC_POWER * quadratic + _GRADIENT_POWER * gradients.clamp_min(1e-12).log2()


def three_digits(values: Tensor) -> Tensor:
    """Rounded so that the weight a user is told is the weight that was used."""
    place = 10 ** (values.log10().floor() - 2)
    return (values / place).round() * place
