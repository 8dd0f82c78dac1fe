"""The choice among no blur, a Gaussian, a disk, a line and free-form shake."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tvrestore.estimation import shapes, support
from tvrestore.estimation.evidence import Judge
from tvrestore.estimation.regions import EdgeMap
from tvrestore.estimation.shake import estimate_shake
from tvrestore.estimation.spectrum import Periodogram, decompose
from tvrestore.kernels import specs
from tvrestore.model.memory import reused_buffers

_SMALLEST_IMAGE = 32
_LONGEST = 127
_JUDGED_SIDE = 512
# Sharp photographs read as Gaussians of 0.3 to 0.75 pixels, from their lens and their sampling.
_LEAST_SIGMA = 0.85
_LEAST_RADIUS = 1.5
# The evidence, in nats per pixel, by which a streak must beat the best round blur. A scene's own
# grain can pass for a streak, most easily a short one, or one on top of a real round blur.
_MARGIN, _WIDE_MARGIN = 0.008, 0.04
_SURE = 0.012
_SHORT = 1.3
_CAUTION, _DOUBTFUL_CAUTION = 1.0, 3.0
DEBUG = []


@dataclass(frozen=True)
class BlurEstimate:
    """The blur of one image.

    Attributes:
        kernel: `(h, w)`, on the CPU, with sum 1 and its centre of mass at the middle pixel.
        kind: `"none"`, `"gaussian"`, `"disk"`, `"motion"` or `"shake"`.
        description: For people. For a named shape it is a spec, such as `disk:4.5`.
        doubtful: The evidence was weak, so an automatic weight restores gently.
    """

    kernel: Tensor
    kind: str
    description: str
    doubtful: bool = False

    @property
    def caution(self) -> float:
        """How much error the automatic weight should expect in this kernel."""
        return _DOUBTFUL_CAUTION if self.doubtful else _CAUTION


@torch.no_grad()
def estimate_blur(windows: Tensor, clipped: Tensor, longest: int | None = None) -> BlurEstimate:
    """From grey windows `(count, h, w)` of one image, and where they may be `clipped`.

    It runs on the CPU: its many small steps branch on their results, which would idle a GPU.
    """
    windows, clipped = windows.cpu().double(), clipped.cpu()
    if min(windows.shape[1:]) < _SMALLEST_IMAGE:
        return _no_blur("little or no blur found: the image is too small to tell", doubtful=True)
    contrasts = windows.flatten(1).std(1)
    if contrasts.max() <= 1e-6 * windows.abs().max():
        return _no_blur()
    with reused_buffers():
        windows = ((windows - windows.mean()) / contrasts.max()).float()
        maps = [EdgeMap(*pair) for pair in zip(windows, clipped, strict=True)]
        best = max(range(len(maps)), key=lambda i: maps[i].best(_JUDGED_SIDE)[0])
        image = windows[best] / windows[best].std().clamp_min(1e-6)
        side = min(image.shape)
        longest = min(_LONGEST, side // 3) if longest is None else min(longest, side // 2)
        return _choose(image, clipped[best], maps[best], longest)


def _choose(image: Tensor, clipped: Tensor, edge_map: EdgeMap, longest: int) -> BlurEstimate:
    region = image[edge_map.best(_JUDGED_SIDE)[1]]
    periodogram = Periodogram.of(region[None, None, None], 256, 4)
    noise = decompose(periodogram, torch.ones(1, 1, 1), white=True).white_noise.sqrt()
    shake = estimate_shake(image, clipped, edge_map, longest, float(noise))
    plain, clear = _round_blur(periodogram, longest)
    judge = Judge(region, periodogram, max(*shake.shape, *plain.kernel.shape))

    baseline = judge.cost(plain.kernel.numpy())
    (_, long_spread), angle = support.spread(shake)
    guesses = [shapes.line_blur(periodogram, longest), (max(long_spread * 12**0.5, 2), angle)]
    line, line_cost = _best_line(judge, guesses, longest, worth=baseline)
    shake_cost = judge.cost(shake)
    DEBUG.append((plain.description, line, round(1000*(baseline-line_cost)), round(1000*(baseline-shake_cost)), shake, shapes.round_blurs(periodogram, longest)))
    # A free-form kernel has hundreds of parameters to fit the picture with, so a line wins ties.
    if line_cost <= shake_cost + 0.05 * (baseline - shake_cost):
        streak, lead = _named("motion", *line), baseline - line_cost
    else:
        height, width = shake.shape
        description = f"camera shake, {width} x {height} px"
        streak, lead = BlurEstimate(torch.from_numpy(shake), "shake", description), baseline - shake_cost

    length = support.spread(streak.kernel.numpy())[0][1]
    margin = _WIDE_MARGIN if clear or length < _SHORT else _MARGIN
    if length < _LEAST_SIGMA or not lead > margin:
        return plain
    return BlurEstimate(streak.kernel, streak.kind, streak.description, doubtful=lead < _SURE)


def _round_blur(periodogram: Periodogram, longest: int) -> tuple[BlurEstimate, bool]:
    """The best of no blur, Gaussian and disk, and whether the spectrum clearly calls for it."""
    gaussian, disk = shapes.round_blurs(periodogram, longest)
    if disk.size >= _LEAST_RADIUS and disk.misfit < gaussian.misfit:
        estimate, misfit = _named("disk", disk.size), disk.misfit
    elif gaussian.size >= _LEAST_SIGMA:
        estimate, misfit = _named("gaussian", gaussian.size), gaussian.misfit
    else:
        return _no_blur(), False
    return estimate, True


def _best_line(
    judge: Judge, guesses: list[tuple[float, float]], longest: int, worth: float
) -> tuple[tuple[float, float], float]:
    """A pattern search from the better guess, if that costs less than `worth`."""

    def cost(line: tuple[float, float]) -> float:
        fits = 2 <= line[0] <= longest * 2**0.5
        return judge.cost(specs.motion(*line)) if fits else math.inf

    least, (length, angle) = min((cost(guess), guess) for guess in guesses)
    for step in (0.6, 0.25) if least < worth else ():
        turn = math.degrees(step / length)
        for along, across in ((step, 0.0), (0.0, turn)):
            around = [(length + way * along, angle + way * across) for way in (-1, 1)]
            least, (length, angle) = min((least, (length, angle)), *((cost(c), c) for c in around))
    return (length, angle % 180), least


def _named(kind: str, *numbers: float) -> BlurEstimate:
    spec = f"{kind}:{','.join(f'{round(number, 2):.4g}' for number in numbers)}"
    return BlurEstimate(torch.from_numpy(specs.from_spec(spec)), kind, spec)


def _no_blur(description: str = "little or no blur found", doubtful: bool = False) -> BlurEstimate:
    return BlurEstimate(torch.from_numpy(np.ones((1, 1))), "none", description, doubtful)
