"""The public face of deblurring."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from tvrestore.estimation import BlurEstimate
from tvrestore.kernels import specs
from tvrestore.optim.blocks import per_row
from tvrestore.restoring import applying, blurs, units
from tvrestore.restoring.options import DEFAULT_MAX_ITER, DEFAULT_TOL, Options
from tvrestore.restoring.recipe import Recipe, estimates_for, settle
from tvrestore.restoring.result import History, Result
from tvrestore.restoring.sampling import Sampling
from tvrestore.restoring.survey import Piece, Survey


class Restorer(nn.Module):
    """Deblurs images by total variation.

    Args:
        psf: `"auto"` to estimate it; `"shake"` or `"defocus"` for the best estimate of that
            family, however weak; `"gaussian:S"`, `"disk:R"` or `"motion:L,A"`; a path; a tensor
            or array `(h, w)`, `(d, h, w)`, or either with `(B or 1, C or 1)` in front; or a
            linear operator on `(B, C, H, W)`.
        weight: `"auto"`, a number, or a tensor with one value per image. Larger is smoother.
        regularizer: `"tv"` is isotropic TV. `"tv2"`, which `"auto"` means, adds second-order TV.
        noise: `"gaussian"`, `"poisson"` or `"impulse"`.
        boundary: `"unknown"` or `"periodic"`.
        bounds: `"auto"`, or `(low, high)` in the image's own units; either may be None.
        method: `"auto"`, `"relaxed"`, or one of the paper's: `"fixed"`, `"decreasing"`,
            `"extended"`, `"nondecreasing"`, `"padmm"`.
        max_iter, tol: An image stops once an iteration moves it by less than `tol` times its
            contrast. With `tol=0`, exactly `max_iter` iterations run.
        compile: Whether to use `torch.compile`; `"auto"` does so for very large calls.
        psf_size: The longest side that an estimated PSF may have. By default it is found.
        spacing: The distance between samples along each axis of the PSF, in any one unit.
        tile: The side of a tile, `"auto"` to tile large images, or None never to tile.
        linear_light: True undoes the sRGB curve before deblurring, and puts it back after. With
            `"auto"`, an estimate brings its own curve, and any other PSF has none.
        region: `(x, y, width, height)` in pixels: where to estimate the blur.
    """

    def __init__(
        self,
        psf: Any = "auto",
        weight: float | Tensor | str = "auto",
        regularizer: str = "auto",
        noise: str = "gaussian",
        boundary: str = "unknown",
        bounds: str | Sequence[float | None] = "auto",
        method: str = "auto",
        max_iter: int = DEFAULT_MAX_ITER,
        tol: float = DEFAULT_TOL,
        compile: bool | str = "auto",
        *,
        psf_size: int | None = None,
        spacing: Sequence[float] | None = None,
        tile: int | str | None = "auto",
        linear_light: bool | str = "auto",
        region: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        given = locals()
        self._options = Options(**{f.name: given[f.name] for f in dataclasses.fields(Options)})
        self._family = specs.family_of(psf)
        self._provenance: tuple[blurs.Provenance, ...] = ()
        kernel: Any
        if self._family:
            kernel = None
        elif region is not None:
            raise ValueError("region says where to estimate the blur, but psf gives one")
        elif blurs.is_operator(psf):
            kernel = psf
        else:
            kernel, self._provenance = blurs.as_kernel(psf)
        # The user's own tensors follow `.to()`. What we built stays in double on the host.
        self._keep("psf", kernel, follows=isinstance(psf, Tensor))
        self._keep("weight", _checked_weight(weight), follows=isinstance(weight, Tensor))

    def _keep(self, name: str, value: Any, follows: bool) -> None:
        if follows and not isinstance(value, nn.Parameter):
            self.register_buffer(name, value)
        else:
            setattr(self, name, value)

    @property
    def _rank(self) -> int:
        """How many of an image's last axes are blurred."""
        is_kernel = isinstance(self.psf, Tensor) and not blurs.is_operator(self.psf)
        return blurs.rank_of(self.psf) if is_kernel else 2  # type: ignore[arg-type]

    def _sampling(self, frame: Sequence[int]) -> Sampling | None:
        return Sampling.of(frame, self._options.region) if self.psf is None else None

    def _settle(self, survey: Survey) -> Recipe:
        psf = (self._family or "auto") if self.psf is None else self.psf
        return settle(survey, psf, self._provenance, self.weight, self._options)

    def forward(
        self, images: Tensor, reference: Tensor | None = None, *, mask: Tensor | None = None
    ) -> Result:
        """Restore `(H, W)`, `(C, H, W)` or `(B, C, H, W)`; with a 3-D PSF, `D` precedes `H`.

        Args:
            reference: The true images, for PSNR in the history.
            mask: False where a pixel is to be ignored and returned as it is.
        """
        batch = _as_batch(images, self._rank, "images")
        piece = Piece(batch, None if mask is None else _visible(mask, images, batch))
        reference = None if reference is None else _reference_for(batch, reference)
        with _full_precision(batch.device):
            recipe = self._settle(applying.survey_of(piece, self._sampling(batch.shape[2:])))
            history: Any
            if reference is None:
                image, course = applying.restore(piece, recipe)
                history = functools.partial(_replay, *_snapshot(piece, recipe))
            else:
                truth = on_unit_scale(reference, batch.is_floating_point(), recipe.scale)
                image, course = applying.restore(piece, recipe, applying.Watch(truth))
                history = course.history(batch[0].numel())
        psf = None if blurs.is_operator(recipe.blur) else recipe.blur
        if psf is not None and isinstance(self.psf, Tensor):
            psf = psf.reshape(self.psf.shape)
        return Result(
            image.reshape(images.shape),
            psf,
            recipe.weight,
            course.iterations,
            course.converged,
            recipe.estimates,
            history,
        )


