"""A microscope's PSF from its optics, by scalar diffraction at any aperture.

The scalar model is the one behind the textbook widths: 0.51 * wavelength / NA across, and
0.88 * wavelength / (n - sqrt(n^2 - NA^2)) along the axis. A specimen whose refractive index is not
the immersion's adds spherical aberration in proportion to depth (Gibson and Lanni 1992).
"""

import functools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from tvrestore.limits import check_psf_shape

# Each kind that has a spec: its numbers in order, and how many of them must be given.
_SPECS = {
    "widefield": (("aperture", "emission", "index"), 2),
    "confocal": (("aperture", "emission", "index", "pinhole"), 2),
    "twophoton": (("aperture", "emission", "index"), 2),  # The wavelength is the laser's.
    "lightsheet": (("aperture", "emission", "sheet", "index"), 3),
}
KINDS = tuple(_SPECS)
FORMS = (
    "widefield:NA,NM[,INDEX], confocal:NA,NM[,INDEX[,AIRY_UNITS]], twophoton:NA,NM[,INDEX] or "
    "lightsheet:NA,NM,THICKNESS[,INDEX]"
)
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
_REACH, _SECTIONED_REACH = (7.0, 12.0), (3.0, 4.0)
# A widefield stack's haze comes from further, and is followed so far, or for so many voxels.
_HAZE_REACH, _HAZE_VOXELS = (32.0, 28.0), (40, 40)
_FADE = 0.4  # of its depth. An abrupt end would leave a ghost at that distance from every object.
_FINEST = 8  # samples to a lateral width
_MOST_LAYERS, _LAYER_PHASE = 7, 0.25  # PSFs through a stack, and the radians RMS between two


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
    sheet: float | None = None  # a light sheet's thickness at half maximum, in micrometres

    @classmethod
    def from_spec(cls, spec: str) -> "Optics":
        kind, _, arguments = spec.partition(":")
        kind, numbers = kind.strip().lower(), list(map(positive, arguments.split(",")))
        names, least = _SPECS[kind]
        if not least <= len(numbers) <= len(names) or None in numbers:
            raise ValueError(f"psf {spec!r} is malformed: write {FORMS}")
        optics = cls(kind, **dict(zip(names, numbers, strict=False)))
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
            self.sheet,
            self.kind == "twophoton",
        )

    def __str__(self) -> str:
        lens, assumed = self.completed(), " (assumed)"
        parts = [self.kind, f"NA {lens.aperture:g}", f"{self.emission:.0f} nm"]
        parts.append(f"index {lens.index:g}{assumed * (self.index is None)}")
        parts += [f"a sheet of {lens.sheet:g} µm"] if lens.sheet else []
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
    sheet: float | None = None
    is_two_photon: bool = False
    sample_index: float | None = None
    depth: float = 0.0  # of the point, under the coverslip

    @property
    def is_sectioning(self) -> bool:
        """Whether it leaves out the light from far out of focus."""
        return bool(self.pinhole or self.sheet or self.is_two_photon)

    def through_stack(self, step: float, planes: int) -> list["Lens"]:
        """At even depths from this one on, so close that a blend stands for those between.

        The focus moves through the specimen by the stage's `step` times the ratio of the indices.
        """
        if self.sample_index in (None, self.index) or planes < 2:
            return [self]
        thickness = (planes - 1) * step * (self.sample_index or 0) / self.index
        phase = thickness * _aberration(self)
        count = min(math.ceil(phase / _LAYER_PHASE) + 1, _MOST_LAYERS, planes)
        return [
            replace(self, depth=self.depth + float(d)) for d in np.linspace(0, thickness, count)
        ]

    @property
    def widths(self) -> tuple[float, float]:
        """The widefield PSF's full width at half maximum: along the axis, and across it."""
        depth = self.index - math.sqrt(self.index**2 - self.aperture**2)
        return 0.88 * self.emission / depth, 0.51 * self.emission / self.aperture

    def undersampled(self, voxel: Sequence[float]) -> str | None:
        """A warning, if fewer than about two voxels span the PSF."""
        along, across = (
            w * (0.8 if self.pinhole or self.is_two_photon else 1) / 2 for w in self.widths
        )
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
        is_hazy = len(voxel) == 3 and not self.is_sectioning
        extents, halves = [], []
        for way, step, size in zip((0, 1, 1)[-len(voxel) :], voxel, frame, strict=True):
            width = self.widths[way] / step
            reach = (_SECTIONED_REACH if self.is_sectioning else _REACH)[way] * width
            reach *= 2 if self.sample_index and self.is_sectioning else 1  # for aberration's tail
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
    depths = np.arange(-halves[0], halves[0] + 1) * voxel[0] if len(voxel) == 3 else np.zeros(1)
    step = lens.widths[1] / _FINEST
    # A pixel gathers the light on its whole face, which matters when it is large.
    counts = [min(math.ceil(size / step / 2), 25) for size in voxel[-2:]]
    down, across = (
        ((np.arange((2 * half + 1) * count) + 0.5) / count - half - 0.5) * size
        for half, count, size in zip(halves[-2:], counts, voxel[-2:], strict=True)
    )
    distances = np.hypot(down[:, None], across)
    radii = np.arange(0, min(distances.max(), 30 * lens.widths[1]) + 2 * step, step)
    focus = depths + _best_focus(lens)
    profiles = _intensity(lens, lens.excitation if lens.pinhole else lens.emission, focus, radii)
    if lens.pinhole:
        profiles = profiles * _through_pinhole(lens, focus, radii)
    elif lens.is_two_photon:
        profiles = profiles**2
    elif lens.sheet:
        profiles = profiles * 0.5 ** (2 * depths[:, None] / lens.sheet) ** 2
    planes = np.stack(
        [
            np.interp(distances, radii, profile, right=0)
            .reshape(-1, counts[0], 2 * halves[-1] + 1, counts[1])
            .mean((1, 3))
            for profile in profiles
        ]
    )
    if not planes.any():  # The pixels are so large that it fell between the samples.
        planes[len(planes) // 2, halves[-2], halves[-1]] = 1
    kernel = planes if len(voxel) == 3 else planes[0]
    return kernel / kernel.sum()


def _intensity(lens: Lens, wavelength: float, depths: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The Debye integral over an aplanatic lens's pupil, `(depths, radii)`."""
    from scipy import special

    wavenumber, widest = (
        2 * math.pi * lens.index / wavelength,
        math.asin(lens.aperture / lens.index),
    )
    travel = abs(depths).max() * (1 - math.cos(widest)) + lens.depth
    turns = wavenumber * (radii[-1] * math.sin(widest) + travel)
    nodes, weights = special.roots_legendre(min(int(turns / 2) + 24 + 100 * (lens.depth > 0), 4000))
    angles = (nodes + 1) * widest / 2
    pupil = weights * np.sqrt(np.cos(angles)) * np.sin(angles)
    paths = lens.depth * _cosines_in_specimen(lens, angles) - np.outer(depths, np.cos(angles))
    waves = np.exp(1j * wavenumber * paths) * pupil
    return abs(waves @ special.j0(wavenumber * np.outer(np.sin(angles), radii))) ** 2


def _cosines_in_specimen(lens: Lens, angles: np.ndarray) -> np.ndarray:
    """Times the ratio of the indices. They are imaginary for rays that cannot leave it."""
    ratio = (lens.sample_index or lens.index) / lens.index
    return np.sqrt(ratio**2 - np.sin(angles) ** 2 + 0j)


def _best_focus(lens: Lens) -> float:
    """How deep the lens must aim, as if in its own medium, to see its point brightest."""
    if not lens.depth or not lens.sample_index:
        return lens.depth
    paraxial = lens.depth * lens.index / lens.sample_index
    reach = 2 * abs(paraxial - lens.depth) + lens.widths[0]
    tried = paraxial + np.linspace(-reach, reach, 801)
    return float(tried[_intensity(lens, lens.emission, tried, np.zeros(1)).argmax()])


def _aberration(lens: Lens) -> float:
    """The phase that a micrometre of depth adds beyond a change of focus, in radians RMS."""
    widest = min(lens.aperture, lens.sample_index or lens.index) / lens.index
    angles = np.arcsin(widest * np.linspace(0, 1, 64) ** 0.5)
    paths = _cosines_in_specimen(lens, angles).real
    rest = paths - np.polyval(np.polyfit(np.cos(angles), paths, 1), np.cos(angles))
    return float(2 * math.pi * lens.index / lens.emission * rest.std())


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
