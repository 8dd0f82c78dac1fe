"""Which schedule an image gets, for how long it is solved, and how it is cut into tiles."""

import dataclasses
import math
from dataclasses import dataclass

from tvrestore.model.canvas import least_margins
from tvrestore.model.priors import TV, Hessian
from tvrestore.model.schedules import SCHEDULES, STAGED, Effort
from tvrestore.optim.compilation import UNROLLED
from tvrestore.restore import tiling
from tvrestore.restore.blurs import Blur
from tvrestore.restore.options import USUAL_TOL, Options
from tvrestore.restore.plan import Colour, Formulation
from tvrestore.restore.tiling import Tiling

# Compiling takes up to minutes, and a job with fewer samples would be done by then.
WORTH_COMPILING = 100_000_000
_LARGE_PIXELS, _LARGE_VOXELS = 2_000_000, 10_000_000
_QUICK_VOLUME, _QUICK_VOXELS, _QUICK_SIDE = "quick instrument volume", 2_000_000, 128
_LARGE_SPANS, _LARGE_SIDE = 40, 700  # A smaller image counts as large from this width.
_WIDE_SPAN = 20  # from which a blur takes the schedule "wide"
# The iterations of "quick": the fewest, which do up to a span, and those for each pixel beyond.
_FEWEST, _SHORT_SPAN, _PER_PIXEL, _MOST = 5, 15, 0.25, 25
_MOST_FOR_A_FIELD = 7  # Its own errors outweigh what more would add.
_IN_FULL = 5  # more, where all channels are solved in full
_COLOUR_SHARE = 0.6  # of the luma's iterations
_COARSE_COLOUR_SPAN = 8  # from which colour is solved at a third of its size, and not at half
_ROUGH_ERROR = 30  # of a kernel, from which it tells nothing of the finest detail


@dataclass(frozen=True)
class Case:
    """What the choice depends on. `shape` is the batch's, and all else is one image's."""

    shape: tuple[int, ...]
    blur: Blur
    formulation: Formulation
    is_divisible: bool
    has_floor: bool
    is_even: bool  # Every pixel counts alike.
    may_be_quick: bool
    may_reduce_colour: bool
    needs_gradients: bool
    is_measured: bool  # It gets an instrument's model.
    is_hazy: bool  # and its PSF spreads most of the light far beyond its core
    job_samples: float  # in all the files that its process will restore, if it is one of them
    is_for_cpu: bool


def schedule(case: Case, options: Options) -> tuple[Effort, Colour | None, Tiling]:
    """Returns the image's effort, how its colour is solved if that is apart, and its tiles."""
    span, formulation = case.blur.spans[0], case.formulation
    is_usual = (formulation.noise, formulation.boundary) == ("gaussian", "unknown")
    is_apart = case.may_reduce_colour and is_usual and case.is_divisible and not case.has_floor
    is_apart = is_apart and math.prod(case.shape[2:]) >= _LARGE_PIXELS
    effort = colour_effort = Effort(
        _name(case),
        "relaxed" if options.method == "auto" else options.method,
        int(options.max_iter),
        USUAL_TOL if isinstance(options.tol, str) else float(options.tol),
        _is_worth_compiling(case) if options.compile == "auto" else bool(options.compile),
    )
    # A photograph's shadows go on changing long after they have stopped improving.
    is_open = options.tol == "auto" and effort.method == "relaxed"
    is_quick = effort.schedule == "large" or (is_apart and case.blur.varies)
    is_quick = is_quick and case.may_be_quick and is_open
    is_halved = is_quick and is_apart and case.blur.errors[0].level >= _ROUGH_ERROR
    if is_quick:
        name, most = ("quick field", _MOST_FOR_A_FIELD) if case.blur.varies else ("quick", _MOST)
        count = min(_FEWEST + round(_PER_PIXEL * max(span - _SHORT_SPAN, 0)), most)
        colour_effort = _quick(effort, round(_COLOUR_SHARE * count), name)
        effort = _quick(effort, count + (0 if is_apart else _IN_FULL), name)
    enough = SCHEDULES[effort.schedule].most if effort.schedule in SCHEDULES else None
    if is_open and enough and enough <= effort.max_iter:
        effort = dataclasses.replace(effort, max_iter=enough, is_set_count=True)
    if case.is_hazy and is_open and _is_large_volume(case):
        effort = _quick(effort, STAGED[_QUICK_VOLUME].count, _QUICK_VOLUME)
    step = 2 + (span >= _COARSE_COLOUR_SPAN and not is_halved)
    colour = Colour(step, colour_effort, is_halved) if is_apart else None
    cut = tiling.cut(
        case.shape[1:],
        case.blur.felt_sides,
        options.tile if case.is_divisible else None,
        periodic=formulation.boundary == "periodic",
        estimated=bool(case.blur.errors),
        is_luma=is_apart and not case.blur.varies,
        is_halved=is_halved,
    )
    if is_apart and not (case.blur.varies or is_halved):
        margin = least_margins(case.blur.sides[0], SCHEDULES[effort.schedule].extra_margin)
        cut = dataclasses.replace(cut, margin=margin)
    return effort, colour, cut


def _is_worth_compiling(case: Case) -> bool:
    # Estimates give each file a problem of its own kind, and each kind would be compiled anew.
    samples = max(math.prod(case.shape), 0 if case.blur.estimates else case.job_samples)
    # On the CPU, the iteration that `model.in_place` gives these is as quick as a compiled one.
    is_plain = len(case.shape) == 4 and not (case.is_measured or case.blur.varies)
    gains = case.blur.is_divisible and not (case.needs_gradients or (is_plain and case.is_for_cpu))
    return gains and samples >= WORTH_COMPILING


def _name(case: Case) -> str:
    """The first row of `SCHEDULES` that suits the image."""
    formulation, blur, frame = case.formulation, case.blur, case.shape[2:]
    if case.is_measured:
        if len(frame) == 2:
            return "instrument plane"
        return "large " * (math.prod(frame) >= _LARGE_VOXELS) + "instrument volume"
    is_tuned = all(isinstance(prior, TV | Hessian) for prior in formulation.priors)
    is_gaussian = formulation.noise == "gaussian" and blur.is_divisible and is_tuned
    if formulation.boundary == "periodic":
        return "periodic" if is_gaussian and case.is_even and not blur.varies else "standard"
    has_wiener_start = is_gaussian and not case.has_floor
    is_one_filter = has_wiener_start and not blur.varies
    if len(frame) == 3:
        return "volume" if is_one_filter else "standard"
    span = blur.spans[0]
    is_broad = min(frame) >= max(_LARGE_SPANS * span, _LARGE_SIDE)
    if is_one_filter and (is_broad or math.prod(frame) >= _LARGE_PIXELS):
        return "large"
    if span < _WIDE_SPAN or (blur.errors and blur.varies):
        return "field" if has_wiener_start and blur.varies else "standard"
    return "wide estimate" if blur.errors else "wide"


def _is_large_volume(case: Case) -> bool:
    frame = case.shape[2:]
    return len(frame) == 3 and math.prod(frame) >= _QUICK_VOXELS and min(frame[1:]) >= _QUICK_SIDE


def _quick(effort: Effort, count: int, name: str) -> Effort:
    """So few iterations are sooner done eager, with a tile on each core, than compiled."""
    limit = min(count, effort.max_iter)
    is_compiled = effort.compile and limit > 2 * UNROLLED
    return dataclasses.replace(
        effort,
        schedule=name,
        max_iter=limit,
        tol=0.0,
        compile=is_compiled,
        is_set_count=limit == count,
    )
