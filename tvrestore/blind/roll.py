"""The poses of a camera that rolls as it shakes, found coarse to fine.

It is the search of `shake` with one more axis. The latent image is found patch by patch, each
under its own trail (Hirsch et al., 2011). Its edges are then rolled to each angle, and one set of
poses is fitted to the whole frame, so a blank region takes its trail from the rest.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tvrestore.blind import poses as geometry
from tvrestore.blind import support
from tvrestore.blind.fitting import FrequencyWeights, Strategy, alternate, thin_fit
from tvrestore.blind.latent import EVEN, Blurred, standard_gain
from tvrestore.blind.picture import Picture
from tvrestore.model.canvas import Canvas
from tvrestore.operators import differences, fourier

_LEAST_CELL, _MOST_CELLS = 24, 8
_DRIFT = 1.5  # how far the trail at one roll's spread may move across a cell, in pixels
STILL = np.einsum("t,i,j->tij", *[np.array([1, 6, 1]) / 8] * 3)


def refine(
    picture: Picture, poses: np.ndarray, zoom: float, strategy: Strategy, longest: int, scale: float
) -> np.ndarray:
    """Magnify poses by `zoom`, which brings them to `scale`, and improve them there."""
    reach = max(2, round(longest * scale / 2))
    poses = support.resampled(poses, zoom, strategy.margin, reach)
    stage = _Stage(*picture.at(scale), poses, strategy)
    noise = float(picture.noise.mean()) * (stage.gain * scale) ** 2
    return alternate(stage.fit, poses, strategy, noise, reach)


class _Patches:
    """A grid of equal cells over a frame, each with a halo round it."""

    def __init__(self, frame: tuple[int, ...], cell: float, halo: int) -> None:
        self.frame, self.halo = frame, halo
        self.counts = [min(max(round(n / cell), 2), _MOST_CELLS) for n in frame]
        self.cell = [math.ceil(n / count) for n, count in zip(frame, self.counts, strict=True)]
        self.middles = [
            (np.arange(count) + 0.5) * side - n / 2
            for n, count, side in zip(frame, self.counts, self.cell, strict=True)
        ]

    def cut(self, image: Tensor, mode: str = "constant") -> Tensor:
        halo, (height, width) = self.halo, self.cell
        below, beside = (
            c * s - n for c, s, n in zip(self.counts, self.cell, self.frame, strict=True)
        )
        image = pad(image[None], (halo, halo + beside, halo, halo + below), mode)[0]
        return image.unfold(0, height + 2 * halo, height).unfold(1, width + 2 * halo, width)

    def joined(self, patches: Tensor) -> Tensor:
        halo, (height, width) = self.halo, self.cell
        cells = patches[..., halo : halo + height, halo : halo + width].transpose(-3, -2)
        return cells.flatten(-4, -3).flatten(-2)[..., : self.frame[0], : self.frame[1]]


class _Stage:
    """One level of the pyramid."""

    def __init__(
        self, light: Tensor, clipped: Tensor, poses: np.ndarray, strategy: Strategy
    ) -> None:
        self.strategy, self.gain = strategy, standard_gain(light, strategy.levelling)
        frame, image = tuple(light.shape), self.gain * (light - light.mean())
        self.arm = geometry.arm_of(frame)
        # The trails' reach, without the room that the poses have to grow in.
        reach = max((max(poses.shape[1:]) + len(poses)) // 2 - 2 * strategy.margin, 2)
        cell = max(
            _DRIFT * self.arm / max(geometry.roll_spread(poses), 1) / 2, _LEAST_CELL, 2 * reach
        )
        self.patches = patches = _Patches(frame, cell, reach + 2)
        cut, seen = patches.cut(image, "replicate"), patches.cut(torch.ones_like(clipped))
        around = Canvas.around(cut.shape[-2:], (reach, reach))
        self.blurred = Blurred(cut, patches.cut(clipped), seen, around, strategy.capped)

        self.canvas = Canvas.around(frame, [n + len(poses) // 2 for n in poses.shape[1:]])
        self.weights = FrequencyWeights(self.canvas.shape, strategy, image)
        # An edge nearer the rim has part of its trail outside the frame.
        rim = min(math.ceil(0.6 * reach), min(frame) // 8)
        self.inner = pad(
            torch.ones(frame[0] - 2 * rim, frame[1] - 2 * rim, dtype=torch.bool), [rim] * 4
        )
        self.rolling = _Rolling(self.canvas, self.arm, image)

    def fit(self, poses: np.ndarray, cost: float) -> np.ndarray:
        strategy, patches, shape = self.strategy, self.patches, self.canvas.shape
        rows, columns = (middles / self.arm for middles in patches.middles)
        kernels = geometry.local_kernels(poses, rows, columns)
        latent = self.blurred.latent(torch.from_numpy(kernels).float(), cost, strategy.stiffest)
        edges, slopes = (
            patches.joined(torch.stack(differences.gradient(one, EVEN)))
            for one in (latent, self.blurred.values)
        )
        edges = edges * ((edges.square().sum(0) > strategy.least_edge**2) & self.inner)
        edges, slopes = (self.rolling.as_scalar(self.canvas.embed(one)) for one in (edges, slopes))
        weights = self.weights.given(fourier.power(edges))
        rolled = self.rolling.rolled(edges * weights.sqrt(), len(poses) // 2)
        slopes = slopes * weights.sqrt()

        def correlation(one: Tensor, other: Tensor, sides: list[int]) -> Tensor:
            return fourier.centred(fourier.from_spectrum(one.conj() * other, shape), sides)

        sides, count = list(poses.shape[1:]), len(poses)
        cross = torch.stack([correlation(one, slopes, sides) for one in rolled])
        # Two rolled copies correlate by the difference of their angles alone, near enough.
        firsts = [(count - 1 - lag) // 2 for lag in range(count)]
        lags = [2 * n - 1 for n in sides]
        half = torch.stack(
            [correlation(rolled[i + lag], rolled[i], lags) for lag, i in enumerate(firsts)]
        )
        half[0, lags[0] // 2, lags[1] // 2] += strategy.ridge
        gram = torch.cat([half[1:].flip(0, 1, 2), half])
        return thin_fit(gram, cross, poses, strategy)


class _Rolling:
    """Small rotations as two shears by FFT, which blur nothing and so favour no angle."""

    def __init__(self, canvas: Canvas, arm: float, like: Tensor) -> None:
        self.shape = canvas.shape
        v, u = (
            (torch.arange(whole, dtype=like.dtype) - (n - 1) / 2) / arm
            for whole, n in zip(canvas.shape, canvas.frame_shape, strict=True)
        )
        down, right = fourier.angular_frequencies(canvas.shape, like)
        self.along_rows = torch.exp(1j * v[:, None] * right)
        self.along_columns = torch.exp(-1j * down * u)
        differences = torch.stack(
            torch.broadcast_tensors(torch.expm1(1j * down), torch.expm1(1j * right))
        )
        self.to_scalar = (
            differences.conj() * fourier.power(differences).sum(0).clamp_min(1e-9).rsqrt()
        )

    def as_scalar(self, slopes: Tensor) -> Tensor:
        """The spectrum of the curl-free part of `(2, h, w)`, as one image of the same power."""
        return (fourier.to_spectrum(slopes, 2) * self.to_scalar).sum(0)

    def rolled(self, spectrum: Tensor, most: int) -> list[Tensor]:
        """The spectra of the image at each step from `-most` to `most`."""
        height, width = self.shape
        rows = torch.fft.ifft(spectrum, dim=0)
        columns = self.along_columns[: height // 2 + 1].T.contiguous()
        spectra = {0: spectrum}
        for way in (-1, 1):
            first, second = (
                s if way > 0 else s.conj().resolve_conj() for s in (self.along_rows, columns)
            )
            sheared, phase = rows, torch.ones_like(second)
            for step in range(1, most + 1):
                sheared, phase = sheared * first, phase * second
                image = torch.fft.irfft(sheared, width).T
                image = torch.fft.irfft(torch.fft.rfft(image) * phase, height).T
                spectra[way * step] = fourier.to_spectrum(image, 2)
        return [spectra[step] for step in sorted(spectra)]
