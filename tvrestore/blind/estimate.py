"""What the estimator reports about one image."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tvrestore.blind import support
from tvrestore.imaging.tone import STRAIGHT, ToneCurve
from tvrestore.runtime.tracing import to_numpy

RESTRAINT = 10.0  # which doubles the weight
TRUSTED_LENGTH = 5.0
_LINE_ERROR, _DOUBTFUL_ERROR = 2.0, 3.0


@dataclass(frozen=True)
class BlurEstimate:
    """The blur of one image.

    Attributes:
        kernel: `(h, w)`, on the CPU, with sum 1 and its centre of mass at the middle pixel.
        kind: `"none"`, `"gaussian"`, `"disk"`, `"motion"`, `"shake"`, `"limb"` for one
            fitted to a planet's edge, or `"points"` for one measured from stars or beads, whose
            kernel may be `(d, h, w)`.
        description: For people. For a named shape it is a spec, such as `disk:4.5`.
        doubtful: The evidence was weak, so an automatic weight restores gently.
        verdict: `"found"`, or why the kind is `"none"`: the image looks `"sharp"`; it looks
            blurred but the blur was `"not_found"`; or the best kernel `"rings"` too much to use.
        curve: The tone curve under which the blur acts; `curve.gamma` is 1 if there is none.
        glare: The kernel is not exact enough for the lights, so they are restored gently.
        rang: A trial restoration rang, so an automatic weight restores more gently.
        restraint: What `psf_error` is raised by, for that or for an estimate from a reduced copy.
        field: `(rows, columns, h, w)` as for `operators.VaryingBlur`, if the blur changes across
            the frame. `kernel` is then a typical one of these.
        runners_up: The best kernels of the other kinds that were tried, best first.
        colours: `(3, h, w)`, if red, green and blue each have a kernel. `kernel` is then green's.
        colour_fields: `(3, rows, columns, h, w)`, if they each have a field.
        inside: `(x, y, width, height)` of the picture within a frame or bars, if it has any;
            or the region that was asked for, if the rest is sharp. Only that part is restored.
    """

    kernel: Tensor
    kind: str
    description: str
    doubtful: bool = False
    verdict: str = "found"
    curve: ToneCurve = STRAIGHT
    glare: bool = False
    rang: bool = False
    restraint: float = 1.0
    field: Tensor | None = None
    runners_up: tuple["BlurEstimate", ...] = dataclasses.field(default=(), repr=False)
    colours: Tensor | None = dataclasses.field(default=None, repr=False)
    inside: tuple[int, int, int, int] | None = None
    colour_fields: Tensor | None = dataclasses.field(default=None, repr=False)

    @property
    def kernels(self) -> Tensor:
        """One for each channel, or one for all: `(3 or 1, h, w)`."""
        return self.kernel[None] if self.colours is None else self.colours

    @property
    def fields(self) -> Tensor:
        """Whatever it is, as a field for each channel: `(3 or 1, rows, columns, h, w)`."""
        if self.field is None:
            return self.kernels[:, None, None]
        return self.field[None] if self.colour_fields is None else self.colour_fields

    @property
    def caution(self) -> float:
        """The earlier name of `psf_error`."""
        return self.psf_error

    @property
    def psf_error(self) -> float:
        """How much error the automatic weight should expect in this kernel."""
        if self.kind == "points":  # It is as good as a PSF that was given.
            return 0.0
        if self.kind == "limb":  # Its wings are long by nature.
            return 1.0
        # The longer a real blur, the more it differs from one part of the frame to another.
        length = float(support.spread(to_numpy(self.kernel))[1]) / TRUSTED_LENGTH
        idealised = _LINE_ERROR if self.kind == "motion" else 1
        doubt = _DOUBTFUL_ERROR if self.doubtful or self.glare else 1
        return round(max(length * idealised, 1) * doubt * self.restraint, 2)


_WITHOUT_KERNEL = {
    "sharp": "little or no blur found: this looks sharp",
    "not_found": "this looks blurred, but the blur was not found",
    "rings": "this looks blurred, but the best kernel found makes it ring",
}


def without_kernel(verdict: str, description: str | None = None) -> BlurEstimate:
    """The estimate that leaves an image as it is."""
    point, doubtful = torch.from_numpy(np.ones((1, 1))), verdict != "sharp"
    return BlurEstimate(point, "none", description or _WITHOUT_KERNEL[verdict], doubtful, verdict)
