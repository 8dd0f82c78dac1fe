"""One kernel for the whole frame."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import torch
from torch import Tensor

from tvrestore import operators
from tvrestore.blind import BlurEstimate
from tvrestore.model.canvas import Canvas
from tvrestore.model.forward import ForwardModel
from tvrestore.notices import notify
from tvrestore.operators.scaling import reduced_kernels
from tvrestore.psf import placement
from tvrestore.psf.resampling import resampled
from tvrestore.psf.stored import FIELD_AXES, StoredPsf
from tvrestore.restore.blurs import frames, saving
from tvrestore.restore.blurs.protocols import Blur, Instrument, PsfError, Source
from tvrestore.restore.options import Options
from tvrestore.restore.survey import Survey
from tvrestore.restore.tiling import Region
from tvrestore.runtime.tracing import is_opaque, to_numpy

_SAME_COLOUR = 0.1  # of a wavelength


@dataclass(frozen=True, kw_only=True)
class KernelBlur(Blur):
    kernels: Tensor  # (B or 1, C or 1, ...), normalised

    @property
    def psf(self) -> Tensor:
        return self.kernels

    def typical_kernels(self, shape: Sequence[int], like: Tensor) -> Tensor:
        return self.kernels

    def for_solver(self, canvas: Canvas, window: Region, image: Tensor) -> ForwardModel:
        kernels = frames.trimmed(self.kernels, self.sides[0])
        return ForwardModel.of_kernel(kernels, canvas)

    def reduced(self, step: int) -> "KernelBlur":
        return replace(self._with_reduced_sizes(step), kernels=reduced_kernels(self.kernels, step))

    def is_identity(self, row: int) -> bool:
        return math.prod(self.sides[row]) == 1


@dataclass(frozen=True)
class GivenKernel(Source):
    kernel: Tensor  # not yet normalised, in one of the shapes that `Restorer` takes
    errors: tuple[PsfError, ...] = ()
    _: KW_ONLY
    voxel: tuple[float | None, ...] = ()  # in micrometres
    wavelengths: tuple[float | None, ...] = ()  # in nanometres
    fft_axes: tuple[int, ...] = ()  # along which it is stored with its centre first
    # Its `Blur.sides` and `spans` when it was given, for a trace that cannot see its values.
    extents: tuple[Sequence[tuple[int, ...]], Sequence[int]] | None = None

    @classmethod
    def parse(cls, psf: object) -> "GivenKernel | None":
        if isinstance(psf, BlurEstimate):
            kernel = psf.kernel if psf.colours is None else psf.colours[None]
            return cls(checked(kernel), (PsfError.of(psf),))
        if isinstance(psf, StoredPsf):
            return cls(
                checked(psf.kernel),
                saving.errors_in(psf),
                voxel=psf.voxel,
                wavelengths=psf.wavelengths,
            )
        kernel = checked(psf)
        source = cls(kernel, fft_axes=_look_over(kernel))
        if is_opaque(kernel):
            return source
        centred = source._centred
        return replace(
            source, extents=_extents(centred if centred.ndim > 3 else centred[None, None])
        )

    @property
    def _centred(self) -> Tensor:
        return torch.fft.fftshift(self.kernel, self.fft_axes) if self.fft_axes else self.kernel

    def blur_for(self, survey: Survey, options: Options) -> Blur:
        count = survey.shape[0]
        kernels = frames.normalised(self._centred, survey.windows.dtype, self.rank)
        kernels = frames.for_batch(kernels, survey.shape)
        sides, spans = self.extents if self.extents and is_opaque(kernels) else _extents(kernels)
        return KernelBlur(
            kernels=kernels.to(survey.windows.device),
            sides=frames.for_each(sides, count),
            spans=frames.for_each(spans, count),
            errors=frames.for_each(self.errors, count),
        )

    def largest_sides(self, shape: Sequence[int], options: Options) -> tuple[int, ...]:
        return frames.used_sides(frames.for_batch(self._centred, shape))[0]

    @property
    def value(self) -> Tensor:
        return self.kernel

    def holding(self, value: object) -> "GivenKernel | None":
        if not isinstance(value, Tensor):
            return None
        # Another tensor may have other zeros, so only the length of its blur is taken as known.
        is_alike = self.extents is not None and value.shape == self.kernel.shape
        sides = [tuple(value.shape[-frames.rank_of(value) :])]
        return replace(
            self,
            kernel=value,
            extents=(sides, self.extents[1]) if is_alike and self.extents else None,
        )

    @property
    def rank(self) -> int:
        return frames.rank_of(self.kernel)

    @property
    def is_estimate(self) -> bool:
        return bool(self.errors)

    @property
    def counts(self) -> tuple[int, int]:
        return (len(self.kernel), self.kernel.shape[1]) if self.kernel.ndim > 3 else (1, 1)

    def part(self, image: int, channel: int | None) -> "GivenKernel":
        if self.kernel.ndim < 4:
            return self
        kernel = self.kernel[image][None] if channel is None else self.kernel[image, channel]
        return replace(self, kernel=kernel, errors=frames.for_each(self.errors, image + 1)[image:])

    def first_alike(self, image: int) -> int:
        return self._firsts[image] if self.counts[0] > 1 else 0

    @functools.cached_property
    def _firsts(self) -> list[int]:
        seen: dict[bytes, int] = {}
        return [seen.setdefault(one.numpy().tobytes(), i) for i, one in enumerate(self.kernel)]

    def for_instrument(self, instrument: Instrument) -> tuple["GivenKernel", list[str]]:
        source, notes = self._on_voxels_of(instrument)
        seen = [channel.optics.emission for channel in instrument.channels]
        for own, other in zip(itertools.cycle(self.wavelengths), seen):
            if own and other and abs(own / other - 1) > _SAME_COLOUR:
                notes.append(f"the PSF is for {own:.0f} nm, but is used on light of {other:.0f} nm")
        return source, notes

    def _on_voxels_of(self, instrument: Instrument) -> tuple["GivenKernel", list[str]]:
        voxel = () if instrument.is_overruled else instrument.microns
        pairs = list(zip(voxel[-self.rank :], self.voxel, strict=False))
        ratios = [a / b if a and b and abs(a / b - 1) > 0.01 else 1.0 for a, b in pairs]
        if all(ratio == 1 for ratio in ratios):
            return self, []
        new, old = (
            " x ".join(f"{n:.4g}" if n else "?" for n in sizes)
            for sizes in zip(*pairs, strict=True)
        )
        # A writer that knows no size often puts 1.
        if any(1 in pair and not 0.25 <= r <= 4 for pair, r in zip(pairs, ratios, strict=True)):
            return self, [
                f"the PSF's voxels of {old} µm are far from the image's {new}; it is used as it is"
            ]
        kernel = torch.from_numpy(resampled(self._centred.numpy(), ratios))
        return GivenKernel(kernel, self.errors), [
            f"resampled the PSF from voxels of {old} µm to {new}"
        ]

    def blurred(self, images: Tensor) -> Tensor:
        kernels = frames.normalised(self._centred, images.dtype, self.rank)
        kernels = frames.for_batch(kernels, images.shape)
        canvas = frames.mirrored(images, kernels.shape[2:])
        return operators.Blur(kernels, canvas.shape[2:])(canvas)[*map(slice, images.shape)]

    def stored(self, frame: Sequence[int]) -> StoredPsf:
        return saving.to_store(self._centred, self.errors)


def _extents(kernels: Tensor) -> tuple[Sequence[tuple[int, ...]], Sequence[int]]:
    spans = [max(sides) for sides in frames.used_sides(kernels, frames.FAINT)]
    return frames.used_sides(kernels), spans


def _look_over(kernel: Tensor) -> tuple[int, ...]:
    """The axes that are in FFT order. Anything else that is odd about an array is only said."""
    if is_opaque(kernel):
        return ()
    sides = kernel.shape[-frames.rank_of(kernel) :]
    total = to_numpy(kernel.cpu().double().reshape(-1, *sides).sum(0))
    if axes := placement.fft_order_axes(total):
        notify(placement.FFT_ORDER)
    elif total.size == kernel.numel() and total.min() >= -0.1 * total.max():
        if (count := placement.count_beads(total)) > 1:
            notify(f"psf: {placement.several_beads(count)}")
        elif (offset := placement.offset_in_wide_frame(total - np.median(total))).any():
            notify(placement.off_centre(offset))
    return tuple(axes)


def checked(psf: object) -> Tensor:
    """A kernel or a field as a tensor, or an error that says what is wrong with it."""
    if not isinstance(psf, Tensor):
        array = np.asarray(psf)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"psf must be a spec, a path, an array or an operator; got {psf!r:.60}")
        psf = torch.from_numpy(np.array(array, dtype=np.float64, order="C"))
    if psf.is_complex():
        raise TypeError("psf must be real; got a complex tensor")
    if not 2 <= psf.ndim <= FIELD_AXES or psf.numel() == 0:
        raise ValueError(
            "psf must be (h, w), (d, h, w), or either with (B or 1, C or 1) in front, "
            "or a field (B or 1, C or 1, rows, columns, h, w); "
            f"got shape {tuple(psf.shape)}"
        )
    frames.check_values(psf, frames.rank_of(psf))
    return psf
