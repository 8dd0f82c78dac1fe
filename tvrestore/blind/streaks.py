"""Light streaks: a small light draws the kernel on the picture (Hu, Cho, Wang and Yang, 2014)."""

from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from tvrestore.blind import support
from tvrestore.blind.picture import Picture, luminance

_THICKEST = 9  # pixels
_FAINTEST = 0.12  # above its surroundings, on the scale of the stored values
_LIGHT_SIGMA = 1.1  # a light is no point, and clipping widens it
_SHORTEST, _LEAST_LENGTH = 7, 3.0  # from end to end, and as a standard deviation
_LEAST_ISOLATION = 0.6
_ALIKE, _LEAST_COPIES = 0.75, 8
_MOST_SEEDS, _MOST_STREAKS = 120, 24
_NEIGHBOURS = np.ones((3, 3))


def light_streaks(picture: Picture, longest: int) -> Iterator[np.ndarray]:
    """Thin, bright, lone marks that are repeated many times. The clearest shape comes first."""
    marks = _marks(picture, longest)
    if not marks:
        return
    likeness = _likeness([kernel for kernel, _ in marks])
    quality = np.array([quality for _, quality in marks])
    alike = likeness > _ALIKE
    merit = quality * (alike * (likeness - _ALIKE) * quality).sum(1) ** 0.5
    merit[alike.sum(1) < _LEAST_COPIES] = 0
    while merit.max() > 0:
        best = merit.argmax()
        kernel = support.narrowed(marks[best][0], _LIGHT_SIGMA)
        if max(kernel.shape) <= longest and support.spread(kernel)[1] > _LEAST_LENGTH:
            yield kernel
        merit[alike[best]] = 0


def _marks(picture: Picture, longest: int) -> list[tuple[np.ndarray, float]]:
    """Each mark as a kernel, with a figure for how clear a view it is."""
    values = ndimage.gaussian_filter(luminance(picture.values).numpy(), 0.5)
    ridges = ndimage.white_tophat(values, _THICKEST)
    light = ndimage.white_tophat(picture.light.numpy(), _THICKEST)
    peaks = np.argwhere((ridges == ndimage.maximum_filter(ridges, 9)) & (ridges > _FAINTEST))
    taken, marks = np.zeros(ridges.shape, bool), []
    seeds = (tuple(peak) for peak in peaks[np.argsort(-ridges[*peaks.T], kind="stable")])
    for _, seed in zip(range(_MOST_SEEDS), (s for s in seeds if not taken[s]), strict=False):
        near = tuple(slice(max(at - longest, 0), at + longest + 1) for at in seed)
        labels = ndimage.label(ridges[near] > 0.22 * ridges[seed], _NEIGHBOURS)[0]
        mark = labels == labels[seed[0] - near[0].start, seed[1] - near[1].start]
        taken[near] |= mark
        (box,) = ndimage.find_objects(mark.astype(np.uint8))
        length = max(span.stop - span.start for span in box)
        whole = all(s.start > 0 and s.stop < n for s, n in zip(box, mark.shape, strict=True))
        if not whole or not _SHORTEST <= length <= longest:
            continue
        around = tuple(slice(max(span.start - 5, 0), span.stop + 5) for span in box)
        mark, heights = ndimage.binary_dilation(mark[around]), ridges[near][around]
        isolation = (heights[mark] ** 2).sum() / (heights**2).sum()
        kernel = light[near][around] * mark
        if isolation > _LEAST_ISOLATION and kernel.sum() > 0:
            kernel = support.tight(support.pruned(kernel.astype(float), 0.05, 0.02))
            # The longer and thinner a mark, the less of it is the light's own shape.
            slenderness = min(length**2 / mark.sum(), 6)
            marks.append((kernel, float(isolation**2 * slenderness * ridges[seed] ** 0.5)))
    return sorted(marks, key=lambda mark: -mark[1])[:_MOST_STREAKS]


def _likeness(kernels: list[np.ndarray]) -> np.ndarray:
    """The correlation of each pair at its best shift. A root evens out clipped and faint marks."""
    side = fft.next_fast_len(max(max(kernel.shape) for kernel in kernels) + 12)
    shapes = [ndimage.gaussian_filter(np.pad(kernel, 2) ** 0.5, 0.7) for kernel in kernels]
    spectra = np.stack([fft.rfft2(s / np.linalg.norm(s), (side, side)) for s in shapes])
    spectra = spectra.astype(np.complex64)
    return np.stack([fft.irfft2(spectra * s.conj(), (side, side)).max((1, 2)) for s in spectra])
