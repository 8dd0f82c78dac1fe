"""Light streaks: each small light draws the kernel on the picture (Hu, Cho, Wang and Yang, 2014).

The search for a trail takes a scene to be made of edges. A scene of lamps is made of points, and
once blurred it passes for a sharp scene of edges. So here the latent image is a set of points: the
places that match the kernel best. The kernel is fitted to those, and the two steps take turns.
"""

import dataclasses

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from tvrestore.blind import support
from tvrestore.blind.fitting import Strategy, alternate, thin_fit
from tvrestore.blind.latent import EVEN
from tvrestore.blind.picture import Picture
from tvrestore.model.canvas import Canvas
from tvrestore.operators import fourier
from tvrestore.operators.neighbourhoods import most_within

_THICKEST = 4.0  # pixels, as a standard deviation: anything broader is background
_NEIGHBOURHOOD, _QUIETEST = 8.0, 0.1  # for evening out the lights, as in `levelling`
# Here a round's cost is the share of the pixels that are taken for lights.
_SEARCH = Strategy(
    3e-4, 7e-4, rounds=12, emphasis=0.5, ridge=0.02, sparsity=0.005, thinning=0, faintest=0.05,
    lightest=0.05, margin=5,
)  # fmt: skip
_AMONG_FEW = dataclasses.replace(_SEARCH, first_cost=2e-5, last_cost=2e-4)
_FEWEST = 12  # lights; fewer would fit any kernel to their surroundings


def light_streak(lights: Tensor, longest: int) -> np.ndarray:
    """The shape that a picture's small lights have in common, from its `fine_detail`.

    If there are fewer lights than are sought, each is found at several places along its streak,
    and the kernel becomes a peak among faint copies of the path. The search then goes on with the
    clearest lights alone. That sheds the copies, or else it grows into a picture of what lies
    round those few lights, and is dropped.
    """
    reach = max((longest - 1) // 2, 1)
    points = _Points(lights, reach)

    def searched(start: np.ndarray, strategy: Strategy) -> np.ndarray:
        start = support.resampled(start, 1, strategy.margin, reach)
        return support.tight(alternate(points.fit, start, strategy, 0, reach))

    of_many = searched(support.SPECK, _SEARCH)
    if support.evenness(of_many) >= support.USUAL_EVENNESS:
        return of_many
    of_few = searched(of_many, _AMONG_FEW)
    has_shed = np.count_nonzero(of_few) < np.count_nonzero(of_many)
    return max(of_many, of_few, key=support.evenness) if has_shed else of_many


def is_of_points(detail: Tensor) -> bool:
    """An edge has a dark side for its bright one. Only lights skew the `fine_detail`."""
    return bool(detail.pow(3).mean() > detail.std() ** 3)


def fine_detail(picture: Picture) -> Tensor:
    """With dim and bright places evened out and clipped ones faded."""
    light = picture.light.numpy()
    detail = light - ndimage.gaussian_filter(light, _THICKEST)
    energy = ndimage.gaussian_filter(detail**2, _NEIGHBOURHOOD)
    # A coloured light clips in some channels only.
    clipped = ndimage.gaussian_filter((picture.clipped * picture.values.mean(0)).numpy(), _THICKEST)
    gain = (1 - 3 * clipped).clip(0) / np.sqrt(energy + _QUIETEST * energy.mean() + 1e-20)
    return torch.from_numpy(detail * gain)


class _Points:
    """A picture's `lights`, explained as a few points under one kernel."""

    def __init__(self, lights: Tensor, reach: int) -> None:
        canvas = Canvas.around(lights.shape, (reach, reach))
        self.shape, self.pixels = canvas.shape, lights.numel()
        roughness = fourier.gradient_power(canvas.shape, EVEN, lights)
        # The model has its background taken out, just as the picture has.
        self.detail = 1 - torch.exp(-(_THICKEST**2) / 2 * roughness)
        emphasis = self.detail * (roughness + 0.05) ** _SEARCH.emphasis
        self.weights = emphasis * self.detail
        self.spectrum = fourier.to_spectrum(canvas.embed(lights), 2) * emphasis

    def fit(self, kernel: np.ndarray, share: float) -> np.ndarray:
        points = fourier.to_spectrum(self._points(kernel, share), 2)
        energy = fourier.power(points) * self.weights
        gram = fourier.from_spectrum(energy.to(points.dtype), self.shape)
        gram[0, 0] = gram[0, 0] * (1 + _SEARCH.ridge) + 1e-20
        cross = fourier.from_spectrum(points.conj() * self.spectrum, self.shape)
        gram = fourier.centred(gram, [2 * n - 1 for n in kernel.shape])
        return thin_fit(gram, fourier.centred(cross, kernel.shape), kernel, _SEARCH)

    def _points(self, kernel: np.ndarray, share: float) -> Tensor:
        """The highest peaks that are left when the kernel is undone."""
        symbol = fourier.kernel_symbol(torch.from_numpy(kernel).float(), self.shape)
        gain = fourier.power(symbol) * self.weights
        undone = self.spectrum * symbol.conj() / (gain + gain.mean())
        heights = fourier.from_spectrum(undone, self.shape)
        is_peak = heights == most_within(heights[None, None], 2)[0, 0]
        peaks = heights[is_peak]
        count = min(max(round(share * self.pixels), _FEWEST), len(peaks))
        return heights * (is_peak & (heights >= peaks.topk(count).values[-1]))
