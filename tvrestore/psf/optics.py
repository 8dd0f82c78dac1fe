"""A microscope's PSF from its optics, by scalar diffraction at any aperture.

The scalar model is the one behind the textbook widths: 0.51 * wavelength / NA across, and
0.88 * wavelength / (n - sqrt(n^2 - NA^2)) along the axis. It knows no aberrations.
"""

import functools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tvrestore.limits import check_psf_shape

KINDS = ("widefield", "confocal")
FORMS = "widefield:NA,NM[,INDEX] or confocal:NA,NM[,INDEX[,AIRY_UNITS]]"
# Other kinds, whose PSF these optics do not give: OME's name for each, and what vendors call it.
_OTHER_KINDS = {
    "STED": ("STED", r"\bSTED"),
    "SIM": ("StructuredIllumination", r"structured|\bi?SIM\b|apotome"),
    "spectral": ("SpectralImaging", r"spectral"),
    "multiphoton": ("MultiPhotonMicroscopy", r"(multi|two).?photon|harmonic"),
    "light-sheet": ("SPIM", r"SPIM|light.?sheet"),
    "brightfield": ("BrightField", r"bright.?field|phase.?contrast|diContrast"),
    "localisation": ("SingleMoleculeImaging", r"\bPALM|STORM|single.?molecule"),
    "super-resolution": ("Other", r"airy.?scan|\bsora|liveSR|\bRCM|\bVCS"),
}
OME_MODES = {"widefield": "WideField", "confocal": "LaserScanningConfocalMicroscopy"} | {
    kind: mode for kind, (mode, _) in _OTHER_KINDS.items()
}
_IMMERSIONS = {"air": 1.0, "dry": 1.0, "wat": 1.333, "sil": 1.406, "gly": 1.47, "oil": 1.515}
# How far the PSF is followed, in its own widths: along the axis, and across it.
_REACH = {"widefield": (7.0, 12.0), "confocal": (3.0, 4.0)}
# A widefield stack's haze comes from further, and is followed so far, or for so many voxels.
_HAZE_REACH, _HAZE_VOXELS = (16.0, 22.0), (22, 32)
_FADE = 0.4  # of its depth. An abrupt end would leave a ghost at that distance from every object.
_FINEST = 8  # samples to a lateral width


@dataclass(frozen=True)
class Optics:
    """Wavelengths are in nanometres. None stands for what is not known."""

    kind: str = "widefield"
    aperture: float | None = None
    emission: float | None = None
    index: float | None = None
    pinhole: float | None = None  # its diameter, in Airy units
    excitation: float | None = None
    doubtful_pinhole: float | None = None  # what a file gave, if that was too odd to use

    @classmethod
    def from_spec(cls, spec: str) -> "Optics":
        kind, _, arguments = spec.partition(":")
        kind, numbers = kind.strip().lower(), list(map(positive, arguments.split(",")))
        if not 2 <= len(numbers) <= 3 + (kind == "confocal") or None in numbers:
            raise ValueError(f"psf {spec!r} is malformed: write {FORMS}")
        optics = cls(kind, *numbers)
        if faults := optics.faults():
            raise ValueError(f"psf {spec!r} lacks {' and '.join(faults)}")
        return optics

    def faults(self) -> list[str]:
        """What is missing or cannot be."""
        faults = [f"a model for {self.kind} microscopes"] * (self.kind not in KINDS)
        if self.aperture is None:
            faults.append("the numerical aperture")
        elif not 0.01 <= self.aperture < min(self.index or 1.8, 2):
            faults.append(f"an aperture under the immersion's index ({self.aperture:g} is not)")
        if self.emission is None:
            faults.append("the emission wavelength")
        elif not 100 <= self.emission <= 3000:
            faults.append(f"a wavelength in nanometres ({self.emission:g} is none)")
        return faults

    def completed(self) -> "Lens":
        """With the usual immersion for this aperture, and a pinhole of 1, if those are unknown."""
        assert self.aperture and self.emission
        usual = next(n for n in (1.0, 1.333, 1.515, 1.8) if n > 1.01 * self.aperture or n == 1.8)
        lit = (
            self.excitation if self.excitation and 100 <= self.excitation < self.emission else None
        )
        pinhole = (self.pinhole or 1.0) if self.kind == "confocal" else None
        return Lens(
            self.aperture,
            self.emission / 1e3,
            self.index or usual,
            pinhole,
            (lit or self.emission) / 1e3,
        )

    def __str__(self) -> str:
        lens, assumed = self.completed(), " (assumed)"
        parts = [self.kind, f"NA {lens.aperture:g}", f"{self.emission:.0f} nm"]
        parts.append(f"index {lens.index:g}{assumed * (self.index is None)}")
        if lens.pinhole:
            if self.doubtful_pinhole:
                assumed = (
                    f" (assumed, since the file's {self.doubtful_pinhole:.2g} AU is implausible)"
                )
            parts.append(f"pinhole {lens.pinhole:.2g} AU{assumed * (self.pinhole is None)}")
            parts += (
                [f"lit at {self.excitation:.0f} nm"] if lens.excitation != lens.emission else []
            )
        return ", ".join(parts)


