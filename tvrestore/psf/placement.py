"""Where a PSF lies in its frame: in FFT order, off centre, or there several times over."""

import numpy as np
from scipy import ndimage

FFT_ORDER = "the PSF is in FFT order, so its first element is taken as its centre"
_CORE = 0.2  # of the peak: fainter values are too near the noise to say where a PSF lies


def fft_order_axes(kernel: np.ndarray) -> list[int]:
    """The axes, counted from the last, along which the centre is stored at index 0."""
    mass = np.where(kernel > 0.02 * kernel.max(), kernel - np.median(kernel), 0).clip(0)
    mass = mass * (mass > 0.1 * mass.max())
    at_origin, wraps = [], False
    for axis in range(-kernel.ndim, 0):
        profile = np.moveaxis(mass, axis, 0).reshape(kernel.shape[axis], -1).sum(1)
        size, total = len(profile), profile.sum()
        if size < 3 or total <= 0:
            continue
        offsets = (np.arange(size) + size // 2) % size - size // 2
        about_origin, about_middle = (
            profile @ places**2 / total for places in (offsets, np.arange(size) - size // 2)
        )
        is_level = abs(profile @ offsets / total) < max(0.4, 0.05 * size)
        if is_level and about_origin < 0.5 * about_middle:
            at_origin.append(axis)
            # Two ghosts at the ends of a frame also lie round index 0, but leave a gap beside it.
            wraps |= size > 3 and min(profile[1], profile[-1]) > 0.05 * profile[0] > 0
    return at_origin if wraps and not _is_ring(mass.reshape(-1, *mass.shape[-2:]).sum(0)) else []


def _is_ring(mass: np.ndarray) -> bool:
    """A ring is hollow too, but it fills the sides of its frame as well as the corners."""
    rows, columns = (abs(np.arange(n) - (n - 1) / 2) > n / 6 for n in mass.shape)
    sides = [mass[np.ix_(r, c)] for r, c in ((rows, ~columns), (~rows, columns))]
    if not all(side.size for side in sides):
        return False
    return bool(mass[np.ix_(rows, columns)].mean() < 1.8 * min(side.mean() for side in sides))


def offset_in_wide_frame(kernel: np.ndarray) -> np.ndarray:
    """In whole pixels, along each axis where the frame has room to spare; else 0.

    A trail that was cropped tightly is meant to lie as it does.
    """
    core = np.where(kernel > _CORE * kernel.max(), kernel, 0)
    shape, places = np.array(kernel.shape), np.argwhere(core)
    if not len(places):
        return np.zeros(kernel.ndim, int)
    offset = np.array(ndimage.center_of_mass(core)) - shape // 2
    is_wide = 3 * (np.ptp(places, axis=0) + 1) <= shape
    if not (is_wide & (abs(offset) > 1.5)).any():
        return np.zeros(kernel.ndim, int)
    return np.where(is_wide, offset.round(), 0).astype(int)


def centred(kernel: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Nothing is cut off: the frame grows on the side that is short."""
    return np.pad(kernel, [(max(-2 * shift, 0), max(2 * shift, 0)) for shift in offset])


def count_beads(kernel: np.ndarray) -> int:
    """How many round spots stand far apart, with nothing between them. A trail counts as one."""
    plane = kernel.reshape(-1, *kernel.shape[-2:]).max(0)
    plane = plane - np.median(plane)
    labels, _ = ndimage.label(plane > 0.1 * plane.max(), np.ones((3, 3)))
    spots, widths = [], []
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        own = plane[box] * (labels[box] == label)
        if own.max() < _CORE * plane.max():
            continue
        if np.count_nonzero(own) < 4 or max(own.shape) > 2.5 * min(own.shape):
            return 1
        spots.append(np.add(ndimage.center_of_mass(own), [span.start for span in box]))
        widths.append(min(own.shape))
    if len(spots) < 2:
        return 1
    # Where a hand paused, its trail has knots, but a faint thread joins them.
    faint = max(0.03 * plane.max(), 6 * np.median(abs(plane)))
    threads, _ = ndimage.label(plane > min(faint, 0.1 * plane.max()), np.ones((3, 3)))
    is_joined = len(np.unique(threads[plane >= _CORE * plane.max()])) == 1
    is_scattered = np.linalg.norm(np.ptp(spots, axis=0)) > 2.5 * np.median(widths)
    return len(spots) if is_scattered and not is_joined else 1


def several_beads(count: int) -> str:
    return (
        f"it shows {count} separate beads or stars, and a PSF is the image of one; crop it to one"
    )


def off_centre(offset: np.ndarray) -> str:
    return (
        f"the PSF lies {np.linalg.norm(offset):.0f} px from the centre of its frame, so the "
        "picture will move by as much; crop the PSF around its centre to avoid that"
    )


def half_widths(image: np.ndarray, place: np.ndarray | None = None) -> np.ndarray:
    """The full width at half maximum along each axis through a peak, by default the middle one."""
    if place is None:  # A disk has no one highest pixel.
        place = np.round(ndimage.center_of_mass(image >= 0.95 * image.max())).astype(int)
    peak = tuple(place)
    widths = []
    for axis, middle in enumerate(peak):
        line = np.nan_to_num(image[*peak[:axis], :, *peak[axis + 1 :]])
        half, total = line[max(middle - 1, 0) : middle + 2].max() / 2, 0.0
        for side in (line[middle:], line[middle::-1]):
            end = int(np.argmax(np.append(side, 0) < half))
            outer = side[end] if end < len(side) else 0
            total += end - 1 + (side[end - 1] - half) / (side[end - 1] - outer) if end else 0
        widths.append(max(total, 1))
    return np.array(widths)
