"""`plan`: everything that is decided once for an image, so that its tiles are treated alike."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tvrestore.imaging import chroma, units
from tvrestore.imaging.background import Floor
from tvrestore.imaging.defects import Screen
from tvrestore.imaging.photons import Sensor
from tvrestore.imaging.tone import SRGB, STRAIGHT, ToneCurve
from tvrestore.model.catalogue import PRIORS
from tvrestore.model.posing import Model
from tvrestore.model.solving import Effort
from tvrestore.optim.blocks import per_row, safe_sqrt
from tvrestore.restore import scheduling as shortcuts
from tvrestore.restore import tiling
from tvrestore.restore.batches import select_rows, with_tensors
from tvrestore.restore.blurs import Blur
from tvrestore.restore.options import Options
from tvrestore.restore.settings import Settings
from tvrestore.restore.survey import Survey
from tvrestore.restore.weight import choose_weight

# Compiling takes about 30 s the first time, which a call wins back from this many samples on.
_WORTH_COMPILING = 100_000_000


@dataclass(frozen=True)
class Treatment:
    """What is done to one image before and after the solve."""

    untouched: bool  # there is nothing to do: no blur, and weight 0
    curve: ToneCurve  # undone first, and put back after
    glare: bool  # its lamps are restored gently
    chroma_reach: int  # of the filter for a JPEG's colour, or 0
    has_holes: bool = False
    has_floor: bool = False
    colour_step: int = 1  # how many times smaller than the luma the colour is solved


@dataclass(frozen=True)
class Plan:
    """Tensors and tuples have one row per image. But for `scale`, they are on the [0, 1] scale."""

    image_shape: list[int]  # (C, *frame)
    blur: Blur
    treatments: tuple[Treatment, ...]
    weight: Tensor
    scale: Tensor
    contrast: Tensor
    precision: Tensor | None  # of a typical pixel, if that is not 1
    low: Tensor | None
    high: Tensor | None
    saturation: Tensor | None  # None when saturated pixels get no special treatment
    floor: Floor | None
    screen: Screen | None  # for hot and dead pixels
    sensor: Sensor | None  # for Poisson noise
    dtype: torch.dtype  # of the result
    top: Tensor | None  # above which the result counts as clipped, if it can be
    nodata: float | None
    model: Model
    effort: Effort
    tile: int | str | None

    def rows(self, rows: Sequence[int]) -> "Plan":
        """The plan for some images of the batch."""
        return dataclasses.replace(
            select_rows(self, rows),
            blur=self.blur.rows(rows),
            floor=self.floor and select_rows(self.floor, rows),
            screen=self.screen and select_rows(self.screen, rows),
            sensor=self.sensor and select_rows(self.sensor, rows),
        )

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Plan":
        """With `function` applied to each tensor, to move or to copy it."""
        return dataclasses.replace(
            with_tensors(self, function),
            blur=self.blur.mapped(function),
            floor=self.floor and with_tensors(self.floor, function),
            screen=self.screen and with_tensors(self.screen, function),
            sensor=self.sensor and with_tensors(self.sensor, function),
        )

    def with_weight(self, weight: float) -> "Plan":
        """As it would have been planned for this weight, which is above 0."""
        treatments = tuple(dataclasses.replace(one, untouched=False) for one in self.treatments)
        weights = torch.full_like(self.weight, weight)
        return dataclasses.replace(self, weight=weights, treatments=treatments)

    def groups(self) -> list[list[int]]:
        """The images that can be solved together. What follows is for the plan of one group."""
        groups: dict[Hashable, list[int]] = {}
        for row, treatment in enumerate(self.treatments):
            groups.setdefault((treatment, self.blur.likeness(row)), []).append(row)
        return list(groups.values())

    @property
    def treatment(self) -> Treatment:
        return self.treatments[0]

    @property
    def requires_grad(self) -> bool:
        found: list[bool] = []

        def seen(tensor: Tensor) -> Tensor:
            found.append(tensor.requires_grad)
            return tensor

        self.mapped(seen)
        return any(found)

    def canvas_bytes(self, frame: Sequence[int]) -> int:
        """Of the solver's canvas for a window of one image."""
        channels = 1 if self.treatment.colour_step > 1 else self.image_shape[0]
        pixels = math.prod(n + k for n, k in zip(frame, self.blur.sides[0], strict=True))
        return channels * pixels * self.scale.element_size()

    def posing(self) -> Model:
        """The model, as this group of images is posed."""
        frame, model = self.image_shape[1:], self.model
        is_usual = (model.noise, model.boundary, len(frame)) == ("gaussian", "unknown", 2)
        is_plain = is_usual and self.blur.is_divisible and not self.blur.varies
        is_plain = is_plain and not self.treatment.has_floor
        is_roomy = is_plain and shortcuts.is_roomy(frame, self.blur.spans[0])
        return dataclasses.replace(model, is_roomy=is_roomy and self.effort.is_relaxed)

    def solving(self) -> Effort:
        """The effort, for this group of images."""
        blur, treatment = self.blur, self.treatment
        if blur.varies or (treatment.curve.is_straight and not blur.trust):
            return self.effort
        return shortcuts.for_photograph(
            self.effort, blur.spans[0], self.posing().is_roomy, treatment.colour_step > 1
        )

    def tiles(self) -> list[tiling.Tile]:
        periodic, estimated = self.model.boundary == "periodic", bool(self.blur.trust)
        sides = self.blur.felt_sides
        core = shortcuts.luma_core(self.tile, sides) if self._is_plain_luma else self.tile
        tiles = tiling.cut(self.image_shape, sides, core, periodic, estimated)
        return [self.tile_around(tile.core) for tile in tiles]

    def tile_around(self, core: tiling.Region) -> tiling.Tile:
        blur, periodic = self.blur, self.model.boundary == "periodic"
        tile = tiling.around(core, self.image_shape[1:], blur.felt_sides, periodic)
        return shortcuts.snug(tile, blur.sides[0], self.posing()) if self._is_plain_luma else tile

    @property
    def _is_plain_luma(self) -> bool:
        return self.treatment.colour_step > 1 and not self.blur.varies


