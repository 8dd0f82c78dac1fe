"""`plan`: decide everything about an image once, from its survey, so that its tiles agree."""

import dataclasses
from collections.abc import Sequence

import torch
from torch import Tensor

from tvrestore.imaging import chroma, tempering, units
from tvrestore.imaging.background import Floor
from tvrestore.imaging.defects import DefectDetector
from tvrestore.imaging.profiles import SKY, Profile
from tvrestore.imaging.tone import SRGB, STRAIGHT, ToneCurve
from tvrestore.model.priors import TV, Hessian, priors_of
from tvrestore.model.schedules import SCHEDULES, Effort
from tvrestore.optim.blocks import per_row, safe_sqrt
from tvrestore.restore import photometry, scheduling
from tvrestore.restore.batches import with_tensors
from tvrestore.restore.blurs import Blur
from tvrestore.restore.blurs.protocols import PsfError
from tvrestore.restore.options import Options
from tvrestore.restore.plan import Decisions, Formulation, Plan
from tvrestore.restore.settings import Settings
from tvrestore.restore.survey import Survey
from tvrestore.restore.weight import choose_weight, tempered_factor, three_digits
from tvrestore.runtime.tracing import is_opaque, to_numpy


def plan(survey: Survey, settings: Settings) -> Plan:
    """Find the blur, and fill in whatever else is "auto"."""
    options = settings.options
    if options.sample_index is not None and not settings.source.is_from_optics:
        raise ValueError("sample_index and depth are for a PSF that is computed from optics")
    survey = dataclasses.replace(survey, given_scale=settings.scale) if settings.scale else survey
    # A lower bound that the user chose is the floor, unless it is merely zero.
    if not isinstance(options.bounds, str) and tuple(options.bounds) != (0, None):
        survey = dataclasses.replace(survey, has_own_bounds=True)
    scale, blur = survey.scale_and_range[0], settings.source.blur_for(survey, options)
    is_starry = {estimate.kind for estimate in blur.estimates} == {"points"}
    if is_starry and survey.dtype.itemsize > 1 and not survey.origin.profile:
        # Its stars show that deep values which passed for a picture are a sky.
        survey = dataclasses.replace(survey, origin=dataclasses.replace(survey.origin, profile=SKY))
    formulation = _formulation(options, len(survey.shape) - 2)
    curves = _curves(blur, options, survey.shape[0])
    defects, values, light = _prepared(survey, scale, blur, curves, options)
    contrast, sensor = contrast_of(light, survey.peak / scale), None
    has_floor = _has_background(survey, options)
    measured, scales = [False] * survey.shape[0], None
    if photometry.may_be_measured(survey, options, blur, curves):
        sensor = photometry.sensor_of(survey, values, scale)
        measured = photometry.is_measured(survey, options, sensor, has_floor)
    elif options.noise == "poisson" and all(curve.is_straight for curve in curves):
        sensor = photometry.sensor_of(survey, values, scale)
    if sensor and any(measured):
        kernels = blur.typical_kernels(survey.shape, values)
        scales = photometry.photometry_of(values, sensor, kernels, options.noise)
    if sensor and options.noise == "poisson":
        light = light - sensor.pedestal.reshape(len(light), 1, -1, *[1] * (light.ndim - 3))
    idle, precision = _idle(blur, settings), _precision(values, curves, blur)
    dtype = result_dtype(survey, options)
    low, high, top = _bounds(survey, options, dtype)
    skipped = [is_idle or one for is_idle, one in zip(idle, measured, strict=True)]
    settings, weight_map = _with_map_apart(settings, survey, formulation)
    factors = [
        tempered_factor(error.level)
        if _is_checked(formulation, profile, error, options) and not curve.is_straight
        else 1.0
        for profile, error, curve in zip(survey.profiles, blur.errors, curves, strict=False)
    ]
    weight = _weight(settings, survey, light, blur, formulation, precision, factors, skipped)
    if scales and isinstance(settings.weight, str):
        own = three_digits(photometry.automatic_weight(scales))
        weight = weight + own * own.new_tensor([a > b for a, b in zip(measured, idle, strict=True)])
    shared = Plan(
        image_shape=list(survey.shape[1:]),
        blur=blur,
        formulation=formulation,
        decisions=(),
        weight=weight,
        weight_map=weight_map,
        scale=scale,
        contrast=contrast,
        precision=precision,
        low=low,
        high=high,
        saturation=_saturation(survey, blur, formulation) if options.bounds == "auto" else None,
        floor=_floor(survey, options, scale, has_floor),
        defects=defects,
        sensor=sensor,
        photometry=scales,
        dtype=dtype,
        top=top,
        nodata=options.nodata,
        is_divisible=blur.is_divisible and all(prior.is_local for prior in formulation.priors),
    )
    may_skip = options.bounds == "auto" and options.tol != 0
    untouched = [is_idle and may_skip for is_idle in idle]
    return _decided(shared, survey, options, survey.profiles, curves, untouched, measured)


