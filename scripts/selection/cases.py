"""Grey photographs with their sharp twins: simulated ones, and crops of real pairs."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from evaluate import found, in_sharp, scenes, shakes
from pairs import picture
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal
from simulation import as_jpeg, town, trail
from skimage import data, registration

from tvrestore.psf import specs
from tvrestore.restore.sampling import Sampling

SIDES = (200, 260, 320, 380, 440, 520)
BLURS = {"none": 5, "ground": 1, "gaussian": 2, "disk": 2, "lens": 2, "line": 2, "trail": 6}
NIGHT_BLURS = {"none": 3, "gaussian": 2, "disk": 1, "line": 2, "trail": 5}
LOOKALIKE_BLURS = {"none": 4, "ground": 4, "disk": 1, "trail": 1}
_LENS_VIEWS = ((4, 1000), (3, 520), (8, 520))  # reductions, and the sides of the crops


class Case(NamedTuple):
    name: str
    scene: str  # Cases of one scene are held out together.
    seen: np.ndarray
    truth: np.ndarray


def every(folder: Path) -> list[Case]:
    return [*at_night(folder, 120), *lookalikes(folder, 60), *real(folder), *simulated(folder, 440)]


def simulated(folder: Path, count: int) -> Iterator[Case]:
    sharp = [_grey(scene) for scene in scenes(folder)] + list(drawn())
    kinds = [kind for kind, share in BLURS.items() for _ in range(share)]
    for index in range(count):
        random, number = np.random.default_rng(index), index % len(sharp)
        kind = random.choice(kinds)
        seen, truth = _photographed(sharp[number] / 255, kind, random)
        yield Case(f"{kind} {index}", f"scene {number}", seen, truth)


def at_night(folder: Path, count: int) -> Iterator[Case]:
    """Scenes of many lights, which pass white and so are clipped after the blur."""
    return _lit(_night_scenes(folder), NIGHT_BLURS, range(count))


def lookalikes(folder: Path, count: int) -> Iterator[Case]:
    """Lights that share a shape with no blur of the whole frame: signs, and a soft background."""
    return _lit([*_night_scenes(folder), *signs()], LOOKALIKE_BLURS, range(1000, 1000 + count))


def _night_scenes(folder: Path) -> list[np.ndarray]:
    sharp = [_grey(picture(path)) for path in found(folder, "lai16/sharp/saturated*.png")]
    return [*sharp, _grey(data.hubble_deep_field()), *(town(600, seed) for seed in range(3))]


def _lit(sharp: list[np.ndarray], blurs: dict[str, int], indices: range) -> Iterator[Case]:
    kinds = [kind for kind, share in blurs.items() for _ in range(share)]
    for index in indices:
        random, number = np.random.default_rng([1, index]), index % len(sharp)
        kind = random.choice(kinds)
        seen, truth = _photographed(sharp[number] / 255, kind, random, is_night=True)
        yield Case(f"{kind} {index} at night", f"night {number}", seen, truth)


def signs() -> Iterator[np.ndarray]:
    """White on black: print, figures, dashes among thin lines, and rows of windows."""
    random, (down, right) = np.random.default_rng(0), np.mgrid[:600, :600]
    for letters, size in (("etaoinshrdlucm   ", 15), ("0011 1  ", 12), ("-- /  ", 22)):
        page = Image.new("L", (600, 600), 15)
        for top in range(0, 600, 2 * size):
            words = "".join(random.choice(list(letters), 150))
            ImageDraw.Draw(page).text((8, top), words, 255, ImageFont.load_default(size))
        yield np.maximum(page, 90 * (right % 70 == 0))
    is_lit = np.kron(random.random((30, 30)) < 0.4, np.ones((20, 20)))
    walls = 20 + 40 * (right // 100 % 2) + 25 * (down % 20 == 14)
    windows = 255 * is_lit * (down % 20 < 8) * (right % 20 < 5)
    yield ndimage.gaussian_filter(np.maximum(walls, windows), 0.4)


def _grey(pixels: np.ndarray) -> np.ndarray:
    return np.asarray(Image.fromarray(pixels).convert("L"))


def drawn() -> Iterator[np.ndarray]:
    """What repeats, or runs one way, and so is easily taken for shake."""
    random, (down, right) = np.random.default_rng(0), np.mgrid[:600, :600]
    page = Image.new("L", (600, 600), 235)
    for row in range(24):
        words = "".join(random.choice(list("etaoinshrdlucm   "), 70))
        ImageDraw.Draw(page).text((8, 25 * row), words, 30, ImageFont.load_default(19))
    yield np.asarray(page)
    bars = np.repeat(np.arange(300) % 2, random.integers(1, 5, 300) * 3)[right]
    stairs = (down + 0.15 * right) % 37 / 37 * 0.6 + 0.4 * ((down + 0.15 * right) % 37 < 5)
    code = np.kron(random.integers(0, 2, (75, 75)), np.ones((8, 8)))
    fence = ((right + 0.05 * down) % 23 < 8) | (down % 190 < 14)
    for pattern in (bars * (down % 300 > 60), stairs, code, fence):
        shading = 1 + 6 * ndimage.gaussian_filter(random.normal(size=down.shape), 20)
        yield ndimage.gaussian_filter((40 + 160 * pattern) * shading, 0.4).clip(0, 255)


def _photographed(
    scene: np.ndarray, kind: str, random: np.random.Generator, is_night: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """In linear light or not, by day or among lamps, with more or less noise, as JPEG or not."""
    side, gamma = min(random.choice(SIDES), *scene.shape), random.choice([1, 1.8, 2.2, 2.2])
    side, gamma = (max(side, 380), max(gamma, 2)) if is_night else (side, gamma)
    kernels = _kernels(kind, side // (1 + is_night), random)
    rim = max(map(len, kernels)) // 2
    top, left = (random.integers(max(n - side - 2 * rim, 0) + 1) for n in scene.shape)
    light = scene[top : top + side + 2 * rim, left : left + side + 2 * rim] ** gamma
    if is_night:
        light = light * (1 + random.uniform(1, 9) * ((light - 0.85) / 0.15).clip(0, 1))
    elif gamma > 1 and random.random() < 0.3:
        lamps = ((light - np.quantile(light, 1 - 10 ** random.uniform(-2.5, -0.8))) / 0.05).clip(
            0, 1
        )
        light = light * (random.choice([0.15, 1]) + 5 * lamps)
    views = [signal.fftconvolve(light, kernel, "same").clip(0) for kernel in kernels]
    down, right = np.indices(light.shape) / len(light) - 0.5
    share = (np.hypot(down, right) < 0.33) if kind == "ground" else down + 0.5
    blurred = views[0] + ndimage.gaussian_filter(share * 1.0, 2) * (views[-1] - views[0])
    grain = ndimage.gaussian_filter(random.normal(size=light.shape), random.choice([0, 0, 0.7]))
    grain *= 10 ** random.uniform(-2.6, -1.7) / grain.std()
    noisy = blurred + grain * (np.sqrt(blurred.clip(0)) if gamma > 1 else 0.7)
    inner = tuple(slice(rim, n - rim) for n in light.shape)
    seen, truth = (
        (255 * one[inner].clip(0, 1) ** (1 / gamma)).round().astype(np.uint8)
        for one in (noisy, blurred if kind == "ground" else light)
    )
    quality = random.choice([0, 0, 70, 80, 90, 95])
    return as_jpeg(seen, int(quality)) if quality else seen, truth


def _kernels(kind: str, side: int, random: np.random.Generator) -> list[np.ndarray]:
    """One, or two between which the blur changes across the frame."""

    def between(least: float, most: float) -> float:
        return float(np.exp(random.uniform(np.log(least), np.log(most))))

    radius, length = between(2, side / 35), between(7, side / 7)
    ring = specs.disk(radius) ** 0.5 + ndimage.gaussian_filter(specs.disk(radius) ** 0.5, 1)
    return {
        "none": [np.ones((1, 1))],
        "ground": [specs.disk(radius), np.ones((1, 1))],
        "gaussian": [specs.gaussian(between(1, 3))],
        "disk": [specs.disk(radius)],
        "lens": [ring / ring.sum(), specs.disk(radius * between(1.15, 1.6))],
        "line": [specs.motion(0.7 * length, random.uniform(0, 180))],
        "trail": [trail(round(length), int(random.integers(10**6)))],
    }[kind]


def real(folder: Path) -> Iterator[Case]:
    """Crops and reduced copies of the pairs that were photographed."""
    random = np.random.default_rng(0)

    def crop(
        name: str, scene: str, seen: Path, truth: Path, reduction: int, side: int = 520
    ) -> Case:
        one, other = (_grey(picture(path, reduction)) for path in (seen, truth))
        shift = registration.phase_cross_correlation(one, other, normalization=None)[0]
        other, spare = (
            np.roll(other, shift.astype(int), (0, 1)),
            np.subtract(one.shape, side).clip(0),
        )
        corners = random.integers(spare // 4, 3 * spare // 4 + 1)
        place = tuple(slice(at, at + side) for at in corners)
        return Case(f"{name} {seen.stem} 1/{reduction}", scene, one[place], other[place])

    for path, (reduction, side) in product(found(folder, "lens/blur/*.jpg"), _LENS_VIEWS):
        yield crop("lens", path.stem, path, in_sharp(path), reduction, side)
    for path in found(folder, "lens/sharp/*.jpg"):
        yield crop("none", path.stem, path, path, 5)
    for path in found(folder, "bursts/*/frame*.jpg"):
        burst, truth = path.parent.name, path.with_name("fused.jpg")
        # As the estimator sees a large picture: all of it reduced, and a window in full.
        reduction = Sampling.of(Image.open(path).size[::-1], None).factor
        yield crop(f"handheld {burst}", burst, path, truth, reduction, 1000)
        if reduction > 1 and random.random() < 0.6:
            yield crop(f"window {burst}", burst, path, truth, 1)
    for path in found(folder, "kohler/Blurry*.png")[1::2]:
        truth = path.with_name(f"GroundTruth{path.stem[6]}.jpg")
        yield crop("kohler", truth.stem, path, truth, 1, 800)
    for pattern in ("lai16/uniform/*.png", "lfdof/blur/*.png", "moving/blur/*.png"):
        for path in found(folder, pattern):
            yield crop(path.parents[1].name, in_sharp(path).stem, path, in_sharp(path), 1)
    for index, (sharp, seen, _) in enumerate(shakes(folder)):
        pair = ((255 * one).round().clip(0, 255).astype(np.uint8) for one in (seen, sharp))
        yield Case(f"levin {index}", f"levin {index // 8}", *pair)