@dataclass(frozen=True)
class Channel:
    name: str = ""
    optics: Optics = Optics()


@dataclass(frozen=True)
class Lens:
    """Complete optics, with lengths in micrometres. It is confocal if it has a pinhole."""

    aperture: float
    emission: float
    index: float
    pinhole: float | None
    excitation: float

    @property
    def widths(self) -> tuple[float, float]:
        """The widefield PSF's full width at half maximum: along the axis, and across it."""
        depth = self.index - math.sqrt(self.index**2 - self.aperture**2)
        return 0.88 * self.emission / depth, 0.51 * self.emission / self.aperture

    def undersampled(self, voxel: Sequence[float]) -> str | None:
        """A warning, if fewer than about two voxels span the PSF."""
        along, across = (w * (0.8 if self.pinhole else 1) / 2 for w in self.widths)
        checks = [
            ("across", max(voxel[-2:]), across),
            *[("along Z", voxel[0], along)] * (len(voxel) == 3),
        ]
        coarse = [
            f"{way} {step:.3g} µm, where {most:.2g} is needed"
            for way, step, most in checks
            if step > 1.15 * most
        ]
        return (
            f"the voxels undersample the PSF ({'; '.join(coarse)}), so less can be restored"
            if coarse
            else None
        )

    def psf(self, voxel: Sequence[float], frame: Sequence[int]) -> np.ndarray:
        """On voxels of this size, and no larger than an image of `frame` could show."""
        is_hazy = len(voxel) == 3 and not self.pinhole
        extents, halves = [], []
        for way, step, size in zip((0, 1, 1)[-len(voxel) :], voxel, frame, strict=True):
            width = self.widths[way] / step
            reach = _REACH["confocal" if self.pinhole else "widefield"][way] * width
            haze = min(_HAZE_REACH[way] * width, _HAZE_VOXELS[way]) if is_hazy else 0
            extents.append(math.ceil(max(reach, haze)))
            halves.append(min(extents[-1], size // 2 + 1 if way else max(size - 1, 1)))
        check_psf_shape([2 * half + 1 for half in halves], len(halves))
        kernel = _psf(self, tuple(voxel), tuple(halves))
        if not is_hazy:
            return kernel
        left = 1 - abs(np.arange(-halves[0], halves[0] + 1)) / (extents[0] + 1)
        kernel = kernel * np.sin(np.pi / 2 * (left / _FADE).clip(0, 1))[:, None, None] ** 2
        return kernel / kernel.sum()


@functools.lru_cache(maxsize=16)
def _psf(lens: Lens, voxel: tuple[float, ...], halves: tuple[int, ...]) -> np.ndarray:
    depths = np.arange(halves[0] + 1) * voxel[0] if len(voxel) == 3 else np.zeros(1)
    step = lens.widths[1] / _FINEST
    # A pixel gathers the light on its whole face, which matters when it is large.
    counts = [min(math.ceil(size / step / 2), 25) for size in voxel[-2:]]
    down, across = (
        ((np.arange((2 * half + 1) * count) + 0.5) / count - half - 0.5) * size
        for half, count, size in zip(halves[-2:], counts, voxel[-2:], strict=True)
    )
    distances = np.hypot(down[:, None], across)
    radii = np.arange(0, min(distances.max(), 30 * lens.widths[1]) + 2 * step, step)
    profiles = _intensity(lens, lens.emission, depths, radii)
    if lens.pinhole:
        profiles = _through_pinhole(lens, depths, radii) * _intensity(
            lens, lens.excitation, depths, radii
        )
    planes = np.stack(
        [
            np.interp(distances, radii, profile, right=0)
            .reshape(-1, counts[0], 2 * halves[-1] + 1, counts[1])
            .mean((1, 3))
            for profile in profiles
        ]
    )
    if not planes.any():  # The pixels are so large that it fell between the samples.
        planes[0, halves[-2], halves[-1]] = 1
    kernel = np.concatenate([planes[:0:-1], planes]) if len(voxel) == 3 else planes[0]
    return kernel / kernel.sum()


def _intensity(lens: Lens, wavelength: float, depths: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The Debye integral over an aplanatic lens's pupil, `(depths, radii)`."""
    from scipy import special

    wavenumber, widest = (
        2 * math.pi * lens.index / wavelength,
        math.asin(lens.aperture / lens.index),
    )
    turns = wavenumber * (radii[-1] * math.sin(widest) + depths[-1] * (1 - math.cos(widest)))
    nodes, weights = special.roots_legendre(min(int(turns / 2) + 24, 4000))
    angles = (nodes + 1) * widest / 2
    pupil = weights * np.sqrt(np.cos(angles)) * np.sin(angles)
    defocus = np.exp(1j * wavenumber * np.outer(depths, np.cos(angles)))
    return abs((defocus * pupil) @ special.j0(wavenumber * np.outer(np.sin(angles), radii))) ** 2


def _through_pinhole(lens: Lens, depths: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The light from each place that the pinhole lets pass."""
    hole = 0.61 * (lens.pinhole or 1) * lens.emission / lens.aperture
    hole = min(hole, 40 * lens.widths[1])
    step = min(radii[1], hole / 8)
    step = max(step, radii[1] / 16)
    rings = np.arange(step / 2, radii[-1] + hole, step)
    # The share of a ring of the image that falls within the hole, by the law of cosines.
    cosines = (rings[:, None] ** 2 + radii**2 - max(hole, step) ** 2) / (
        2 * rings[:, None] * radii + 1e-30
    )
    return _intensity(lens, lens.emission, depths, rings) @ (
        rings[:, None] * np.arccos(cosines.clip(-1, 1))
    )


def positive(value: object) -> float | None:
    """A number from a file's metadata, where 0, a blank or nonsense stands for none."""
    try:
        number = float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
    return number if 0 < number < math.inf else None


def index_of(immersion: str | None) -> float | None:
    return _IMMERSIONS.get((immersion or "").strip().lower()[:3])


def kind_of_microscope(mode: str) -> str:
    """From the words that a file has for how it was recorded."""
    for kind, (_, words) in _OTHER_KINDS.items():
        if re.search(words, mode, re.I):
            return kind
    return "confocal" if re.search("confocal|laserscan", mode, re.I) else "widefield"


def airy_units(
    diameter: float | None,
    magnification: float | None,
    aperture: float | None,
    emission: float | None,
) -> float | None:
    """Of a pinhole of so many micrometres: in the specimen, if there is no magnification."""
    if not (diameter and aperture and emission) or (not magnification and diameter > 10):
        return None
    return diameter / (magnification or 1) / (1.22e-3 * emission / aperture)
