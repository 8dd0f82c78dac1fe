"""Everything that is decided once for an image, so that all its tiles are treated alike."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tvrestore.camera.tone import SRGB, STRAIGHT, ToneCurve
from tvrestore.estimation import BlurEstimate, Photograph, choose_weight, estimate_blur
from tvrestore.estimation.weight import three_digits
from tvrestore.model.posing import Model
from tvrestore.model.solving import Effort
from tvrestore.optim.blocks import per_row, safe_sqrt
from tvrestore.restoring import blurs, chroma, tiling, units
from tvrestore.restoring.options import Options
from tvrestore.restoring.survey import Survey

# Compiling takes about 30 s the first time, which a call wins back from this many samples on.
_WORTH_COMPILING = 100_000_000
_FAINT = 0.05
_JPEG_WHITE = 0.95  # JPEG's ripples take a clipped area this far below white


@dataclass(frozen=True)
class Recipe:
    """Tensors have one row per image. But for `scale`, they are on the [0, 1] scale."""

    blur: Any  # kernels (B or 1, C or 1, ...), or a user's operator
    sides: tuple[tuple[int, ...], ...]  # the part of each kernel's frame that is in use
    spans: tuple[int, ...]  # the length of each kernel without its faint tails
    estimated: bool  # now, or by the run that saved the kernel
    untouched: tuple[bool, ...]  # there is nothing to do: no blur, and weight 0
    estimates: tuple[BlurEstimate, ...] | None
    weight: Tensor
    scale: Tensor
    contrast: Tensor
    low: Tensor | None
    high: Tensor | None
    saturation: Tensor | None  # None when saturated pixels get no special treatment
    model: Model
    effort: Effort
    tile: int | str | None
    curves: tuple[ToneCurve, ...]  # undone before each image is solved
    glare: tuple[bool, ...]  # its lamps are to be restored gently
    chroma_reaches: tuple[int, ...]  # of the filter for a JPEG's colour, or 0

    def rows(self, rows: Sequence[int]) -> "Recipe":
        """The recipe for some images of the batch."""
        changes: dict[str, Any] = {}
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name == "blur" and blurs.is_operator(value):
                continue
            if isinstance(value, Tensor) and len(value) > 1:
                changes[field.name] = pick(value, rows)
            elif isinstance(value, tuple):
                changes[field.name] = tuple(value[row] for row in rows)
        return dataclasses.replace(self, **changes)

    def to(self, device: torch.device, dtype: torch.dtype | None) -> "Recipe":
        moved = {
            name: t.to(device, dtype) for name, t in vars(self).items() if isinstance(t, Tensor)
        }
        return dataclasses.replace(self, **moved)  # type: ignore[arg-type]

    def tiles(self, shape: Sequence[int]) -> list[tiling.Tile]:
        """How to cut images `(B, C, *frame)` whose kernels have the sides of the first."""
        periodic = self.model.boundary == "periodic"
        return tiling.cut(shape[1:], self.sides[0], self.tile, periodic, self.estimated)

    def groups(self) -> list[list[int]]:
        """The images that can be solved together."""
        groups: dict[Any, list[int]] = {}
        alike = self.sides, self.spans, self.untouched, self.curves, self.glare, self.chroma_reaches
        for row, key in enumerate(zip(*alike, strict=True)):
            groups.setdefault(key, []).append(row)
        return list(groups.values())


def pick(batch: Tensor, rows: Sequence[int]) -> Tensor:
    """Rows in ascending order, without a copy when they are neighbours."""
    if rows[-1] - rows[0] + 1 == len(rows):
        return batch[rows[0] : rows[-1] + 1]
    return torch.cat([batch[row : row + 1] for row in rows])


def settle(
    survey: Survey, psf: Any, provenance: Sequence[blurs.Provenance], weight: Any, options: Options
) -> Recipe:
    """Fill in whatever is "auto". `psf` is a family to estimate, a kernel or an operator."""
    count, ndim = survey.shape[0], len(survey.shape) - 2
    scale, low, high = survey.scale_and_range()
    encoded = survey.windows / per_row(scale, survey.windows)
    model = _model(options, ndim)
    is_operator = blurs.is_operator(psf)

    estimates = None
    if isinstance(psf, str):
        estimates = estimates_for(survey, psf, options)
        psf = blurs.stacked([estimate.kernel for estimate in estimates])
        provenance = [blurs.Provenance.of(estimate) for estimate in estimates]
    provenance = [provenance[row % len(provenance)] for row in range(count if provenance else 0)]
    curves = (SRGB if options.linear_light is True else STRAIGHT,) * count
    if provenance and options.linear_light == "auto":
        curves = tuple(one.curve for one in provenance)
    steps = survey.jpeg_steps if provenance else [0.0] * count
    windows = encoded
    if not all(curve.is_straight for curve in curves):
        windows = torch.stack([c.to_light(one) for c, one in zip(curves, encoded, strict=True)])
    if is_operator:
        blur, sides, spans = psf, [(1,) * ndim] * count, [1] * count
    else:
        blur = blurs.for_batch(blurs.normalised(psf, windows.dtype), survey.shape)
        sides = blurs.used_sides(blur) * (count // len(blur))
        spans = [max(side) for side in blurs.used_sides(blur, _FAINT)] * (count // len(blur))
        blur = blur.to(windows.device)
    is_point = [not is_operator and math.prod(side) == 1 for side in sides]

    if isinstance(weight, str):
        kernels = blurs.central_response(psf, survey.shape, windows) if is_operator else blur
        cautions = [one.caution for one in provenance] or [0.0] * count
        # An image found to be sharp is left alone, unless its noise was named as the trouble.
        idle = [
            p and c > 0 and model.noise == "gaussian"
            for p, c in zip(is_point, cautions, strict=True)
        ]
        chosen = choose_weight(
            windows.detach(),
            kernels.detach(),
            model,
            windows.new_tensor(cautions),
            survey.visible_share,
        )
        if provenance:
            chosen = three_digits(chosen * _usual_precision(encoded, curves))
        weights = chosen * chosen.new_tensor([not flag for flag in idle])
    else:
        weights = _per_image(torch.as_tensor(weight, dtype=windows.dtype), count).to(windows.device)
        idle = [p and not isinstance(weight, Tensor) and weight == 0 for p in is_point]

    automatic = options.bounds == "auto"
    ends: list[Tensor | None] = [low, high]
    if not automatic:
        ends = [None if end is None else float(end) / scale for end in options.bounds]
    elif model.noise == "poisson":
        ends[0] = torch.zeros_like(low)
    white = _white(survey, steps)
    colour = survey.shape[1] == 3 and ndim == 2 and automatic
    clips = automatic and model.regularizer != "tv" and model.boundary == "unknown"
    return Recipe(
        blur=blur,
        sides=tuple(sides),
        spans=tuple(spans),
        estimated=bool(provenance),
        untouched=tuple(flag and automatic and options.tol > 0 for flag in idle),
        estimates=estimates,
        weight=weights,
        scale=scale,
        contrast=_contrast(windows, survey.peak / scale),
        low=ends[0],
        high=ends[1],
        saturation=white if clips and model.noise != "impulse" else None,
        model=model,
        effort=_effort(options, survey, is_operator),
        tile=None if is_operator else options.tile,
        curves=curves,
        chroma_reaches=tuple(
            chroma.reach_for(blur[row % len(blur), 0]) if step and colour else 0
            for row, step in enumerate(steps)
        ),
        glare=tuple(one.glare for one in provenance) or (False,) * count,
    )


def estimates_for(survey: Survey, family: str, options: Options) -> tuple[BlurEstimate, ...]:
    """The blur of each image of a survey that has a sample."""
    sample, (scale, low, high) = survey.sample, survey.scale_and_range()
    assert sample is not None

    def prepared(values: Tensor, row: int) -> Tensor:
        values = (values[row] / scale[row].detach()).float().cpu()
        return units.without_outliers(values) if options.noise == "impulse" else values

    # Photon counts, and one channel of wide integers, come from an instrument with no tone curve.
    is_grey = survey.shape[1] == 1 and (
        survey.dtype == torch.uint8 or survey.dtype.is_floating_point
    )
    is_picture = (is_grey or survey.shape[1] == 3) and options.noise != "poisson"
    curve = {"auto": None, True: SRGB, False: STRAIGHT}[options.linear_light]
    estimates = []
    for row, (step, level) in enumerate(
        zip(survey.jpeg_steps, _white(survey, survey.jpeg_steps).tolist(), strict=True)
    ):
        photograph = Photograph(
            overview=prepared(sample.overview, row),
            factor=sample.factor,
            details=None if sample.details is None else prepared(sample.details, row),
            white=level,
            jpeg_step=step,
            may_have_curve=is_picture and bool(low[row] == 0 and high[row] == 1),
        )
        estimates.append(estimate_blur(photograph, family, options.psf_size, curve))
    return tuple(estimates)


def _usual_precision(values: Tensor, curves: Sequence[ToneCurve]) -> Tensor:
    """The data of a dark picture count for more in linear light, so its prior must too."""
    pairs = zip(curves, values, strict=True)
    return torch.stack([curve.precision(one).log().mean().exp() for curve, one in pairs]) ** 0.7


def _white(survey: Survey, jpeg_steps: Sequence[float]) -> Tensor:
    """The value from which a pixel may have been clipped."""
    level = survey.saturation_level()
    is_jpeg = level.new_tensor(jpeg_steps) > 0
    return torch.where(is_jpeg & (level < 1), level.clamp_max(_JPEG_WHITE), level)


def _per_image(values: Tensor, count: int) -> Tensor:
    if values.numel() not in (1, count):
        raise ValueError(f"weight has {values.numel()} values, but there are {count} images")
    return values.reshape(-1).expand(count)


def _contrast(windows: Tensor, peak: Tensor) -> Tensor:
    """The standard deviation, with a floor for flat images."""
    rows = windows.flatten(1)
    variance = (rows - rows.mean(1, keepdim=True)).square().mean(1)
    return torch.where(peak > 0, safe_sqrt(variance + (1e-3 * peak) ** 2).clamp_min(1e-3 * peak), 1)


def _model(options: Options, ndim: int) -> Model:
    spacing = options.spacing or (1.0,) * ndim
    if len(spacing) != ndim:
        raise ValueError(f"spacing has {len(spacing)} values, but the PSF has {ndim} axes")
    regularizer = "tv2" if options.regularizer == "auto" else options.regularizer
    slopes = tuple(min(spacing) / step for step in spacing)
    return Model(regularizer, options.noise, options.boundary, slopes)


def _effort(options: Options, survey: Survey, is_operator: bool) -> Effort:
    method = options.method
    if method == "auto":
        method = "nondecreasing" if is_operator else "relaxed"
    large = math.prod(survey.shape) >= _WORTH_COMPILING
    pays = large and not is_operator and not survey.windows.requires_grad
    compiled = pays if options.compile == "auto" else bool(options.compile)
    return Effort(method, int(options.max_iter), float(options.tol), compiled)
