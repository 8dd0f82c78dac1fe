"""A blur that is to be estimated from each image."""

import contextlib
import hashlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from statistics import median

import numpy as np
from torch import Tensor

from tvrestore.blind import BlurEstimate, Photograph, Request, estimate_blur
from tvrestore.blind.blur import largest_side
from tvrestore.blind.estimate import without_kernel
from tvrestore.blind.limb import at_limb
from tvrestore.blind.picture import luminance
from tvrestore.blind.sharpness import SOFT, edge_widths
from tvrestore.imaging import units
from tvrestore.imaging.defects import DefectDetector
from tvrestore.imaging.tone import SRGB, STRAIGHT
from tvrestore.restore.blurs.field import blur_of_estimates
from tvrestore.restore.blurs.optical import Optical
from tvrestore.restore.blurs.points import of_star_field
from tvrestore.restore.blurs.protocols import Blur, Instrument, Source
from tvrestore.restore.options import Options
from tvrestore.restore.sampling import Sampling
from tvrestore.restore.survey import Survey

_STACK_ADVICE = (
    "with no optics stated, a stack is restored plane by plane; for 3-D give --psf "
    "widefield:NA,NM or confocal:NA,NM with --spacing in micrometres, --psf points, or a PSF file"
)
_SHARPER = 0.7


@dataclass(frozen=True)
class Estimator(Source):
    family: str  # one of `arguments.FAMILIES`
    # A caller that will ask about the same pictures again lends somewhere to keep the answers.
    memory: dict[Hashable, BlurEstimate] | None = field(default=None, compare=False)

    @classmethod
    def parse(cls, psf: object) -> "Estimator | None":
        return cls(psf) if isinstance(psf, str) else None

    def for_instrument(self, instrument: Instrument) -> tuple[Source, list[str]]:
        if self.family != "auto":
            return self, []
        with contextlib.suppress(ValueError):
            if instrument.channels and not instrument.may_have_depth:
                return Optical().for_instrument(instrument)
        return self, [_STACK_ADVICE] * (instrument.has_depth or instrument.may_have_depth)

    def estimates(self, survey: Survey, options: Options) -> tuple[BlurEstimate, ...]:
        curve = {"auto": None, True: SRGB, False: STRAIGHT}[options.linear_light]
        # A region is how a user points at one blur.
        varying = options.varying != "auto" or options.region is None
        is_subject = options.region is not None
        request = Request(
            self.family, options.psf_size, curve, varying and options.varying, is_subject
        )
        estimates = (
            (of_star_field(survey, row, options) if self.family == "auto" else None)
            or self._without_stars(survey, row, options, request)
            for row in range(survey.shape[0])
        )
        # Every instrument blurs. If nothing was found, it is the PSF that is missing.
        lack = survey.origin.likeliest and survey.origin.likeliest.without_psf
        return tuple(
            without_kernel("not_found", lack) if lack and one.kind == "none" else one
            for one in estimates
        )

    def _without_stars(
        self, survey: Survey, row: int, options: Options, request: Request
    ) -> BlurEstimate:
        estimate = self._estimate(_photograph(survey, row, options), request)
        is_round = estimate.kind in ("gaussian", "disk") and estimate.field is None
        if not (is_round and self.family == "auto" and survey.profiles[row].has_points):
            return estimate
        windows = survey.windows[row].detach().mean(1)
        richest = windows[windows.flatten(1).std(1).argmax()].cpu().numpy()
        sky = float(survey.background.darkest[row].mean())
        return at_limb(richest - sky, estimate) or estimate

    def _estimate(self, photograph: Photograph, request: Request) -> BlurEstimate:
        if self.memory is None:
            return estimate_blur(photograph, request)
        pixels = hashlib.sha256(photograph.overview.numpy().tobytes()).digest()
        if (key := (pixels, photograph.corner, request)) not in self.memory:
            self.memory[key] = estimate_blur(photograph, request)
        return self.memory[key]

    def blur_for(self, survey: Survey, options: Options) -> Blur:
        estimates = self.constant_estimates(survey, options)
        if (region := options.region) is not None:
            # A box takes in a rim of the sharp ground, which is to stay as it is.
            (x, y, width, height), rim = region, min(region[2:]) // 10
            box = x + rim, y + rim, width - 2 * rim, height - 2 * rim
            estimates = tuple(
                replace(
                    one, inside=box if one.kind != "none" and _is_rest_sharp(survey, row) else None
                )
                for row, one in enumerate(estimates)
            )
        return blur_of_estimates(estimates, survey, options)

    def largest_sides(self, shape: Sequence[int], options: Options) -> tuple[int, ...]:
        return (largest_side(options.psf_size),) * 2

    @property
    def is_estimate(self) -> bool:
        return True

    def sampling(self, frame: Sequence[int], options: Options) -> Sampling:
        return Sampling.of(frame, options.region)


def _is_rest_sharp(survey: Survey, row: int) -> bool:
    """Whether the picture as a whole has far narrower edges than the user's region."""
    assert survey.sample is not None
    details = survey.sample.details
    region = survey.sample.overview[row : row + 1] if details is None else details[row]

    def softness(windows: Tensor) -> float:
        greys = (luminance(one.detach().float().cpu()).numpy() for one in windows)
        inner = (grey[*(slice(n // 10, n - n // 10) for n in grey.shape)] for grey in greys)
        return median(edge_widths(one, np.zeros(one.shape, bool)).widest_way for one in inner)

    return softness(survey.windows[row]) < min(_SHARPER * softness(region), SOFT)


def _photograph(survey: Survey, row: int, options: Options) -> Photograph:
    sample, scale = survey.sample, survey.scale_and_range[0]
    assert sample is not None

    def prepared(values: Tensor) -> Tensor:
        values = (values[row] / scale[row].detach()).detach().float().cpu()
        if options.noise == "impulse":
            return units.without_outliers(values)
        if survey.jpeg_steps[row] or (sample.factor > 1 and values.ndim == 3):
            return values  # Compression or averaging has smeared any hot pixel already.
        windows = values.reshape(1, -1, *values.shape[-3:])
        detector = DefectDetector.of(windows, None, survey.quantum[row : row + 1].to(values))
        return detector.repair(windows.transpose(1, 2))[0].transpose(1, 2).reshape(values.shape)

    has_curve = survey.profiles[row].has_tone_curve and options.noise != "poisson"
    has_curve = has_curve and options.fwhm == "auto"
    return Photograph(
        overview=prepared(sample.overview),
        factor=sample.factor,
        corner=sample.corner,
        frame=survey.shape[2:],
        details=None if sample.details is None else prepared(sample.details),
        white=float(survey.photograph_white[row]),
        jpeg_step=survey.jpeg_steps[row],
        may_have_curve=has_curve and survey.shape[1] in (1, 3),
    )
