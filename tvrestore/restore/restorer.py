"""The public entry points for tensors: `Restorer` and `estimate_psf`."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from tvrestore.blind import BlurEstimate
from tvrestore.imaging import units
from tvrestore.model import memory
from tvrestore.model.priors import Priors
from tvrestore.notices import notify
from tvrestore.optim import Rule
from tvrestore.psf.arguments import FAMILIES
from tvrestore.restore import blurs, execution, traced
from tvrestore.restore.applying import Callback, Recording
from tvrestore.restore.learning import Normalised, Positive
from tvrestore.restore.options import (
    DEFAULT_MAX_ITER,
    Auto,
    Boundary,
    Method,
    Noise,
    Options,
    RegularizerName,
)
from tvrestore.restore.pieces import Piece
from tvrestore.restore.plan import Plan
from tvrestore.restore.planning import plan
from tvrestore.restore.result import History, Result, brief
from tvrestore.restore.settings import Settings
from tvrestore.restore.survey import Survey
from tvrestore.runtime.threads import plain_torch, sharing_cores
from tvrestore.runtime.tracing import is_opaque, without_vmap_remarks

_SURVEY_COPIES = 12  # of a batch, at most, that planning holds
_OPTIONS = frozenset(field.name for field in dataclasses.fields(Options))


class Restorer(nn.Module):
    """Deblurs images by total variation. Each option is also an attribute, which can be set.

    Args:
        psf: `"auto"` to estimate it; `"shake"` or `"defocus"` for the best estimate of that
            family, however weak; `"points"` to measure it from stars or beads; a spec such as
            `"gaussian:S"` or, with `spacing` in micrometres, `"widefield:NA,NM"`; a path; a tensor
            or array `(h, w)`, `(d, h, w)`, or either with `(B or 1, C or 1)` in front; a
            field of kernels, as a `VaryingBlur` or `(B or 1, C or 1, rows, columns, h, w)`; or a
            linear operator on `(B, C, H, W)`.
        weight: `"auto"`, a number, a tensor with one value per image, or a map `(H, W)` or
            `(B, 1, H, W)` with one per pixel. Larger is smoother.
        regularizer: `"tv"` is isotropic TV. `"tv2"`, which `"auto"` means, adds second-order TV.
            It may also be a prior from `tvrestore.priors`, or a list of them.
        noise: `"gaussian"`, `"poisson"` or `"impulse"`. `"auto"` is shot noise plus read noise for
            an instrument's data, and else Gaussian.
        boundary: `"unknown"`, or `"periodic"` as in the paper, which rings on real photographs.
        bounds: `"auto"`, or `(low, high)` in the image's own units; either may be None.
        method: `"auto"`, `"relaxed"`, or one of the paper's: `"fixed"`, `"decreasing"`,
            `"extended"`, `"nondecreasing"`, `"padmm"`; or a rule from `tvrestore.optim`.
        max_iter: The most iterations.
        tol: An image stops once an iteration moves it by less than this times its contrast. With
            0, exactly `max_iter` iterations run. `"auto"` is 0.002, which ends within about 2% of
            the least objective. A large photograph takes a set number of iterations instead.
        compile: Whether to use `torch.compile`; `"auto"` does so for very large calls.
        psf_size: The longest side that an estimated PSF may have, up to 255 and half the image.
        spacing: The distance between samples along each axis of the PSF, in any one unit.
        tile: The side of a tile, `"auto"` to tile large images, or None never to tile.
        linear_light: True undoes the sRGB curve before deblurring, and puts it back after. With
            `"auto"`, an estimate brings its own curve, and any other PSF has none.
        region: `(x, y, width, height)` in pixels, at least 32 a side: where to estimate the blur.
            If the rest of the image is sharp, only that box is restored.
        varying: Whether an estimated blur may change across the frame, as a camera's roll or a
            scene's depth makes it. `"auto"` needs clear evidence, and True takes the best found.
        background: The level of the sky or of a camera's offset, in the image's units. The result
            does not dip under it by more than the noise. `"auto"` finds one if there is one.
        nodata: A value that marks missing data, as NaN does.
        dtype: Of the result, in the image's own units. By default it is the input's.
        texture: A second stage that gives back fine texture. `"auto"` runs a quick one on a
            photograph whose blur was estimated. True runs a slower, better one on any plane.
        fwhm: The width in pixels that an instrument's point sources are restored to. `"auto"` is
            two thirds of the PSF's for stars, and never under 2.
        sample_index: The specimen's refractive index, for a PSF from optics.
        depth: The first plane's depth under the coverslip, in micrometres.
    """

    def __init__(
        self,
        psf: object = "auto",
        weight: float | Tensor | Auto = "auto",
        regularizer: RegularizerName | Priors = "auto",
        noise: Noise = "auto",
        boundary: Boundary = "unknown",
        bounds: Auto | Sequence[float | None] = "auto",
        method: Method | Rule = "auto",
        max_iter: int = DEFAULT_MAX_ITER,
        tol: float | Auto = "auto",
        compile: bool | Auto = "auto",
        *,
        psf_size: int | None = None,
        spacing: Sequence[float] | None = None,
        tile: int | Auto | None = "auto",
        linear_light: bool | Auto = "auto",
        region: Sequence[int] | None = None,
        varying: bool | Auto = "auto",
        background: float | Auto | None = "auto",
        nodata: float | None = None,
        dtype: object = None,
        texture: bool | Auto = "auto",
        fwhm: float | Auto = "auto",
        sample_index: float | None = None,
        depth: float | None = None,
    ) -> None:
        super().__init__()
        given = locals()
        options = Options(**{f.name: given[f.name] for f in dataclasses.fields(Options)})
        self._settings = settings = Settings.of(psf, weight, options)
        settings.for_instrument(blurs.Instrument())  # Optics without a spacing fail here.
        # The user's own tensors follow `.to()`. What we built stays in double on the host.
        self._psf_name = psf if isinstance(psf, str) else None
        self._keep("psf", settings.source.value, follows=isinstance(psf, Tensor))
        self._keep("weight", settings.weight, follows=isinstance(weight, Tensor))

    def _keep(self, name: str, value: object, follows: bool) -> None:
        if follows and isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value)
        else:
            setattr(self, name, value)

    def __getattr__(self, name: str) -> Any:
        if name in _OPTIONS and "_settings" in vars(self):
            return getattr(self._settings.options, name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        """An option that is set is checked as it would be by the constructor."""
        if name in _OPTIONS and "_settings" in vars(self):
            options = dataclasses.replace(self._settings.options, **{name: value})
            name, value = "_settings", Settings.checked(self._settings.source, self.weight, options)
        elif name == "psf" and "psf" in vars(self):
            self._psf_name = None
        super().__setattr__(name, value)
        if name == "_settings":
            self._key = traced.register(value, restore_images)

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        self._settings = self._settings  # A copy needs a key of its own.

    def extra_repr(self) -> str:
        """The PSF and the weight, and each option that is not at its default."""
        options = self._settings.options.changed()
        shown = {"psf": self._psf_name or self.psf, "weight": self.weight} | options
        return ", ".join(f"{name}={brief(value)}" for name, value in shown.items())

    def forward(
        self,
        images: Tensor,
        reference: Tensor | None = None,
        *,
        mask: Tensor | None = None,
        psf: object = None,
        weight: float | Tensor | Auto | None = None,
        data_range: float | None = None,
        callback: Callback | None = None,
    ) -> Result:
        """Restore `(H, W)`, `(C, H, W)` or `(B, C, H, W)`; with a 3-D PSF, `D` precedes `H`.

        Args:
            reference: The true images, for PSNR.
            mask: False where a pixel is to be ignored and returned as it is.
            psf: For this call only, in place of the restorer's own.
            weight: Likewise.
            data_range: The peak for PSNR, in the reference's units. By default it is the range of
                an integer type, 1 for floats in [0, 1], 2 for floats in [-1, 1], and else the
                input's largest magnitude.
            callback: Called after each iteration with its number and the images so far, as floats
                in their own units. Returning True ends the solve. Where images are solved apart
                or in tiles, it is shown each part in turn.
        """
        if torch.compiler.is_dynamo_compiling() and self._can_be_traced(psf, weight, callback):
            given = (self.psf if psf is None else psf), (self.weight if weight is None else weight)
            return traced.restore(self._key, images, *given, reference, mask, data_range)
        settings = settings_of(self)
        if psf is not None or weight is not None:
            source = settings.source if psf is None else blurs.parse(psf)
            own = settings.weight if weight is None else weight
            settings = Settings.checked(source, own, settings.options)
        return restore_images(settings, images, reference, mask, data_range, callback)

    def _can_be_traced(self, psf: object, weight: object, callback: object) -> bool:
        """With a given kernel and a fixed count, no decision needs the values."""
        is_given = isinstance(self.psf if psf is None else psf, Tensor)
        return is_given and self._settings.options.tol == 0 and callback is None

    def as_layer(self) -> nn.Module:
        """A module that returns the restored images alone, as `nn.Sequential` needs."""
        return _Layer(self)

    def learn(self, *, weight: bool = False, psf: bool = False) -> "Restorer":
        """Make these into parameters that stay valid, whatever an optimiser does. Returns self.

        The weight stays positive. The PSF stays positive and adds up to 1. Each starts as it was
        given. Save such a restorer by its `state_dict`, as with any parametrised module.
        """
        chosen = {
            "weight": (weight, Positive()),
            "psf": (psf, Normalised(self._settings.source.rank)),
        }
        for name, (is_wanted, constraint) in chosen.items():
            if not is_wanted or parametrize.is_parametrized(self, name):
                continue
            start = getattr(self, name)
            if not isinstance(start, Tensor | float):
                raise ValueError(
                    f"to learn the {name}, give a number, a spec or a tensor to start from"
                )
            start = torch.as_tensor(
                start, dtype=None if name in self._buffers | self._parameters else torch.float32
            )
            delattr(self, name)
            self.register_parameter(name, nn.Parameter(start.detach().clone()))
            parametrize.register_parametrization(self, name, constraint)
        self._psf_name = None if psf else self._psf_name
        return self


class _Layer(nn.Module):
    def __init__(self, restorer: Restorer) -> None:
        super().__init__()
        self.restorer = restorer

    def forward(self, images: Tensor) -> Tensor:
        return self.restorer(images).image


def settings_of(restorer: Restorer) -> Settings:
    """With the restorer's `psf` and `weight` as they are now: moved, trained or replaced."""
    settings, psf = restorer._settings, restorer.psf
    source = settings.source
    if psf is not source.value:
        source = source.holding(psf) or blurs.parse("auto" if psf is None else psf)
    return Settings(source, restorer.weight, settings.options)  # type: ignore[arg-type]


