"""Everything that is decided once for an image, so that all its tiles are treated alike."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from tvrestore.estimation import BlurEstimate, choose_weight, estimate_blur
from tvrestore.model.posing import Model
from tvrestore.model.solving import Effort
from tvrestore.optim.blocks import per_row, safe_sqrt
from tvrestore.restoring import blurs, tiling, units
from tvrestore.restoring.options import Options
from tvrestore.restoring.survey import Survey

# Compiling takes about 30 s the first time, which a call wins back from this many samples on.
_WORTH_COMPILING = 100_000_000
_FAINT = 0.05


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
    linear_light: bool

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
        for row, key in enumerate(zip(self.sides, self.spans, self.untouched, strict=True)):
            groups.setdefault(key, []).append(row)
        return list(groups.values())


def pick(batch: Tensor, rows: Sequence[int]) -> Tensor:
    """Rows in ascending order, without a copy when they are neighbours."""
    if rows[-1] - rows[0] + 1 == len(rows):
        return batch[rows[0] : rows[-1] + 1]
    return torch.cat([batch[row : row + 1] for row in rows])


def settle(
    survey: Survey, psf: Any, caution: Tensor | None, weight: Any, options: Options
) -> Recipe:
    """Fill in whatever is "auto". `psf` is None for that, a checked kernel or an operator."""
    count, ndim = survey.shape[0], len(survey.shape) - 2
    scale, low, high = survey.scale_and_range()
    encoded = survey.windows / per_row(scale, survey.windows)
    windows = units.to_linear(encoded) if options.linear_light else encoded
    model = _model(options, ndim)
    is_operator = blurs.is_operator(psf)

    estimates = None
    if psf is None:
        estimates = estimates_for(survey, options)
        psf = blurs.stacked([estimate.kernel for estimate in estimates])
        caution = torch.tensor([estimate.caution for estimate in estimates])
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
        cautions = [0.0] * count if caution is None else _per_image(caution, count).tolist()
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
    clips = automatic and model.regularizer != "tv" and model.boundary == "unknown"
    return Recipe(
        blur=blur,
        sides=tuple(sides),
        spans=tuple(spans),
        estimated=caution is not None,
        untouched=tuple(flag and automatic and options.tol > 0 for flag in idle),
        estimates=estimates,
        weight=weights,
        scale=scale,
        contrast=_contrast(windows, survey.peak / scale),
        low=ends[0],
        high=ends[1],
        saturation=survey.saturation_level() if clips and model.noise != "impulse" else None,
        model=model,
        effort=_effort(options, survey, is_operator),
        tile=None if is_operator else options.tile,
        linear_light=options.linear_light,
    )


def estimates_for(survey: Survey, options: Options) -> tuple[BlurEstimate, ...]:
    """The blur of each surveyed image."""
    windows = (survey.windows / per_row(survey.scale_and_range()[0], survey.windows)).detach()
    if options.noise == "impulse":
        windows = units.without_outliers(windows)
    clipped = windows >= per_row(survey.saturation_level(), windows)
    if options.linear_light:
        windows = units.to_linear(windows)
    return tuple(
        estimate_blur(image.mean(1), unsure.any(1), options.psf_size)
        for image, unsure in zip(windows, clipped, strict=True)
    )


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
