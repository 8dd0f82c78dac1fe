"""The public entry points for tensors: `Restorer` and `estimate_psf`."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tvrestore.blind import BlurEstimate
from tvrestore.imaging import units
from tvrestore.model.priors import Regularizer
from tvrestore.notices import notify
from tvrestore.optim import Rule
from tvrestore.psf.arguments import FAMILIES
from tvrestore.restore import blurs, execution
from tvrestore.restore.applying import Recording
from tvrestore.restore.options import DEFAULT_MAX_ITER, Options
from tvrestore.restore.pieces import Piece
from tvrestore.restore.plan import Plan
from tvrestore.restore.planning import plan
from tvrestore.restore.result import History, Result, brief
from tvrestore.restore.settings import Settings
from tvrestore.restore.survey import Survey
from tvrestore.runtime.threads import plain_torch, sharing_cores

_OPTIONS = frozenset(field.name for field in dataclasses.fields(Options))


class Restorer(nn.Module):
    """Deblurs images by total variation.

    Args:
        psf: `"auto"` to estimate it; `"shake"` or `"defocus"` for the best estimate of that
            family, however weak; `"points"` to measure it from stars or beads; a spec such as
            `"gaussian:S"` or, with `spacing` in micrometres, `"widefield:NA,NM"`; a path; a tensor
            or array `(h, w)`, `(d, h, w)`, or either with `(B or 1, C or 1)` in front; a
            field of kernels, as a `VaryingBlur` or `(B or 1, C or 1, rows, columns, h, w)`; or a
            linear operator on `(B, C, H, W)`.
        weight: `"auto"`, a number, or a tensor with one value per image. Larger is smoother.
        regularizer: `"tv"` is isotropic TV. `"tv2"`, which `"auto"` means, adds second-order TV.
            It may also be a prior from `tvrestore.priors`, or a list of them.
        noise: `"gaussian"`, `"poisson"` or `"impulse"`. `"auto"` is shot noise plus read noise for
            an instrument's data, and else Gaussian.
        boundary: `"unknown"` or `"periodic"`.
        bounds: `"auto"`, or `(low, high)` in the image's own units; either may be None.
        method: `"auto"`, `"relaxed"`, or one of the paper's: `"fixed"`, `"decreasing"`,
            `"extended"`, `"nondecreasing"`, `"padmm"`; or a rule from `tvrestore.optim`.
        max_iter, tol: An image stops once an iteration moves it by less than `tol` times its
            contrast. With `tol=0`, exactly `max_iter` iterations run. `"auto"` is 0.002, except
            that a large photograph takes a set number of iterations.
        compile: Whether to use `torch.compile`; `"auto"` does so for very large calls.
        psf_size: The longest side that an estimated PSF may have. By default it is found.
        spacing: The distance between samples along each axis of the PSF, in any one unit.
        tile: The side of a tile, `"auto"` to tile large images, or None never to tile.
        linear_light: True undoes the sRGB curve before deblurring, and puts it back after. With
            `"auto"`, an estimate brings its own curve, and any other PSF has none.
        region: `(x, y, width, height)` in pixels: where to estimate the blur.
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
        sample_index, depth: For a PSF from optics: the specimen's refractive index, and the first
            plane's depth under the coverslip in micrometres.
    """

    def __init__(
        self,
        psf: object = "auto",
        weight: float | Tensor | str = "auto",
        regularizer: Regularizer = "auto",
        noise: str = "auto",
        boundary: str = "unknown",
        bounds: str | Sequence[float | None] = "auto",
        method: str | Rule = "auto",
        max_iter: int = DEFAULT_MAX_ITER,
        tol: float | str = "auto",
        compile: bool | str = "auto",
        *,
        psf_size: int | None = None,
        spacing: Sequence[float] | None = None,
        tile: int | str | None = "auto",
        linear_light: bool | str = "auto",
        region: Sequence[int] | None = None,
        varying: bool | str = "auto",
        background: float | str | None = "auto",
        nodata: float | None = None,
        dtype: object = None,
        texture: bool | str = "auto",
        fwhm: float | str = "auto",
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
        weight: float | Tensor | str | None = None,
        data_range: float | None = None,
    ) -> Result:
        """Restore `(H, W)`, `(C, H, W)` or `(B, C, H, W)`; with a 3-D PSF, `D` precedes `H`.

        Args:
            reference: The true images, for PSNR.
            mask: False where a pixel is to be ignored and returned as it is.
            psf, weight: For this call only, in place of the restorer's own.
            data_range: The peak for PSNR, in the reference's units. By default it is the range of
                an integer type, 1 for floats in [0, 1], 2 for floats in [-1, 1], and else the
                input's largest magnitude.
        """
        settings = settings_of(self)
        if psf is not None or weight is not None:
            source = settings.source if psf is None else blurs.parse(psf)
            own = settings.weight if weight is None else weight
            settings = Settings.checked(source, own, settings.options)
        return restore_images(settings, images, reference, mask, data_range)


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
) -> Result:
    if data_range is not None and not (reference is not None and 0 < data_range < math.inf):
        raise ValueError(f"data_range must be above 0, and needs a reference; got {data_range!r}")
    instrument = blurs.Instrument(has_depth=getattr(images, "ndim", 0) == 5)
    settings = settings.for_instrument(instrument)[0]
    batch = _as_batch(images, settings.source.rank, "images")
    _warn_of_axes(images, settings)
    visible = None if mask is None else _visible(mask, images, batch)
    piece = Piece.of(batch, visible, [settings.options.nodata])
    reference = None if reference is None else _reference_for(batch, reference)
    with plain_torch(batch.device), sharing_cores(batch.device, batch.numel()):
        planned = plan(
            Survey.of(piece.crop, batch.shape, settings.sampling(batch.shape[2:])), settings
        )
        history: History | Callable[[], History]
        kept = planned.mapped(_copy)
        if reference is None:
            image, convergence = execution.restore(piece, planned)
            history = functools.partial(_replay, piece.mapped(_copy), kept)
        else:
            divisor = units.divisor_of(reference, batch.is_floating_point(), planned.scale)
            truth = units.on_unit_scale(reference, batch.is_floating_point(), planned.scale)
            image, convergence = execution.restore(piece, planned, Recording(truth))
            history = convergence.history(batch[0].numel())
            peak = _peak(reference, divisor, data_range)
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


def estimate_psf(
    images: Tensor | np.ndarray,
    *,
    psf: str = "auto",
    psf_size: int | None = None,
    linear_light: bool | str = "auto",
    region: Sequence[int] | None = None,
    varying: bool | str = "auto",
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


def _peak(reference: Tensor, divisor: Tensor, data_range: float | None) -> Tensor:
    """For each image, PSNR's peak on the scale of `reference / divisor`."""
    if data_range is not None:
        return data_range / divisor
    if not reference.is_floating_point():
        return torch.ones_like(divisor)
    values = reference.detach().to(divisor).nan_to_num().flatten(1)
    return torch.where(values.abs().amax(1) <= 1, (1 + (values.amin(1) < 0)) / divisor, 1)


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
    with torch.no_grad(), plain_torch(piece.pixels.device):
        convergence = execution.restore(piece, planned, Recording()).convergence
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