def plan_in_series(shared: Plan, survey: Survey, options: Options) -> Plan:
    """For planes that follow the plan of one of their series, but for their holes and levels."""
    count, like, first = survey.shape[0], survey.windows, shared.decided
    shared = shared.mapped(lambda tensor: tensor.to(like.device))
    own = with_tensors(shared.rows([0] * count), lambda t: t.expand(count, *t.shape[1:]))
    curves = [first.curve] * count
    defects, _, light = _prepared(survey, own.scale, own.blur, curves, options)
    found = None if shared.floor is None else (shared.floor.depth < units.FAR).expand(count, -1)
    own = dataclasses.replace(
        own,
        defects=defects,
        contrast=contrast_of(light, survey.peak / own.scale),
        floor=_floor(survey, options, own.scale, found),
    )
    blank = [False] * count if is_opaque(like) else to_numpy(survey.least == survey.most).tolist()
    untouched = [first.untouched or is_blank for is_blank in blank]
    measured = [first.resolution is not None] * count
    return _decided(own, survey, options, [first.profile] * count, curves, untouched, measured)


def _decided(
    shared: Plan,
    survey: Survey,
    options: Options,
    profiles: Sequence[Profile],
    curves: Sequence[ToneCurve],
    untouched: Sequence[bool],
    measured: Sequence[bool],
) -> Plan:
    """Add each image's own decisions to a plan that has the rest."""
    count, is_unseen, decisions = survey.shape[0], is_opaque(survey.windows), []
    holes = (
        [survey.visible is not None] * count if is_unseen else to_numpy(survey.has_holes).tolist()
    )
    floors = [shared.floor is not None] * count
    if shared.floor is not None and not is_unseen:
        floors = to_numpy((shared.floor.depth < units.FAR).any(1)).tolist()
    for row, (profile, curve) in enumerate(zip(profiles, curves, strict=True)):
        blur = shared.blur.rows([row])
        span, error = blur.spans[0], next(iter(blur.errors), None)
        is_guarded = error is not None and options.bounds == "auto" and not measured[row]
        follows_luma = is_guarded and profile.colour_follows_luma and survey.shape[1] == 3
        follows_luma = follows_luma and not blur.differs_by_channel
        chroma_reach = 0
        if follows_luma and survey.jpeg_steps[row]:
            chroma_reach = chroma.reach_for(blur.typical_kernels(survey.shape, survey.windows)[0])
        has_glare = is_guarded and profile.guards_highlights and bool(error and error.glare)
        is_checked = is_guarded and _is_checked(shared.formulation, profile, error, options)
        weighs_by_curve = error is not None and not curve.is_straight
        resolution = None
        if measured[row]:
            kernels = blur.typical_kernels(survey.shape, survey.windows)[0]
            resolution = photometry.resolution_of(kernels, profile, options.fwhm)
        case = scheduling.Case(
            shape=survey.shape,
            blur=blur,
            formulation=shared.formulation,
            is_divisible=shared.is_divisible,
            has_floor=floors[row],
            is_even=not (holes[row] or weighs_by_curve or survey.has_precision),
            may_be_quick=profile.may_be_quick and (error is not None or not curve.is_straight),
            may_reduce_colour=follows_luma
            and not holes[row]
            and shared.weight_map is None
            and bool(error and error.level),
            needs_gradients=survey.windows.requires_grad,
            is_measured=measured[row],
            is_hazy=bool(resolution and resolution.is_hazy),
            job_samples=survey.job_samples,
            is_for_cpu=(survey.device or survey.windows.device).type == "cpu",
        )
        effort, colour, tiling = scheduling.schedule(case, options)
        decisions.append(
            Decisions(
                profile=profile,
                untouched=untouched[row],
                curve=curve,
                weighs_by_curve=weighs_by_curve,
                highlight_reach=span // 2 + 2 if has_glare else 0,
                chroma_reach=chroma_reach,
                # Glare has guards of its own, and would fail the check all round each light.
                is_checked=is_checked and not has_glare,
                kernel_error=tempering.relative_error(error.level) if error and is_checked else 0,
                inside=blur.estimates[0].inside if blur.estimates else None,
                has_holes=holes[row],
                # It looks past the skirt of a point, and no further than a tile's overlap.
                floor_reach=min(span, 24) // 2 + 8 if floors[row] else 0,
                resolution=resolution,
                colour=colour,
                texture=_texture(options, case, profile, effort),
                effort=effort,
                tiling=tiling,
            )
        )
    return dataclasses.replace(shared, decisions=tuple(decisions))


