"""Everything that is decided about a burst before its tiles are solved."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from tvrestore.blind import BlurEstimate, support
from tvrestore.fusion import kernels, registration
from tvrestore.fusion.shots import Shot
from tvrestore.imaging import chroma
from tvrestore.imaging.tone import STRAIGHT, ToneCurve
from tvrestore.model import margins
from tvrestore.model.canvas import Canvas
from tvrestore.model.priors import Prior, priors_of
from tvrestore.model.schedules import Effort
from tvrestore.operators import fourier
from tvrestore.operators.regions import Region
from tvrestore.restore import tiling
from tvrestore.restore.options import USUAL_TOL
from tvrestore.restore.plan import Formulation
from tvrestore.restore.planning import contrast_of, result_dtype
from tvrestore.restore.settings import Settings
from tvrestore.restore.survey import Origin, Survey
from tvrestore.restore.tiling import Tiling
from tvrestore.restore.weight import choose_weight

_ESTIMATED = 4  # The blurs of further shots are fitted to what these first ones show.
_AS_SHARP = 0.9  # of the base's sharpness
_WIENER_DAMPING = 0.01
_FULL_COLOUR_PIXELS, _LARGE_PIXELS = 1_000_000, 2_000_000
_ITERATIONS, _LARGE_ITERATIONS = 12, 4
_UNKNOWN_ERROR = 3.0  # as `BlurEstimate.psf_error`, for a blur that only the other shots showed


@dataclass(frozen=True)
class Fusion:
    """The plan. Values are on the [0, 1] scale."""

    shots: list[Shot]
    estimates: list[BlurEstimate]  # of the first shots, each by itself
    fields: list[Tensor]  # each `(rows, columns, h, w)`; none if the base is sharp
    shares: list[float]
    curve: ToneCurve
    precision: float  # of a typical pixel under that curve
    weight: float
    contrast: float
    low: float
    high: float
    white: float  # from which a value may be clipped
    priors: tuple[Prior, ...]
    effort: Effort
    colour_step: int  # Above 1, the luma is solved in full and the colour so much smaller.
    texture: str | None
    tiling: Tiling
    dtype: torch.dtype


def plan(shots: Sequence[Shot], settings: Settings, advance: Callable[[float], None]) -> Fusion:
    """`advance` is told of shares of this work."""
    options, base, estimates = settings.options, shots[0], list[BlurEstimate]()
    alone = dataclasses.replace(options, varying=False)
    survey, pixels = _survey(base, settings), math.prod(base.frame)
    for shot in shots[:_ESTIMATED]:
        surveyed = survey if shot is base else _survey(shot, settings)
        estimates += settings.source.estimates(surveyed, alone)
        advance(0.7 / len(shots[:_ESTIMATED]))
        if is_sharp := estimates[0].verdict == "sharp":
            break
    _, low, high = map(float, survey.scale_and_range)
    values = survey.middles()[0] / base.scale
    found = sorted((e.curve for e in estimates if e.kind != "none"), key=lambda curve: curve.gamma)
    curve = found[len(found) // 2] if found else STRAIGHT
    contrast = float(contrast_of(curve.to_light(values)[None], survey.peak / base.scale))
    precision = 1.0 if curve.is_straight else float(curve.precision(values).log().mean().exp())
    if is_sharp:  # Blurred shots have nothing to add to it, but those as sharp take noise away.
        shots = [shot for shot in shots if shot.sharpness >= _AS_SHARP * base.sharpness]
        fitted = kernels.Fitted([], [1 / len(shots)] * len(shots))
    else:
        shots, starts = _in_line(shots, estimates, curve)

        def lumas(place: int, region: Region) -> tuple[Tensor, Tensor]:
            own, seen, _ = shots[place].view(region)
            return luma_of(curve.to_light(own)), seen

        varies = options.varying is not False
        fitted = kernels.refine(lumas, base.frame, starts, varies, lambda part: advance(0.3 * part))
    is_apart = pixels > _FULL_COLOUR_PIXELS and survey.profiles[0].colour_follows_luma
    is_apart = is_apart and base.opened.shape[0] == 3
    is_large = pixels >= _LARGE_PIXELS
    schedule, count = ("large burst", _LARGE_ITERATIONS) if is_large else ("large", _ITERATIONS)
    method = "relaxed" if options.method == "auto" else options.method
    effort = Effort(
        "large",
        method,
        options.max_iter,
        USUAL_TOL if options.tol == "auto" else float(options.tol),
    )
    if options.tol == "auto" and method == "relaxed":
        limit = min(count, options.max_iter)
        effort = Effort(schedule, method, limit, 0.0, is_set_count=limit == count)
    has_texture = (
        options.texture and survey.profiles[0].has_texture and options.regularizer == "auto"
    )
    priors = priors_of(options.regularizer)
    sides = [
        max(max(field.shape[axis] for field in fitted.fields or [torch.ones(1, 1)]) // 6, 15)
        for axis in (-2, -1)
    ]
    tile = options.tile if all(prior.is_local for prior in priors) else None
    weight = 0.0 if isinstance(settings.weight, str) else float(settings.weight)
    if fitted.fields and isinstance(settings.weight, str):
        error = _UNKNOWN_ERROR if estimates[0].kind == "none" else estimates[0].psf_error
        model = Formulation(priors, "gaussian", "unknown", (1.0, 1.0))
        light, blurs = curve.to_light(values)[None], fitted.fields[0].flatten(0, 1)[None]
        weight = float(choose_weight(light, blurs, model, torch.tensor([error]), None, precision))
    return Fusion(
        shots=list(shots),
        estimates=estimates,
        fields=fitted.fields,
        shares=fitted.shares,
        curve=curve,
        precision=precision,
        weight=float(f"{weight:.6g}"),
        contrast=contrast,
        low=low,
        high=high,
        white=float(survey.photograph_white),
        priors=priors,
        effort=effort,
        colour_step=2 + is_large if is_apart else 1,
        texture="matched" if options.texture is True else "sliding" if has_texture else None,
        tiling=tiling.cut((3, *base.frame), sides, tile, estimated=True),
        dtype=result_dtype(survey, options),
    )


def luma_of(light: Tensor) -> Tensor:
    return chroma.luma_of(light) if light.shape[1] == 3 else light.mean(1, keepdim=True)


def _survey(shot: Shot, settings: Settings) -> Survey:
    opened = shot.opened
    survey = Survey.of(opened.on_host, (1, *opened.shape), settings.sampling(shot.frame))
    origin = dataclasses.replace(opened.origin or Origin(), likeliest=None)
    return dataclasses.replace(survey, table_steps=(opened.table_step,), origin=origin)


def _in_line(
    shots: Sequence[Shot], estimates: Sequence[BlurEstimate], curve: ToneCurve
) -> tuple[list[Shot], list[np.ndarray | None]]:
    """Register the shots again once each is restored by itself, and turn their kernels to suit.

    A long shake has no one place, so blurred shots register only to within a few pixels.
    """
    known = [
        None if one.kind == "none" and one.verdict != "sharp" else one.kernel.numpy()
        for one in estimates
    ]
    starts: list[np.ndarray | None] = [*known, *[None] * (len(shots) - len(known))]
    base, aligned = _restored(shots[0], starts[0], curve), [shots[0]]
    for place, shot in enumerate(shots[1:], start=1):
        pose, kernel = shot.pose, starts[place]
        if pose is not None and kernel is not None:
            own = _restored(shot, kernel, curve)
            homography = registration.homography_of(base, own, shot.overview_frame, pose.homography)
            pose = pose if homography is None else dataclasses.replace(pose, homography=homography)
            starts[place] = _turned(kernel, pose.homography)
        aligned.append(dataclasses.replace(shot, pose=pose))
    return aligned, starts


def _restored(shot: Shot, kernel: np.ndarray | None, curve: ToneCurve) -> Tensor:
    """The overview's luma `(h, w)`, through a Wiener filter."""
    light = luma_of(curve.to_light(shot.overview[None]))
    if kernel is None:
        return light[0, 0]
    reduced = torch.from_numpy(support.shrunk(kernel, shot.factor)).to(light)
    canvas = Canvas.around(light.shape[2:], reduced.shape)
    symbol = fourier.kernel_symbol(reduced[None, None], canvas.shape)
    roughness = fourier.gradient_power(canvas.shape, (1.0, 1.0), light)
    prior = _WIENER_DAMPING * (roughness + roughness**2 / 4)
    response = (fourier.power(symbol) + prior).reciprocal()
    spectrum = margins.settled(torch.fft.rfft2(canvas.extend(light)), prior * response, canvas)
    return fourier.from_spectrum(spectrum * symbol.conj() * response, canvas.shape)[
        0, 0, *canvas.frame
    ]


def _turned(kernel: np.ndarray, homography: np.ndarray) -> np.ndarray:
    """As the base sees it. Interpolation widens a trail, so a turn that hardly moves it is left."""
    linear = (homography[:2, :2] / homography[2, 2])[::-1, ::-1]
    if abs(linear - np.eye(2)).max() * max(kernel.shape) / 2 < 1:
        return kernel
    wide = np.pad(kernel, [(max(kernel.shape) * 3 // 4 - n // 2,) * 2 for n in kernel.shape])
    middle = np.array(wide.shape) // 2
    turned = ndimage.affine_transform(wide, linear, middle - linear @ middle, order=1)
    return support.resampled(turned, 1, 0, max(wide.shape))
