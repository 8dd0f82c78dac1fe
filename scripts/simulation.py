"""A simulated camera, for scores and tests. It uses none of the package's own code."""

import io

import numpy as np
from PIL import Image
from scipy import ndimage, signal
from skimage import data


def as_jpeg(pixels: np.ndarray, quality: int) -> np.ndarray:
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "JPEG", quality=quality)
    return np.array(Image.open(file))


def trail(length: int, seed: int) -> np.ndarray:
    """A hand's path, `length` pixels from end to end: its heading drifts and its pace changes."""
    turns, paces = np.random.default_rng(seed).normal(size=(2, 3000))
    heading = seed + 0.035 * ndimage.gaussian_filter1d(turns, 60).cumsum()
    pace = np.exp(8 * ndimage.gaussian_filter1d(paces, 200))
    path = (pace * np.stack([np.sin(heading), np.cos(heading)])).cumsum(1)
    path = (path - path.mean(1, keepdims=True)) * (length / np.ptp(path, axis=1).max())
    reach = int(abs(path).max()) + 3
    edges = np.arange(-reach - 0.5, reach + 1)
    kernel = ndimage.gaussian_filter(np.histogram2d(*path, bins=(edges, edges))[0], 0.5)
    return kernel / kernel.sum()


def exposed(
    light: np.ndarray, kernel: np.ndarray, quality: int | None = 85, gamma: float = 2.2
) -> tuple[np.ndarray, np.ndarray]:
    """The 8-bit photograph of a scene `(h, w, 3)` whose light may pass 1, and its sharp twin."""

    def developed(values: np.ndarray) -> np.ndarray:
        return (255 * values.clip(0, 1) ** (1 / gamma)).round().astype(np.uint8)

    blurred = signal.fftconvolve(light, kernel[:, :, None], "valid", axes=(0, 1)).clip(0)
    grain = np.random.default_rng(0).normal(size=blurred.shape) * np.sqrt(blurred / 6000 + 1e-7)
    pixels, (top, left) = developed(blurred + grain), np.array(kernel.shape) // 2
    twin = developed(light[top : top + pixels.shape[0], left : left + pixels.shape[1]])
    return as_jpeg(pixels, quality) if quality else pixels, twin


def rolled(values: np.ndarray, degrees: float, shift: float, rim: int = 12) -> np.ndarray:
    """A grey picture through a camera that turns steadily as it swerves, less a `rim`."""
    centre, total = (np.array(values.shape) - 1) / 2, np.zeros(values.shape)
    moments = np.linspace(-0.5, 0.5, 25)
    for moment in moments:
        angle = np.radians(degrees) * moment
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        offset = centre - turn @ centre + shift * np.array([moment, 2 * (moment**2 - 1 / 12)])
        total += ndimage.affine_transform(values, turn, offset, order=1, mode="mirror")
    grain = 0.003 * np.random.default_rng(0).normal(size=values.shape)
    return (total / len(moments) + grain).clip(0, 1)[rim:-rim, rim:-rim]


def town(side: int, seed: int = 0) -> np.ndarray:
    """A sharp 8-bit night scene: dim walls with rows of lit windows, and scattered lamps."""
    random, scene = np.random.default_rng(seed), np.full((side, side), 8.0)
    for _ in range(side // 25):
        top, left = random.integers(0, side - 40, 2)
        wall = scene[top : top + random.integers(60, 250), left : left + random.integers(40, 140)]
        pane = np.pad(np.ones(random.integers(1, 8, 2)), random.integers(2, 6))
        counts = np.array(wall.shape) // pane.shape + 1
        lit = np.kron(random.uniform(60, 300, counts) * (random.random(counts) < 0.4), pane)
        wall[:] = random.uniform(15, 90) + lit[: wall.shape[0], : wall.shape[1]]
    lamps = np.zeros_like(scene)
    lamps[*random.integers(0, side, (2, side))] = random.uniform(200, 1500, side)
    return ndimage.gaussian_filter(scene + lamps, 0.6).clip(0, 255).astype(np.uint8)


def star_profile(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A Moffat star of unit light, a little drawn out by the telescope's tracking."""
    return (
        (1 + (rows / 2.9) ** 2 + ((columns - 0.2 * rows) / 3.5) ** 2) ** -3
        * 2
        / (np.pi * 2.9 * 3.5)
    )


def star_field(side: int, count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A 16-bit frame with a sloping sky and hot pixels; and its stars' places and light."""
    random = np.random.default_rng(seed)
    places, fluxes = random.uniform(8, side - 8, (count, 2)), 10 ** random.uniform(3.5, 6.3, count)
    rows, columns = np.ogrid[:side, :side]
    stars = sum(
        f * star_profile(rows - y, columns - x) for (y, x), f in zip(places, fluxes, strict=True)
    )
    frame = random.poisson(stars + 800 + 0.2 * columns) + random.normal(0, 5, (side, side))
    frame[*random.integers(0, side, (2, count // 3))] = 40_000
    return frame.round().clip(0, 65535).astype(np.uint16), places, fluxes


def filaments(shape: tuple[int, int, int], count: int, seed: int = 0) -> np.ndarray:
    """A stained specimen: thin curved fibres of up to about 1, and a hollow nucleus."""
    random, volume, size = np.random.default_rng(seed), np.zeros(shape), np.array(shape)
    for _ in range(count):
        bends = ndimage.gaussian_filter1d(random.normal(size=(3, 4 * shape[2])), 20).cumsum(1)
        heading = (random.normal(size=(3, 1)) + 0.1 * bends) * [[0.1], [1], [1]]
        path = (0.3 * heading / np.linalg.norm(heading, axis=0)).cumsum(1).T
        path += size * random.uniform(0.25, 0.75, 3) - path.mean(0)
        volume[*path[((path >= 0) & (path < size)).all(1)].astype(int).T] = random.uniform(1, 3)
    places = np.indices(shape).T / size - [0.5, 0.45, 0.55]
    volume += 0.6 * (abs(np.linalg.norm(places / [0.25, 0.16, 0.2], axis=-1).T - 1) < 0.06)
    return ndimage.gaussian_filter(volume, 0.7)


def imaged(volume: np.ndarray, psf: np.ndarray, photons: float = 3000) -> np.ndarray:
    """A stack of photon counts, with `photons` for a value of 1."""
    light = photons * signal.fftconvolve(volume, psf, "same").clip(0)
    return np.random.default_rng(0).poisson(light).astype(np.float32)


def mosaic(height: int, width: int, seed: int = 0) -> np.ndarray:
    """Any amount of sharp 8-bit picture, from photographs that are turned at random."""
    random, side = np.random.default_rng(seed), 400
    photographs = [data.astronaut(), data.coffee(), data.rocket(), data.immunohistochemistry()]

    def piece() -> np.ndarray:
        whole = photographs[random.integers(len(photographs))]
        top, left = (random.integers(n - side + 1) for n in whole.shape[:2])
        return np.rot90(whole[top : top + side, left : left + side], random.integers(4))

    rows, columns = (range(0, n, side) for n in (height, width))
    return np.vstack([np.hstack([piece() for _ in columns]) for _ in rows])[:height, :width]
