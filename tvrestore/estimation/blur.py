"""The choice among no blur, a Gaussian, a disk, a line and free-form shake."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tvrestore.estimation import shapes, support
from tvrestore.estimation.evidence import Evidence
from tvrestore.estimation.regions import EdgeMap
from tvrestore.estimation.shake import BOLD, CAREFUL, FREE, Schedule, estimate_shake
from tvrestore.estimation.spectrum import Periodogram, decompose
from tvrestore.kernels import specs
from tvrestore.model.memory import reused_buffers

_SMALLEST_IMAGE = 32
_LONGEST = 127
_JUDGED_SIDE = 768
_BOLD_PIXELS = 400**2
# Sharp photographs read as Gaussians of 0.3 to 0.75 pixels, from their lens and their sampling.
_LEAST_SIGMA = 0.85
_LEAST_RADIUS = 1.5
_DISK_MISFIT = 0.7
# The evidence, in nats per pixel, by which a streak must beat the best round blur. A scene's own
# grain can pass for a streak, most easily a short one, or one on top of a real round blur.
_MARGIN, _WIDE_MARGIN = 0.006, 0.04
_SURE = 0.02
_SHORT, _HINT = 1.3, 2.5  # standard deviations along a streak, in pixels
_LEAST_COHESION, _SURE_COHESION = 0.5, 0.85
_TRUSTED_LENGTH = 5.0
_LINE_CAUTION, _DOUBTFUL_CAUTION = 2.0, 3.0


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
        # The longer a real blur, the more it differs from one part of the frame to another.
        length = float(support.spread(self.kernel.numpy())[1]) / _TRUSTED_LENGTH
        idealised = _LINE_CAUTION if self.kind == "motion" else 1
        return round(max(length * idealised, 1) * (_DOUBTFUL_CAUTION if self.doubtful else 1), 2)


def largest_side(longest: int | None) -> int:
    """No estimate's frame is larger. A named shape has a rim beyond its nominal size."""
    return max(longest or _LONGEST, 7) + 4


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
    with reused_buffers(), _one_thread():
        maps = [EdgeMap(*pair) for pair in zip(windows, clipped, strict=True)]
        best = max(range(len(maps)), key=lambda i: maps[i].best(_JUDGED_SIDE)[0])
        side = min(windows.shape[1:])
        longest = min(_LONGEST, side // 3) if longest is None else min(longest, side // 2)
        return _Inquiry(windows[best], clipped[best], longest).verdict()


class _Inquiry:
    """The candidates for one picture, each with its lead over the best round blur."""

    def __init__(self, image: Tensor, clipped: Tensor, longest: int) -> None:
        self.picture, self.clipped, self.longest = image, clipped, longest
        self.image = _standardised(image)
        self.region = EdgeMap(self.image, clipped).best(_JUDGED_SIDE)[1]
        self.periodogram = Periodogram.of(self.image[None, None, None, *self.region], 256, 9)
        unblurred = decompose(self.periodogram, torch.ones(1, 1, 1), white=True)
        self.noise = float(unblurred.white_noise.sqrt())
        self.round = self._round_blur()
        self.longest_hint = 0.0  # of the trails that explained the picture about as well as no blur

    def verdict(self) -> BlurEstimate:
        shake, line = self._best_shake(), self._line()
        # Only its zeros tell a line's length: a longer trail along it is the scene's own grain.
        echo = (
            line.lead > _WIDE_MARGIN and shake.width < _SHORT and shake.length > 1.5 * line.length
        )
        # A free-form kernel has hundreds of parameters to fit with, so a line wins ties.
        prefer_line = echo or line.lead >= 0.97 * shake.lead
        for streak in (line, shake) if prefer_line else (shake, line):
            if self._is_convincing(streak):
                doubtful = streak.lead < _SURE or streak.cohesion < _SURE_COHESION
                return dataclasses.replace(streak.estimate, doubtful=doubtful)
        hinted = self.round.kind == "none" and self.longest_hint > _HINT
        return dataclasses.replace(self.round, doubtful=hinted)

    def _is_convincing(self, streak: "_Streak") -> bool:
        if streak.length < _LEAST_SIGMA or streak.cohesion < _LEAST_COHESION:
            return False
        wary = (
            self.round.kind != "none" or streak.length < _SHORT or streak.estimate.kind == "motion"
        )
        return streak.lead > (_WIDE_MARGIN if wary else _MARGIN)

    def _best_shake(self) -> "_Streak":
        best = self._shake(self.image, CAREFUL)
        attempts = [(self.image, FREE)] if best.length > _SHORT else []
        if best.lead < _WIDE_MARGIN and self.image.numel() >= _BOLD_PIXELS:
            # Lifting the shadows lets a night scene, and not just its lamps, have a say.
            attempts.append((_standardised((self.picture - self.picture.min()).sqrt()), BOLD))
        for image, plan in attempts:
            other = self._shake(image, plan)
            better = other.lead > best.lead + _MARGIN or not self._is_convincing(best)
            if better and self._is_convincing(other) and other.cohesion >= _SURE_COHESION:
                best = other
        return best

    def _round_blur(self) -> BlurEstimate:
        fit = shapes.round_blurs(self.periodogram, self.longest)
        if fit.radius >= _LEAST_RADIUS and fit.disk_misfit < _DISK_MISFIT:
            return _named("disk", fit.radius)
        return _named("gaussian", fit.sigma) if fit.sigma >= _LEAST_SIGMA else _no_blur()

    def _shake(self, image: Tensor, plan: Schedule) -> "_Streak":
        edge_map = EdgeMap(image, self.clipped)
        kernel = estimate_shake(image, self.clipped, edge_map, self.longest, self.noise, plan)
        description = f"camera shake, {kernel.shape[1]} x {kernel.shape[0]} px"
        lead = self._evidence(image, max(kernel.shape)).lead(kernel)
        streak = _Streak(BlurEstimate(torch.from_numpy(kernel), "shake", description), lead)
        if lead > -_WIDE_MARGIN and streak.cohesion >= _LEAST_COHESION:
            self.longest_hint = max(self.longest_hint, streak.length)
        return streak

    def _line(self) -> "_Streak":
        """A pattern search from the cepstrum's guesses, of which the shorter is the safer."""
        short, long = shapes.line_blurs(self.periodogram, self.longest)
        evidence = self._evidence(self.image, round(long[0]) + 4)

        def scored(length: float, angle: float) -> tuple[float, float, float]:
            length = min(max(length, 2), self.longest)
            return evidence.lead(specs.motion(length, angle), quick=True), length, angle % 180

        best, longer = scored(*short), scored(*long)
        if longer[0] > 2 * best[0]:
            best = longer
        for step in (0.6, 0.25) if best[0] > 0 else ():
            for along, turn in ((step, 0.0), (0.0, math.degrees(step / best[1]))):
                _, length, angle = best
                best = max(
                    best, *(scored(length + way * along, angle + way * turn) for way in (-1, 1))
                )
        line = _named("motion", *best[1:])
        return _Streak(line, evidence.lead(line.kernel.numpy()))

    def _evidence(self, image: Tensor, side: int) -> Evidence:
        baseline = self.round.kernel.numpy()
        return Evidence(image[self.region], baseline, max(side, *baseline.shape, 31))


class _Streak:
    """A candidate that is not round. `width` and `length` are its standard deviations."""

    def __init__(self, estimate: BlurEstimate, lead: float) -> None:
        self.estimate, self.lead = estimate, lead
        self.width, self.length = support.spread(estimate.kernel.numpy()).tolist()
        self.cohesion = support.cohesion(estimate.kernel.numpy())


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Thresholds turn rounding into a different kernel, and rounding varies with the threads."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _standardised(image: Tensor) -> Tensor:
    return ((image - image.mean()) / image.std().clamp_min(1e-300)).float()


def _named(kind: str, *numbers: float) -> BlurEstimate:
    spec = f"{kind}:{','.join(f'{round(number, 2):.4g}' for number in numbers)}"
    return BlurEstimate(torch.from_numpy(specs.from_spec(spec)), kind, spec)


def _no_blur(description: str = "little or no blur found", doubtful: bool = False) -> BlurEstimate:
    return BlurEstimate(torch.from_numpy(np.ones((1, 1))), "none", description, doubtful)