def _is_checked(
    formulation: Formulation, profile: Profile, error: PsfError | None, options: Options
) -> bool:
    """Whether the result is compared with the input, and tempered."""
    is_gaussian = formulation.noise == "gaussian" and len(formulation.slopes) == 2
    is_estimate = bool(error and error.level)
    return profile.is_checked and is_gaussian and is_estimate and options.bounds == "auto"


def _texture(
    options: Options, case: scheduling.Case, profile: Profile, effort: Effort
) -> str | None:
    """One of `texture.METHODS`. By default it costs less than the solve."""
    if options.texture is True:
        if len(case.shape) != 4:
            raise ValueError("texture is for planes, but the PSF has 3 axes")
        return "matched"
    is_usual = case.formulation.noise == "gaussian" and options.regularizer == "auto"
    is_usual = is_usual and not case.is_measured
    is_photograph = profile.has_texture and any(error.level for error in case.blur.errors)
    if not (options.texture and is_usual and is_photograph):
        return None
    return SCHEDULES[effort.schedule].texture


def _formulation(options: Options, ndim: int) -> Formulation:
    spacing = options.spacing or (1.0,) * ndim
    if len(spacing) != ndim:
        raise ValueError(f"spacing has {len(spacing)} values, but the PSF has {ndim} axes")
    slopes = tuple(min(spacing) / step for step in spacing)
    return Formulation(priors_of(options.regularizer), options.misfit, options.boundary, slopes)


def _curves(blur: Blur, options: Options, count: int) -> list[ToneCurve]:
    if blur.errors and options.linear_light == "auto":
        return [one.curve for one in blur.errors]
    return [SRGB if options.linear_light is True else STRAIGHT] * count


def _prepared(
    survey: Survey, scale: Tensor, blur: Blur, curves: Sequence[ToneCurve], options: Options
) -> tuple[DefectDetector | None, Tensor, Tensor]:
    """The detector of defects, and the survey's windows without those: as values, and as light."""
    is_straight = all(curve.is_straight for curve in curves)
    windows = survey.windows if is_straight else survey.middles()  # Curves take time to undo.
    values, detector = windows / per_row(scale, windows), None
    # Outliers may be in the model already, or it may be unknown how sharp a point can be.
    # In a JPEG, any defect has been smeared.
    is_smeared = bool(blur.errors) and all(survey.jpeg_steps)
    is_as_posed = options.boundary == "periodic" and options.bounds != "auto"  # as in the paper
    is_wanted = options.noise != "impulse" and not is_smeared and not is_as_posed
    if is_wanted and not is_opaque(values) and not blur.varies and blur.is_divisible:
        kernels = blur.typical_kernels(survey.shape, values).detach()
        detector = DefectDetector.of(values, kernels, survey.quantum)
        values = detector.repair(values.transpose(1, 2))[0].transpose(1, 2)
    if is_straight:
        return detector, values, values
    light = [curve.to_light(one) for curve, one in zip(curves, values, strict=True)]
    return detector, values, torch.stack(light)


def _has_background(survey: Survey, options: Options) -> Tensor | None:
    """For each image and channel, or None if it is not looked for."""
    is_wanted = options.background == "auto" and options.noise != "impulse"
    if not is_wanted or is_opaque(survey.windows) or survey.has_own_bounds:
        return None
    strict = [profile.needs_clear_background for profile in survey.profiles]
    return survey.background.is_found(survey.has_holes.new_tensor(strict))


def _floor(survey: Survey, options: Options, scale: Tensor, found: Tensor | None) -> Floor | None:
    if isinstance(options.background, float):
        return Floor.given(options.background, survey.background, scale.detach())
    if found is None or not found.any():
        return None
    return Floor.found(survey.background, found, scale.detach())


def result_dtype(survey: Survey, options: Options) -> torch.dtype:
    dtype: torch.dtype = getattr(torch, str(options.dtype)) if options.dtype else survey.dtype
    rounds = survey.dtype.is_floating_point and not dtype.is_floating_point
    if (
        rounds
        and not is_opaque(survey.peak)
        and bool(((survey.peak > 0) & (survey.peak <= 2)).any())
    ):
        raise ValueError(
            f"dtype {options.dtype} keeps the image's units, so it would round these values, "
            f"none above {float(survey.peak.max()):.3g}, to almost nothing; scale them first"
        )
    return dtype


def contrast_of(windows: Tensor, peak: Tensor) -> Tensor:
    """Each image's standard deviation, with a floor for flat images."""
    rows = windows.flatten(1)
    variance = (rows - rows.mean(1, keepdim=True)).square().mean(1)
    return torch.where(peak > 0, safe_sqrt(variance + (1e-3 * peak) ** 2).clamp_min(1e-3 * peak), 1)