def plan(survey: Survey, settings: Settings) -> Plan:
    """Find the blur, and fill in whatever else is "auto", from the survey alone."""
    options = settings.options
    # A lower bound that the user chose is the floor, unless it is merely zero.
    if not isinstance(options.bounds, str) and tuple(options.bounds) != (0, None):
        survey = dataclasses.replace(survey, has_own_bounds=True)
    scale = survey.scale_and_range[0]
    blur = settings.source.blur_for(survey, options)
    model = _model(options, len(survey.shape) - 2)
    curves = _curves(blur, options, survey.shape[0])
    screen, values, light = _prepared(survey, scale, blur, curves, options)
    contrast = _contrast(light, survey.peak / scale)
    sensor = None
    if model.noise == "poisson" and all(curve.is_straight for curve in curves):
        sensor = Sensor.of(values, survey.visible, survey.saturation_level)
        light = light - sensor.pedestal.reshape(len(light), 1, -1, *[1] * (light.ndim - 3))

    idle, precision = _idle(blur, settings), _precision(values, curves, blur)
    if not isinstance(settings.weight, str):
        weight = _given_weight(settings.weight, light)
    elif all(idle):
        weight = light.new_zeros(len(light))
    else:
        weight = _automatic_weight(survey, light, blur, model, precision)
        weight = weight * weight.new_tensor([not flag for flag in idle])

    automatic = options.bounds == "auto"
    dtype = _dtype(survey, options)
    low, high, top = _bounds(survey, options, dtype)
    may_skip = automatic and options.tol > 0
    glare = [one.glare for one in blur.trust] or [False] * len(idle)
    reaches = _chroma_reaches(survey, blur) if automatic else [0] * len(idle)
    rows = zip([flag and may_skip for flag in idle], curves, glare, reaches, strict=True)
    planned = Plan(
        image_shape=list(survey.shape[1:]),
        blur=blur,
        treatments=tuple(Treatment(*row) for row in rows),
        weight=weight,
        scale=scale,
        contrast=contrast,
        precision=precision,
        low=low,
        high=high,
        saturation=_saturation(survey, blur, model) if automatic else None,
        floor=None,
        screen=screen,
        sensor=sensor,
        dtype=dtype,
        top=top,
        nodata=options.nodata,
        model=model,
        effort=_effort(options, survey, blur),
        tile=options.tile if blur.is_divisible else None,
    )
    planned = _with_own_levels(planned, survey, options, _has_background(survey, options))
    return _with_colour_steps(planned, survey) if automatic else planned


