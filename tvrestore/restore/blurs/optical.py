"""A blur that is computed from a microscope's optics, on the image's own voxels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from tvrestore.psf.optics import FORMS, KINDS, Lens, Optics
from tvrestore.psf.stored import StoredPsf
from tvrestore.restore.blurs import frames
from tvrestore.restore.blurs.kernel import GivenKernel
from tvrestore.restore.blurs.layers import LayeredBlur
from tvrestore.restore.blurs.protocols import Blur, Instrument, PsfError, Source
from tvrestore.restore.options import Options
from tvrestore.restore.survey import Survey

_MEASURE = (
    "measure it from beads, and pass that file with --psf FILE, or use --psf points; twophoton: "
    "and lightsheet: are specs for those two kinds"
)


@dataclass(frozen=True)
class Optical(Source):
    channels: tuple[Optics, ...] = ()  # one for all, or none until a file has given its own
    voxel: tuple[float, ...] = ()  # in micrometres
    sample_index: float | None = None
    depth: float = 0.0

    @classmethod
    def parse(cls, psf: object) -> "Optical | None":
        if isinstance(psf, Optics):
            return cls((psf,))
        return cls() if isinstance(psf, str) and psf == "optics" else None

    def for_instrument(self, instrument: Instrument) -> tuple["Optical", list[str]]:
        stated = [channel.optics for channel in instrument.channels] or [Optics()]
        channels, voxel = (
            self.channels or tuple(stated),
            instrument.microns[-2 - instrument.has_depth :],
        )
        usable = [optics for optics in channels if not optics.faults()]
        # A channel of transmitted light has no such PSF, which is no reason to fail the others.
        if faults := _faults(usable or channels, voxel, instrument):
            advice = "" if self.channels else f"name the optics as {FORMS}"
            if None in voxel:
                advice += (
                    f"{', and ' * bool(advice)}give the voxel's size in micrometres as the spacing"
                )
            if any(optics.kind not in KINDS for optics in channels):
                advice = _MEASURE
            raise ValueError(f"the PSF cannot be computed without {'; '.join(faults)}: {advice}")
        sizes = tuple(size or 0 for size in voxel)
        names = (
            [""]
            if self.channels or len(channels) == 1
            else [f"{name}: " for name in instrument.names]
        )
        where = f"on voxels of {' x '.join(f'{size:.3g}' for size in sizes[::-1])} µm"
        notes = [
            f"{name}left as it is, for want of {'; '.join(optics.faults())}"
            + f"; {_MEASURE}" * (optics.kind not in KINDS)
            if optics.faults()
            else f"{name}PSF of {optics}, {where}"
            for name, optics in zip(names, channels, strict=True)
        ]
        finest = min((optics.completed() for optics in usable), key=lambda lens: lens.emission)
        if instrument.sample_index:
            notes.append(
                f"the specimen has index {instrument.sample_index:g}, and its first plane is "
                f"{instrument.depth:g} µm deep"
                + "; the PSF changes with depth, and a saved one is the middle's"
                * (len(sizes) == 3)
            )
        fitted = Optical(channels, sizes, instrument.sample_index, instrument.depth)
        return fitted, [*notes, *filter(None, [finest.undersampled(sizes)])]

    def _lenses(self, optics: Optics, frame: Sequence[int]) -> list[Lens]:
        """From the first plane's depth to the last's."""
        lens = replace(optics.completed(), sample_index=self.sample_index, depth=self.depth)
        return lens.through_stack(self.voxel[0], frame[0]) if self.rank == 3 else [lens]

    def _given(self, frame: Sequence[int], way: float = 0.5) -> GivenKernel:
        """The PSF so far through the stack's depth."""
        point, kernels = np.ones([1] * self.rank), []
        for optics in self.channels:
            if optics.faults():
                kernels.append(point)
                continue
            lenses = self._lenses(optics, frame)
            depth = self.depth + way * (lenses[-1].depth - self.depth)
            kernels.append(replace(lenses[0], depth=depth).psf(self.voxel, frame))
        # As with an image that was found to be sharp, an automatic weight then leaves it alone.
        errors = (PsfError(0),) if all(kernel is point for kernel in kernels) else ()
        return GivenKernel(
            frames.stacked(list(map(torch.from_numpy, kernels))).transpose(0, 1), errors
        )

    def blur_for(self, survey: Survey, options: Options) -> Blur:
        frame = survey.shape[2:]
        blur = self._given(frame).blur_for(survey, options)
        count = max(len(self._lenses(o, frame)) if not o.faults() else 1 for o in self.channels)
        if count == 1 or blur.psf is None:
            return blur
        layers = [self._given(frame, way).kernel for way in np.linspace(0, 1, count).tolist()]
        return LayeredBlur(
            sides=blur.sides,
            spans=blur.spans,
            kernels=blur.psf,
            layers=torch.stack(layers, 2).to(blur.psf),
            planes=frame[0],
        )

    @property
    def is_from_optics(self) -> bool:
        return True

    def largest_sides(self, shape: Sequence[int], options: Options) -> tuple[int, ...]:
        return self._given(shape[2:]).largest_sides(shape, options)

    @property
    def rank(self) -> int:
        return len(self.voxel) or 3

    @property
    def counts(self) -> tuple[int, int]:
        return 1, len(self.channels)

    def part(self, image: int, channel: int | None) -> "Optical":
        return self if channel is None else replace(self, channels=(self.channels[channel],))

    def blurred(self, images: torch.Tensor) -> torch.Tensor:
        return self._given(images.shape[2:]).blurred(images)

    def stored(self, frame: Sequence[int]) -> StoredPsf:
        kernels = self._given(frame).kernel
        return StoredPsf(
            (kernels[0, 0] if kernels.shape[1] == 1 else kernels).numpy(),
            voxel=self.voxel,
            wavelengths=tuple(optics.emission for optics in self.channels),
        )

    @property
    def description(self) -> str:
        return "none" if self.channels[0].faults() else str(self.channels[0])


def _faults(
    channels: Sequence[Optics], voxel: Sequence[float | None], instrument: Instrument
) -> list[str]:
    by_fault: dict[str, list[str]] = {}
    for optics, name in zip(channels, instrument.names or [""], strict=False):
        for fault in optics.faults():
            by_fault.setdefault(fault, []).append(name)
    faults = [
        fault if len(names) == len(channels) else f"{fault} of {', '.join(names)}"
        for fault, names in by_fault.items()
    ]
    unknown = [axis for axis, size in zip("ZYX"[-len(voxel) :], voxel, strict=True) if not size]
    return faults + [f"the voxel size along {', '.join(unknown)}"] * bool(unknown)