def restore_images(
    settings: Settings,
    images: Tensor,
    reference: Tensor | None = None,
    mask: Tensor | None = None,
    data_range: float | None = None,
    callback: Callback | None = None,
) -> Result:
    if data_range is not None and not (reference is not None and 0 < data_range < math.inf):
        raise ValueError(f"data_range must be above 0, and needs a reference; got {data_range!r}")
    instrument = blurs.Instrument(has_depth=getattr(images, "ndim", 0) == 5)
    settings = settings.for_instrument(instrument)[0]
    batch = _as_batch(images, settings.source.rank, "images")
    _warn_of_axes(images, settings)
    for given in (settings.source.value, settings.weight):
        if isinstance(given, Tensor) and is_opaque(given) and not is_opaque(batch):
            batch = batch + given.new_zeros((), dtype=batch.dtype)  # `vmap` must see all or none.
    visible = None if mask is None else _visible(mask, images, batch)
    piece = Piece.of(batch, visible, [settings.options.nodata])
    reference = None if reference is None else _reference_for(batch, reference)
    with (
        plain_torch(batch.device),
        sharing_cores(batch.device, batch.numel()),
        without_vmap_remarks(batch),
    ):
        planned, home = _planned(piece, settings)
        look = callback and functools.partial(_shown, callback, images.shape)
        history: History | Callable[[], History]
        kept = planned.mapped(_copy)
        if reference is None:
            watching = Recording(None, look, has_history=False) if look else None
            image, convergence = execution.restore(piece, planned, watching)
            copy = piece.mapped(lambda tensor: tensor.detach().to(home, copy=True))
            history = functools.partial(_replay, copy, kept)
        else:
            divisor = units.divisor_of(reference, batch.is_floating_point(), planned.scale)
            truth = units.on_unit_scale(reference, batch.is_floating_point(), planned.scale)
            image, convergence = execution.restore(piece, planned, Recording(truth, look))
            history = convergence.history(batch[0].numel())
            peak = units.psnr_peak(reference, divisor, data_range)
            history["psnr"] = history["psnr"] + 20 * peak.log10()
    psf, given = planned.blur.psf, settings.source.value
    return Result(
        image.reshape(images.shape),
        psf.reshape(given.shape) if psf is not None and isinstance(given, Tensor) else psf,
        planned.weight,
        convergence.iterations,
        convergence.converged,
        planned.blur.estimates or None,
        history,
        convergence.tally,
        convergence.stop_reasons,
        kept,
    )


