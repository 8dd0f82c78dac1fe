"""A simple lens focuses each colour at its own distance, so each is blurred by its own disk."""

import numpy as np
import torch

from tvrestore.blind import shapes
from tvrestore.blind.estimate import BlurEstimate
from tvrestore.blind.photograph import Photograph
from tvrestore.blind.spectrum import Periodogram
from tvrestore.imaging.tone import ToneCurve
from tvrestore.psf import specs

_MISFIT = 0.7  # as a share of the best Gaussian's; the zeros of each disk must really show
_APART = 1.15  # the ratio of radii up to which one disk does for all
_SIDE, _WIDEST = 800, 64


def by_colour(photograph: Photograph, curve: ToneCurve, longest: int) -> BlurEstimate | None:
    """A disk for each of red, green and blue, if each shows its own and they differ."""
    whole = photograph.picture(photograph.overview, curve)
    light, fits = curve.to_light(whole.values[:, *whole.edges.best(_SIDE)[1]]), []
    longest = min(longest // photograph.factor, _WIDEST, min(whole.shape) // 3)
    for plane in light:
        fits.append(shapes.round_blurs(Periodogram.of(plane[None, None, None], 256, 9), longest))
        if not fits[-1].disk_misfit < _MISFIT:
            return None
    radii = [round(fit.radius * photograph.factor, 2) for fit in fits]
    if max(radii) < _APART * min(radii):
        return None
    disks = [specs.disk(radius) for radius in radii]
    side = max(map(len, disks))
    kernels = torch.from_numpy(np.stack([np.pad(disk, (side - len(disk)) // 2) for disk in disks]))
    description = "defocus with radii of {:g}, {:g} and {:g} px in red, green and blue"
    return BlurEstimate(
        kernels[1], "disk", description.format(*radii), curve=curve, colours=kernels
    )