def plan_in_series(shared: Plan, survey: Survey, options: Options) -> Plan:
    """For planes that follow the plan of one of their series, but for their holes and levels."""
    count, like = survey.shape[0], survey.windows
    shared = shared.mapped(lambda tensor: tensor.to(like.device))
    planned = with_tensors(shared.rows([0] * count), lambda tensor: tensor.expand(count))
    curves = [treatment.curve for treatment in planned.treatments]
    screen, _, light = _prepared(survey, planned.scale, planned.blur, curves, options)
    contrast = _contrast(light, survey.peak / planned.scale)
    found = None if shared.floor is None else (shared.floor.depth < units.FAR).expand(count, -1)
    blank = [False] * count if like.is_meta else (survey.least == survey.most).tolist()
    treatments = tuple(
        dataclasses.replace(one, untouched=one.untouched or is_blank)
        for one, is_blank in zip(planned.treatments, blank, strict=True)
    )
    planned = dataclasses.replace(planned, screen=screen, contrast=contrast, treatments=treatments)
    planned = _with_own_levels(planned, survey, options, found)
    return _with_colour_steps(planned, survey) if options.bounds == "auto" else planned


def _prepared(
    survey: Survey, scale: Tensor, blur: Blur, curves: Sequence[ToneCurve], options: Options
) -> tuple[Screen | None, Tensor, Tensor]:
    """The screen, and the windows without their defects: as values, and as light."""
    is_straight = all(curve.is_straight for curve in curves)
    windows = survey.windows if is_straight else survey.middles()  # Curves take time to undo.
    values, screen = windows / per_row(scale, windows), None
    # Outliers may be in the model already, or it may be unknown how sharp a point can be.
    # In a JPEG, any defect has been smeared.
    is_smeared = bool(blur.trust) and all(survey.jpeg_steps)
    is_as_posed = options.boundary == "periodic" and options.bounds != "auto"  # as in the paper
    is_wanted = options.noise != "impulse" and not is_smeared and not is_as_posed
    if is_wanted and not blur.varies and blur.is_divisible:
        kernels = blur.typical_kernels(survey.shape, values).detach()
        screen = Screen.of(values, kernels, survey.quantum)
        values = screen.repair(values.transpose(1, 2))[0].transpose(1, 2)
    if is_straight:
        return screen, values, values
    light = [curve.to_light(one) for curve, one in zip(curves, values, strict=True)]
    return screen, values, torch.stack(light)


def _has_background(survey: Survey, options: Options) -> Tensor | None:
    if options.background != "auto" or survey.windows.is_meta or options.noise == "impulse":
        return None
    return None if survey.has_own_bounds else survey.background.is_found(survey.is_picture)


def _with_own_levels(planned: Plan, survey: Survey, options: Options, found: Tensor | None) -> Plan:
    count, scale = survey.shape[0], planned.scale.detach()
    floor, floored = None, [False] * count
    if isinstance(options.background, float):
        floor, floored = Floor.given(options.background, survey.background, scale), [True] * count
    elif found is not None and any(floored := found.any(1).tolist()):
        floor = Floor.found(survey.background, found, scale)
    holes = [survey.visible is not None] * count if scale.is_meta else survey.has_holes.tolist()
    treatments = tuple(
        dataclasses.replace(treatment, has_holes=has_holes, has_floor=has_floor)
        for treatment, has_holes, has_floor in zip(planned.treatments, holes, floored, strict=True)
    )
    return dataclasses.replace(planned, floor=floor, treatments=treatments)


def _with_colour_steps(planned: Plan, survey: Survey) -> Plan:
    """For large photographs. An instrument's channels, and a given PSF's, are solved in full."""
    blur, model = planned.blur, planned.model
    is_large = survey.shape[1] == 3 and shortcuts.is_large(survey.shape[2:])
    is_usual = (model.noise, model.boundary) == ("gaussian", "unknown")
    if not (is_large and is_usual and blur.trust):
        return planned
    treatments = []
    for row, one in enumerate(planned.treatments):
        is_photograph = (
            not one.curve.is_straight or survey.windows.is_meta or bool(survey.is_picture[row])
        )
        is_plain = blur.trust[row].psf_error > 0 and not (one.has_holes or one.has_floor)
        step = shortcuts.colour_step(blur.spans[row]) if is_photograph and is_plain else 1
        treatments.append(dataclasses.replace(one, colour_step=step))
    return dataclasses.replace(planned, treatments=tuple(treatments))


def _dtype(survey: Survey, options: Options) -> torch.dtype:
    dtype: torch.dtype = getattr(torch, options.dtype) if options.dtype else survey.dtype
    rounds = survey.dtype.is_floating_point and not dtype.is_floating_point
    if rounds and not survey.peak.is_meta and bool(((survey.peak > 0) & (survey.peak <= 2)).any()):
        raise ValueError(
            f"dtype {options.dtype} keeps the image's units, so it would round these values, "
            f"none above {float(survey.peak.max()):.3g}, to almost nothing; scale them first"
        )
    return dtype