def _planned(piece: Piece, settings: Settings) -> tuple[Plan, torch.device]:
    """The plan, and where it was made: on the host, if the device has no room for the survey."""
    shape, device = piece.pixels.shape, piece.pixels.device
    sampling, host = settings.sampling(shape[2:]), torch.device("cpu")
    is_movable = settings.source.value is None or isinstance(settings.source.value, Tensor)
    is_movable = is_movable and device != host and not is_opaque(piece.pixels)
    if not is_movable or memory.has_room(4 * piece.pixels.numel(), device, _SURVEY_COPIES):
        try:
            return plan(Survey.of(piece.crop, shape, sampling), settings), device
        except RuntimeError as error:
            if not (is_movable and memory.is_out_of_memory(error)):
                raise
    survey = Survey.of(lambda region: piece.crop(region).to(host), shape, sampling)
    return plan(survey, settings).mapped(lambda tensor: tensor.to(device)), host


def _shown(callback: Callback, shape: Sequence[int], count: int, images: Tensor) -> bool | None:
    return callback(count, images.reshape(shape) if images.numel() == math.prod(shape) else images)


def estimate_psf(
    images: Tensor | np.ndarray,
    *,
    psf: str = "auto",
    psf_size: int | None = None,
    linear_light: bool | Auto = "auto",
    region: Sequence[int] | None = None,
    varying: bool | Auto = "auto",
) -> tuple[BlurEstimate, ...]:
    """Estimate the blur of each image in `(H, W)`, `(C, H, W)` or `(B, C, H, W)`.

    The arguments are those of `Restorer`, with `psf` one of `"auto"`, `"shake"`, `"defocus"` and
    `"points"`. That takes `(B, C, D, H, W)` as volumes.
    """
    options = Options(psf_size=psf_size, linear_light=linear_light, region=region, varying=varying)
    if not isinstance(psf, str) or psf not in (*FAMILIES, "points"):
        raise ValueError(f"psf must be one of {', '.join(FAMILIES)}, points; got {psf!r:.60}")
    if isinstance(images, np.ndarray):
        images = units.from_numpy(images)
    instrument = blurs.Instrument(has_depth=getattr(images, "ndim", 0) == 5)
    estimator = blurs.parse(psf).for_instrument(instrument)[0]
    batch = _as_batch(images, estimator.rank, "images")
    with plain_torch(batch.device):
        sampling = estimator.sampling(batch.shape[2:], options)
        return estimator.estimates(Survey.of(Piece.of(batch).crop, batch.shape, sampling), options)


