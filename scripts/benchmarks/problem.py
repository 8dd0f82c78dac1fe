"""The periodic TV problem that every solver is given, with an objective that none of them wrote."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage
from skimage import data

from tvrestore.psf.specs import gaussian

WEIGHT, NOISE, PSF = 1e-3, 0.01, gaussian(2)


@dataclass(frozen=True)
class Case:
    side: int
    channels: int = 1
    batch: int = 1
    picture: str = ""  # of `skimage.data`; by default the cameraman or the astronaut

    def __str__(self) -> str:
        words = [self.side, "colour" * (self.channels > 1), self.picture]
        return " ".join(map(str, filter(None, words))) + f" x {self.batch}" * (self.batch > 1)

    @property
    def unit(self) -> "Case":
        """The small case that this one repeats, and whose iterates it therefore repeats too."""
        return Case(min(self.side, 512), self.channels, 1, self.picture)

    def sharp(self) -> np.ndarray:
        """`(C, H, W)`, of the unit."""
        side = self.unit.side
        sharp = np.moveaxis(data.astronaut(), -1, 0) if self.channels > 1 else data.camera()[None]
        sharp = getattr(data, self.picture)()[None] if self.picture else sharp
        start = (512 - side) // 2
        return sharp[:, start : start + side, start : start + side] / 255

    def observed(self) -> np.ndarray:
        """`(B, C, H, W)`."""
        sharp = self.sharp()
        blurred = ndimage.convolve(sharp, PSF[None], mode="wrap")
        noisy = blurred + NOISE * np.random.default_rng(0).standard_normal(sharp.shape)
        repeats = self.side // self.unit.side
        return np.tile(noisy.astype(np.float32), (self.batch, 1, repeats, repeats))


def transfer_function(shape: tuple[int, ...]) -> np.ndarray:
    placed = np.pad(PSF, [(0, n - len(PSF)) for n in shape[-2:]])
    return fft.rfft2(np.roll(placed, -(len(PSF) // 2), (0, 1)))


def objective(image: np.ndarray, observed: np.ndarray) -> float:
    image = np.asarray(image, dtype=float).reshape(observed.shape)
    blurred = fft.irfft2(fft.rfft2(image) * transfer_function(image.shape), image.shape[-2:])
    squares = sum((np.roll(image, -1, axis) - image) ** 2 for axis in (-2, -1)).sum(1)
    return float(np.sum((blurred - observed) ** 2) / 2 + WEIGHT * np.sqrt(squares).sum())