def _model(options: Options, ndim: int) -> Model:
    spacing = options.spacing or (1.0,) * ndim
    if len(spacing) != ndim:
        raise ValueError(f"spacing has {len(spacing)} values, but the PSF has {ndim} axes")
    regularizer = "tv2" if options.regularizer == "auto" else options.regularizer
    slopes = tuple(min(spacing) / step for step in spacing)
    return Model(regularizer, options.noise, options.boundary, slopes)


def _curves(blur: Blur, options: Options, count: int) -> list[ToneCurve]:
    if blur.trust and options.linear_light == "auto":
        return [one.curve for one in blur.trust]
    return [SRGB if options.linear_light is True else STRAIGHT] * count


def _contrast(windows: Tensor, peak: Tensor) -> Tensor:
    """The standard deviation, with a floor for flat images."""
    rows = windows.flatten(1)
    variance = (rows - rows.mean(1, keepdim=True)).square().mean(1)
    return torch.where(peak > 0, safe_sqrt(variance + (1e-3 * peak) ** 2).clamp_min(1e-3 * peak), 1)


def _idle(blur: Blur, settings: Settings) -> list[bool]:
    """An image found to be sharp is left alone, unless its noise was named as the trouble."""
    if isinstance(settings.weight, str):
        weightless = bool(blur.trust) and settings.options.noise == "gaussian"
    else:
        weightless = not isinstance(settings.weight, Tensor) and settings.weight == 0
    return [weightless and blur.is_identity(row) for row in range(len(blur.sides))]


def _given_weight(weight: float | Tensor, like: Tensor) -> Tensor:
    values = torch.as_tensor(weight, dtype=like.dtype)
    if values.numel() not in (1, len(like)):
        raise ValueError(f"weight has {values.numel()} values, but there are {len(like)} images")
    return values.reshape(-1).expand(len(like)).to(like.device)


def _automatic_weight(
    survey: Survey, light: Tensor, blur: Blur, model: Model, precision: Tensor | None
) -> Tensor:
    kernels = blur.typical_kernels(survey.shape, light).detach()
    errors = light.new_tensor([one.psf_error for one in blur.trust] or [0.0] * len(light))
    usual = 1.0 if precision is None else precision
    return choose_weight(light.detach(), kernels, model, errors, survey.visible, usual)


def _precision(values: Tensor, curves: Sequence[ToneCurve], blur: Blur) -> Tensor | None:
    """How much a typical pixel counts in the data term."""
    if not blur.trust or all(curve.is_straight for curve in curves):
        return None
    pairs = zip(curves, values[:, :, :, :: 1 + 3 * (values.shape[1] > 1)], strict=True)
    return torch.stack([curve.precision(one).log().mean().exp() for curve, one in pairs])


def _bounds(
    survey: Survey, options: Options, dtype: torch.dtype
) -> tuple[Tensor | None, Tensor | None, Tensor | None]:
    """The lower and the upper bound, and the most that the result can hold."""
    scale, low, high = survey.scale_and_range
    most = min(float(units.value_range(dtype)[1]), 1e30)
    top = (most / scale.detach()).clamp_max(units.FAR)
    if not isinstance(options.bounds, str):
        lower, upper = (None if end is None else float(end) / scale for end in options.bounds)
        return lower, upper, None if dtype in (torch.float32, torch.float64) else top
    # A type that was asked for is all the room there is, whatever the input's was.
    high = top if options.dtype else high
    return torch.zeros_like(low) if options.noise == "poisson" else low, high, top.minimum(high)


def _saturation(survey: Survey, blur: Blur, model: Model) -> Tensor | None:
    is_free = PRIORS[model.regularizer].frees_highlights and model.boundary == "unknown"
    if not is_free or model.noise == "impulse":
        return None
    return survey.photograph_white if blur.trust else survey.saturation_level


def _chroma_reaches(survey: Survey, blur: Blur) -> list[int]:
    if not blur.trust or survey.shape[1] != 3 or not any(survey.jpeg_steps):
        return [0] * survey.shape[0]
    kernels = blur.typical_kernels(survey.shape, survey.windows)
    steps = enumerate(survey.jpeg_steps)
    return [chroma.reach_for(kernels[row % len(kernels)]) if step else 0 for row, step in steps]


def _effort(options: Options, survey: Survey, blur: Blur) -> Effort:
    large = math.prod(survey.shape) >= _WORTH_COMPILING
    pays = large and blur.is_divisible and not survey.windows.requires_grad
    compiled = pays if options.compile == "auto" else bool(options.compile)
    return Effort(options.method, int(options.max_iter), float(options.tol), compiled)