def _reference_for(batch: Tensor, reference: Tensor) -> Tensor:
    shaped = _as_batch(reference, batch.ndim - 2, "reference")
    if shaped.shape[1:] != batch.shape[1:] or len(shaped) not in (1, len(batch)):
        raise ValueError(
            f"reference has shape {tuple(shaped.shape)}, but the images {tuple(batch.shape)}"
        )
    return shaped


def _warn_of_axes(images: Tensor, settings: Settings) -> None:
    """Two slips give a valid shape, and a bad result."""
    psf, shape = settings.source.value, tuple(images.shape)
    if settings.source.rank == 2 and images.ndim > 2 and shape[-1] in (3, 4) and shape[-3] > 4:
        notify(
            f"images of shape {shape} are taken as {shape[-3]} channels, {shape[-1]} pixels wide; "
            "if the channels come last, pass images.movedim(-1, -3)"
        )
    if isinstance(psf, Tensor) and psf.ndim == 3 and images.ndim == 4 and shape[1] in (1, 3):
        notify(
            f"a psf of shape {tuple(psf.shape)} is one 3-D kernel, so images of shape {shape} are "
            "taken as (C, D, H, W); for one kernel per image, pass psf[:, None]"
        )


def _copy(tensor: Tensor) -> Tensor:
    """One that the caller's later changes cannot reach, and that holds no autograd graph."""
    return tensor.detach().clone()


def _replay(piece: Piece, planned: Plan) -> History:
    with torch.no_grad(), plain_torch(planned.scale.device):
        convergence = execution.restore(
            piece.to(planned.scale.device), planned, Recording()
        ).convergence
    return convergence.history(piece.pixels[0].numel())


def _as_batch(images: Tensor, rank: int, name: str) -> Tensor:
    if not isinstance(images, Tensor):
        raise TypeError(
            f"{name} must be a torch tensor, not {type(images).__name__}; "
            "tvrestore.deblur takes NumPy arrays"
        )
    if images.is_complex():
        raise TypeError(f"{name} must be real; got {images.dtype}")
    if not rank <= images.ndim <= rank + 2:
        frame = "H, W" if rank == 2 else "D, H, W"
        raise ValueError(
            f"{name} must be ({frame}), (C, {frame}) or (B, C, {frame}) for a {rank}-D PSF; "
            f"got shape {tuple(images.shape)}"
        )
    if images.numel() == 0:
        raise ValueError(f"{name} is empty: its shape is {tuple(images.shape)}")
    # A plain tensor, since subclasses such as torchvision's slow every operation down.
    plain = (
        images.as_subclass(Tensor) if type(images).__module__.startswith("torchvision") else images
    )
    return plain.reshape(*[1] * (rank + 2 - images.ndim), *images.shape)


def _visible(mask: Tensor, images: Tensor, batch: Tensor) -> Tensor:
    try:
        return (
            (torch.as_tensor(mask, device=batch.device) != 0)
            .expand(images.shape)
            .reshape(batch.shape)
        )
    except RuntimeError:
        raise ValueError(
            f"mask has shape {tuple(mask.shape)}, which does not fit {tuple(images.shape)}"
        ) from None
