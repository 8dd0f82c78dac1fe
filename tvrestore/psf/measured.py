"""What a PSF recorded with a camera needs before use: its order, background and place put right."""

import numpy as np
from scipy import ndimage

from tvrestore.psf import placement

_MAD_TO_SIGMA = 1.4826


def tidied(kernels: np.ndarray, rank: int) -> tuple[np.ndarray, list[str]]:
    """For one kernel or several in one frame, with notes on what was done."""
    notes, shape = [], kernels.shape
    each = kernels.reshape(-1, *shape[-rank:])
    if axes := placement.fft_order_axes(each.sum(0)):
        each = np.fft.fftshift(each, axes)
        notes.append(placement.FFT_ORDER)
    cleaned = [_without_background(one) for one in each]
    notes += [note for _, remarks in cleaned for note in remarks]
    each = np.stack([one for one, _ in cleaned])
    if each.min() >= 0 and each.any():
        if (count := max(map(placement.count_beads, each))) > 1:
            raise ValueError(placement.several_beads(count))
        # Channels move together, so that what is known of their misalignment is kept.
        offset = placement.offset_in_wide_frame(each.sum(0))
        shift = np.subtract(ndimage.center_of_mass(each.sum(0)), np.array(shape[-rank:]) // 2)[-2:]
        if offset.any():
            each = np.stack([placement.centred(one, offset) for one in each])
            notes.append(f"centred the PSF, which lay {np.linalg.norm(offset):.0f} px off centre")
        elif (abs(shift) > np.maximum(2, 0.15 * np.array(shape[-2:]))).any():
            notes.append(placement.off_centre(shift))
    return each.reshape(*shape[:-rank], *each.shape[1:]), list(dict.fromkeys(notes))


def _without_background(kernel: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Remove a flat offset and the noise around a bead, and say what was done.

    A kernel that fills its frame, such as a box or a Gaussian cut short, is left as it is.
    """
    notes = []
    background = _flat_background(kernel)
    if background is not None:
        level, noise = background
        kernel = kernel - level
        if noise > 0:
            # Clipping alone would leave a positive haze that outweighs the bead in a wide frame.
            kernel = kernel * _above_noise(kernel, noise)
        if abs(level) > 1e-6 * kernel.max():
            notes.append(f"subtracted a background of {level:.4g} from the PSF")
    lowest = kernel.min()
    if -0.1 * kernel.max() < lowest < 0:
        kernel = kernel.clip(0)
        notes.append("set the PSF's slightly negative values to zero")
    return kernel, notes


def _flat_background(kernel: np.ndarray) -> tuple[float, float] | None:
    """The level and noise of the frame's rim, if most of the frame is just like that rim."""
    if min(kernel.shape[-2:]) < 7:
        return None
    sides = [kernel[..., 0, :], kernel[..., -1, :], kernel[..., 0], kernel[..., -1]]
    rim = np.concatenate([side.ravel() for side in sides])
    steps = np.concatenate([np.diff(side, 2).ravel() for side in sides])
    level = float(np.median(rim))
    noise = _MAD_TO_SIGMA * float(np.median(abs(steps))) / 6**0.5
    height = kernel.max() - level
    slack = 3 * noise + 0.02 * abs(level)
    if (level == 0 and noise == 0) or height <= 4 * slack:
        return None
    flat = np.mean(abs(rim - level) <= slack) > 0.9 and np.mean(abs(kernel - level) <= slack) > 0.4
    return (level, noise) if flat else None


def _above_noise(kernel: np.ndarray, noise: float) -> np.ndarray:
    smooth = ndimage.uniform_filter(kernel, 3, mode="constant")
    spread = noise / 3 ** (kernel.ndim / 2)
    regions, _ = ndimage.label(smooth > 2 * spread)
    return np.isin(regions, np.unique(regions[smooth > 6 * spread]))
