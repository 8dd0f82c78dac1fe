"""Inputs and measures that the tests share. Only `briefly` uses the package itself."""

import functools
import weakref

import numpy as np
import torch
from scipy import ndimage, signal
from skimage import data
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import tvrestore

LOPSIDED = np.array([[1.0, 4, 2, 0], [3, 9, 1, 1]]) / 21
UNTOUCHED = ("--psf", "gaussian:0.01", "--weight", 0)  # a 1 x 1 PSF
BRIEF = ("--psf", "gaussian:1", "--weight", 1e-3, "--max-iter", 5, "--tol", 0)


@functools.cache
def _loaded(name):
    return getattr(data, name)() / 255


def photo(height=96, width=96, colour=False):
    """Channels first, if any."""
    if colour:
        return np.moveaxis(_loaded("astronaut")[40 : 40 + height, 120 : 120 + width], -1, 0).copy()
    return _loaded("camera")[80 : 80 + height, 140 : 140 + width].copy()


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def integers(shape, dtype=np.uint8, seed=0):
    ends = np.iinfo(dtype)
    return np.random.default_rng(seed).integers(ends.min, ends.max, shape, dtype, endpoint=True)


def captured(sharp, psf, sigma=0.005):
    """Blurred without wrapping, with noise; and the part of `sharp` that it shows."""
    kernel = psf.reshape((1,) * (sharp.ndim - psf.ndim) + psf.shape)
    blurred = signal.fftconvolve(sharp, kernel, "valid")
    shown = tuple(
        slice((k - 1) // 2, n - k // 2) for n, k in zip(sharp.shape, kernel.shape, strict=True)
    )
    return (blurred + sigma * noise(blurred.shape)).clip(0, 1), sharp[shown]


def shake(side=17):
    time = np.linspace(-1, 1, 2000)
    trail = np.stack([0.27 * np.sin(2.6 * time + 0.9), 0.36 * time]) * side
    trail -= trail.mean(1, keepdims=True)
    counts = np.histogram2d(*trail, bins=side, range=[[-side / 2, side / 2]] * 2)[0]
    return counts / counts.sum()


def tensor(array):
    return torch.tensor(np.ascontiguousarray(array), dtype=torch.float32)


def briefly(array, **options):
    """What the command gives with the flags `BRIEF`."""
    return tvrestore.deblur(array, "gaussian:1", weight=1e-3, max_iter=5, tol=0, **options)


def psnr(a, b):
    a, b = (np.asarray(v.detach().double() if torch.is_tensor(v) else v, float) for v in (a, b))
    return -10 * np.log10(max(np.mean((a - b) ** 2), 1e-30))


def matrix_of(function, shape):
    """The dense matrix of a linear map of arrays."""
    return np.stack([np.ravel(function(e.reshape(shape))) for e in np.eye(np.prod(shape))], 1)


def blur_matrix(psf, shape):
    return matrix_of(lambda x: ndimage.convolve(x, psf, mode="wrap"), shape)


def difference_matrices(shape):
    return [matrix_of(lambda x, a=a: np.roll(x, -1, a) - x, shape) for a in range(len(shape))]


class Operations(TorchDispatchMode):
    """Notes each operation, the devices that it mixes, and how many tensors are alive."""

    def __init__(self):
        super().__init__()
        self.names, self.mixed, self.most_alive = [], [], 0
        self.alive = weakref.WeakValueDictionary()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        self.names.append(str(operation))
        if len({t.device for t in tree_leaves((args, kwargs)) if torch.is_tensor(t)}) > 1:
            self.mixed.append(str(operation))
        self.alive.update({id(t): t for t in tree_leaves(result) if torch.is_tensor(t)})
        self.most_alive = max(self.most_alive, len(self.alive))
        return result