def estimate_psf(
    images: Tensor | np.ndarray,
    *,
    psf: str = "auto",
    psf_size: int | None = None,
    linear_light: bool | str = "auto",
    region: Sequence[int] | None = None,
) -> tuple[BlurEstimate, ...]:
    """Estimate the blur of each image in `(H, W)`, `(C, H, W)` or `(B, C, H, W)`.

    The arguments are those of `Restorer`, with `psf` one of `"auto"`, `"shake"` and `"defocus"`.
    """
    options = Options(psf_size=psf_size, linear_light=linear_light, region=region)
    if not isinstance(psf, str) or psf not in specs.FAMILIES:
        raise ValueError(f"psf must be one of {', '.join(specs.FAMILIES)}; got {psf!r:.60}")
    if isinstance(images, np.ndarray):
        images = units.from_numpy(images)
    batch = _as_batch(images, 2, "images")
    with _full_precision(batch.device):
        sampling = Sampling.of(batch.shape[2:], options.region)
        return estimates_for(applying.survey_of(Piece(batch), sampling), psf, options)


def on_unit_scale(reference: Tensor, images_are_float: bool, scale: Tensor) -> Tensor:
    """The reference for images of this `scale`, though it may be stored in another dtype."""
    values, scale = reference.detach().to(scale), scale.detach()
    if not reference.is_floating_point():
        own = torch.full_like(scale, float(units.integer_range(reference.dtype)[1]))
        scale = torch.where(scale == 1, own, scale) if images_are_float else own
    elif not images_are_float:
        scale = torch.where(values.flatten(1).amax(1) <= 2, 1, scale)
    return values / per_row(scale, values)


def _reference_for(batch: Tensor, reference: Tensor) -> Tensor:
    shaped = _as_batch(reference, batch.ndim - 2, "reference")
    if shaped.shape[1:] != batch.shape[1:] or len(shaped) not in (1, len(batch)):
        raise ValueError(
            f"reference has shape {tuple(shaped.shape)}, but the images {tuple(batch.shape)}"
        )
    return shaped


def _snapshot(piece: Piece, recipe: Recipe) -> tuple[Piece, Recipe]:
    """Copies that the caller's later changes cannot reach, and that hold no autograd graph."""
    copies = {k: t.detach().clone() for k, t in vars(recipe).items() if isinstance(t, Tensor)}
    kept = Piece(*(None if t is None else t.detach().clone() for t in piece))  # type: ignore[arg-type]
    return kept, dataclasses.replace(recipe, **copies)  # type: ignore[arg-type]


def _replay(piece: Piece, recipe: Recipe) -> History:
    eager = dataclasses.replace(recipe, effort=dataclasses.replace(recipe.effort, compile=False))
    with torch.no_grad(), _full_precision(piece.pixels.device):
        return applying.restore(piece, eager, applying.Watch())[1].history(piece.pixels[0].numel())


def _full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    if torch.amp.is_autocast_available(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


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


def _checked_weight(weight: Any) -> Any:
    if isinstance(weight, str) and weight == "auto":
        return weight
    try:
        values = torch.as_tensor(
            weight, dtype=None if isinstance(weight, Tensor) else torch.float64
        )
        valid = values.is_meta or bool(((values >= 0) & (values < math.inf)).all())
    except (TypeError, ValueError, RuntimeError):
        valid = False
    if not valid or values.numel() == 0:
        raise ValueError(f"weight must be auto or a number from 0; got {weight!r}")
    return values if isinstance(weight, Tensor) or values.ndim else float(values)