def _idle(blur: Blur, settings: Settings) -> list[bool]:
    """An image found to be sharp is left alone, unless its noise was named as the trouble."""
    if isinstance(settings.weight, str):
        weightless = bool(blur.errors) and settings.options.misfit == "gaussian"
    else:
        weightless = not isinstance(settings.weight, Tensor) and settings.weight == 0
    return [weightless and blur.is_identity(row) for row in range(len(blur.sides))]


def _with_map_apart(
    settings: Settings, survey: Survey, formulation: Formulation
) -> tuple[Settings, Tensor | None]:
    """A weight for each pixel becomes each image's mean, and a map of factors on that."""
    weight, (count, _, *frame) = settings.weight, survey.shape
    if not isinstance(weight, Tensor) or weight.shape[-len(frame) :].numel() == 1:
        return settings, None
    if weight.ndim < len(frame) or weight.numel() in (1, count):
        return settings, None
    if list(weight.shape[-len(frame) :]) != frame or weight.shape[: -len(frame)] not in (
        (),
        (1,),
        (1, 1),
        (count,),
        (count, 1),
    ):
        raise ValueError(
            f"weight as a map must have shape {tuple(frame)} or {(count, 1, *frame)}; "
            f"got {tuple(weight.shape)}"
        )
    if not all(isinstance(prior, TV | Hessian) for prior in formulation.priors):
        raise ValueError("a weight for each pixel is for the priors TV and Hessian only")
    weights = weight.reshape(-1, 1, *frame).to(survey.windows)
    means = weights.flatten(1).mean(1)
    factors = weights / per_row(means, weights).clamp_min(1e-30)
    return dataclasses.replace(settings, weight=means), factors


def _weight(
    settings: Settings,
    survey: Survey,
    light: Tensor,
    blur: Blur,
    formulation: Formulation,
    precision: Tensor | None,
    factors: list[float],
    idle: list[bool],
) -> Tensor:
    if not isinstance(settings.weight, str):
        return given_weight(settings.weight, light)
    if all(idle):
        return light.new_zeros(len(light))
    kernels = blur.typical_kernels(survey.shape, light).detach()
    errors = light.new_tensor([one.level for one in blur.errors] or [0.0] * len(light))
    usual = 1.0 if precision is None else precision.detach()
    factor = light.new_tensor(factors) if set(factors) - {1} else 1.0
    weight = choose_weight(
        light.detach(), kernels, formulation, errors, survey.visible, usual, factor
    )
    for row, estimate in enumerate(blur.estimates):
        # A frame, or a sharp ground, would read as errors of the kernel.
        if (inside := _inside(survey, row, estimate.inside)) is not None:
            own = estimate.curve.to_light(inside)[None, None].to(light)
            one = slice(row, row + 1)
            typical = usual if precision is None else precision[one].detach()
            weight[one] = choose_weight(
                own, kernels[one], formulation, errors[one], None, typical, factors[row]
            )
    return weight * weight.new_tensor([not is_idle for is_idle in idle])


def _inside(survey: Survey, row: int, box: tuple[int, int, int, int] | None) -> Tensor | None:
    """The values in `(x, y, width, height)`, if the survey holds them at full size."""
    if box is None or survey.sample is None or survey.sample.factor > 1:
        return None
    left, top = (max(at - n, 0) for at, n in zip(box, survey.sample.corner[::-1], strict=False))
    values = survey.sample.overview[row, :, top : top + box[3], left : left + box[2]]
    return values / survey.scale_and_range[0][row].detach()


def given_weight(weight: float | Tensor, like: Tensor) -> Tensor:
    """One value for each image of the batch `like`."""
    values = torch.as_tensor(weight, dtype=like.dtype)
    if values.numel() not in (1, len(like)):
        raise ValueError(f"weight has {values.numel()} values, but there are {len(like)} images")
    return values.reshape(-1).expand(len(like)).to(like.device)


def _precision(values: Tensor, curves: Sequence[ToneCurve], blur: Blur) -> Tensor | None:
    """How much a typical pixel counts in the data term."""
    if not blur.errors or all(curve.is_straight for curve in curves):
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


def _saturation(survey: Survey, blur: Blur, formulation: Formulation) -> Tensor | None:
    """Plain TV keeps the paper's data term, in which a clipped pixel is a value like any other."""
    is_as_posed = formulation.boundary == "periodic" or formulation.priors == (TV(),)
    if is_as_posed or formulation.noise == "impulse":
        return None
    return survey.photograph_white if blur.errors else survey.saturation_level
