"""Whether the blur changes across the frame, as a camera's roll or a scene's depth makes it."""

import dataclasses
import itertools
import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from tvrestore.blind import depth, roll, support, trails
from tvrestore.blind import poses as geometry
from tvrestore.blind.curves import between
from tvrestore.blind.estimate import RESTRAINT, BlurEstimate
from tvrestore.blind.evidence import Judge
from tvrestore.blind.fitting import Strategy
from tvrestore.blind.photograph import Photograph
from tvrestore.blind.picture import ZOOM, Picture
from tvrestore.blind.sharpness import CRISP
from tvrestore.imaging.tone import ToneCurve

_log = logging.getLogger(__name__)

SMALLEST = 160  # the shortest side of a picture that is searched for a field

# The first start cannot smear into a cloud, so it tells whether there is any roll. The second
# follows a faint trail further.
_WARY = Strategy(
    0.01, levelling=0.6, ridge=0.05, sparsity=0, thinning=0, momentum=0.8, balance=1,
    capped=True, faintest=0.07, lightest=0.05, margin=2, heaviest=1.15,
)  # fmt: skip
_BOLD = dataclasses.replace(_WARY, first_cost=0.015, rounds=4, faintest=0.1, ridge=1, heaviest=None)
_FINE = dataclasses.replace(
    trails.POLISH, margin=2, rounds=4, levelling=0.6, faintest=0.05, heaviest=1.25
)
# The sizes of the reduced copies, and in each the least spread of roll that is worth following.
_SIZES, _LEAST_ROLLS = (170, 240, 340), (0.3, 0.58, 0.85)
_FINEST = 900
_MOST_TRAIL = 1 / 60  # of the picture's size: the spread of one kernel that a roll could better
_MARGIN, _WORST, _HOPELESS = 0.003, -0.004, -0.03  # leads
_NODE_DRIFT, _MOST_NODES = 0.9, 15  # how far a typical pose moves between nodes, in pixels
_DEPTH_SPACING = 32
_POOREST = 0.5  # the edges of a corner that tells of the blur, beside the whole picture's


@dataclass(frozen=True)
class FieldSearch:
    """Looks for a field that does better than the `single` kernel, whose lead was `lead`."""

    photograph: Photograph
    curves: Sequence[ToneCurve]  # the likeliest comes last
    longest: int
    single: BlurEstimate
    lead: float
    insist: bool

    def _picture(self, curve: ToneCurve) -> Picture:
        return self.photograph.picture(self.photograph.overview, curve)

    @property
    def _size(self) -> float:
        return math.sqrt(math.prod(self.photograph.overview.shape[1:]))

    def of_roll(self, is_crisp: bool) -> BlurEstimate | None:
        """`is_crisp` says that the picture's best part is."""
        single, factor = self.single, self.photograph.factor
        length = support.spread(single.kernel.numpy())[1] / factor
        is_lens = single.kind == "disk" and not single.doubtful and self.lead > _WORST
        if not self.insist and (is_lens or length > _MOST_TRAIL * self._size):
            return None
        picture = self._picture(single.curve if single.kind != "none" else between(self.curves))
        if is_crisp and not self.insist and has_two_crisp_corners(picture):
            return None
        scales = sorted({min(size / self._size, 1) for size in _SIZES})
        poses = self._coarse(picture, _WARY, scales, gated=not self.insist)
        if poses is None:
            return None
        jury = _Jury(picture, scales[-1])
        if single.kind == "none":  # Soft edges speak for some blur, if not for which.
            to_beat = 0.0 if single.verdict == "sharp" else -2 * _MARGIN
        else:
            to_beat = jury.lead_of_kernel(single.kernel.numpy(), factor)
        # Any small trail does better than a round blur that is a little off, so that is no proof.
        is_round = single.kind in ("disk", "gaussian") and not self.insist
        least = max(to_beat + (-_MARGIN if self.insist else _MARGIN), 0 if is_round else _WORST)
        lead = jury.lead(poses, scales[-1])
        _log.debug("roll leads by %.4f, and one kernel by %.4f", lead, to_beat)
        if lead < (least if self.lead > trails.CLEAR_LEAD and not self.insist else _HOPELESS):
            return None
        others = [c for c in (*self.curves, between(self.curves)) if c != picture.curve]
        for curve in dict.fromkeys(others):
            rival = _Jury(self._picture(curve), scales[-1])
            if (rival_lead := rival.lead(poses, scales[-1])) > lead:
                jury, lead = rival, rival_lead
        other = self._coarse(jury.picture, _BOLD, scales, gated=False)
        if other is not None and (other_lead := jury.lead(other, scales[-1])) > lead:
            poses, lead = other, other_lead
        _log.debug("the better start leads by %.4f", lead)
        if lead < least:
            return None
        poses, scale = self._polished(jury, poses, scales[-1], lead)
        return self._rolled(poses, scale, jury.picture.curve, doubtful=lead < _MARGIN)

    def _refined(
        self, picture: Picture, poses: np.ndarray, strategy: Strategy, old: float, new: float
    ) -> np.ndarray:
        longest = min(self.longest // self.photograph.factor, int(self._size / 10))
        return roll.refine(picture, poses, new / old, strategy, longest, new)

    def _coarse(
        self, picture: Picture, strategy: Strategy, scales: Sequence[float], gated: bool
    ) -> np.ndarray | None:
        """Poses at the last of `scales`, or None once they show no roll or have become a cloud."""
        poses = roll.STILL
        for old, new, least in zip([scales[0], *scales], scales, _LEAST_ROLLS, strict=False):
            if strategy.heaviest and new == scales[-1]:  # By now the thread can be trusted to hold.
                strategy = dataclasses.replace(strategy, heaviest=1.4)
            poses = self._refined(picture, poses, strategy, old, new)
            _log.debug("roll of %.2f steps at scale %.2f", geometry.roll_spread(poses), new)
            if not geometry.is_path(poses) or (gated and geometry.roll_spread(poses) < least):
                return None
        return poses

    def _polished(
        self, jury: "_Jury", poses: np.ndarray, scale: float, lead: float
    ) -> tuple[np.ndarray, float]:
        """On finer and finer copies, for as long as the reduced one agrees."""
        finest = min(_FINEST / self._size, 1)
        steps = max(round(math.log(finest / scale, ZOOM)), 1)
        for new in np.geomspace(scale, finest, steps + 1)[1:].tolist():
            finer = self._refined(jury.picture, poses, _FINE, scale, new)
            finer_lead = jury.lead(finer, new)
            _log.debug("at scale %.2f it leads by %.4f", new, finer_lead)
            growth = geometry.roll_spread(finer) / max(geometry.roll_spread(poses) * new / scale, 1)
            if growth > 1.5 or finer_lead < lead - 0.3 * abs(lead) - 2 * _MARGIN:
                break
            poses, scale = finer, new
        return poses, scale

    def _rolled(
        self, poses: np.ndarray, scale: float, curve: ToneCurve, doubtful: bool
    ) -> BlurEstimate:
        photograph, shape = self.photograph, self.photograph.overview.shape[1:]
        arm, spread = geometry.arm_of(shape), max(geometry.roll_spread(poses), 0.1)
        places = photograph.nodes(_NODE_DRIFT * arm / spread, _MOST_NODES)
        rows, columns = ((p - (n - 1) / 2) / arm for p, n in zip(places, shape, strict=True))
        zoom = photograph.factor / scale
        field = support.trimmed(geometry.local_kernels(poses, rows, columns, zoom), self.longest)
        # A steady turn through an angle has a spread of that angle over the root of 12.
        degrees = math.degrees(spread / scale / arm) * 12**0.5
        description = (
            f"camera shake with a roll of {degrees:.1f} degrees, "
            f"up to {field.shape[3]} x {field.shape[2]} px"
        )
        return _estimate(field, "shake", description, doubtful, curve, magnified=zoom > ZOOM)

    def of_depth(self) -> BlurEstimate | None:
        photograph, single = self.photograph, self.single
        kinds = ("shake", "motion") if self.insist else ("shake", "motion", "disk")
        if single.kind in kinds and self.lead > trails.CLEAR_LEAD / 2:
            return None
        picture = self._picture(max(self.curves, key=lambda curve: curve.gamma))
        step = photograph.jpeg_step / photograph.factor**2
        glance = depth.depth_map(picture, [np.linspace(0, n - 1, 14) for n in picture.shape], step)
        if not glance.changes(even_behind_a_sharp_subject=self.insist):
            return None
        places = photograph.nodes(_DEPTH_SPACING, 64)
        radii = depth.depth_map(picture, places, step).radii * photograph.factor
        radii = radii.clip(0, (self.longest - 1) / 2.4)
        if not radii.any():
            return None
        description = (
            f"defocus that changes with depth, radius {radii.min():.2g} to {radii.max():.2g} px"
        )
        is_magnified = photograph.factor > 1
        estimate = _estimate(
            depth.disks(radii), "disk", description, False, picture.curve, is_magnified
        )
        # The map is too coarse for the rim of a bright thing, as a rough kernel is for a light.
        return dataclasses.replace(estimate, glare=True)


def has_two_crisp_corners(picture: Picture) -> bool:
    """Crisp in every direction. A roll leaves only one place so, which is its pivot."""

    def richness(part: Picture) -> float:
        return float(part.edges.strength.sqrt().mean((1, 2)).min())

    rows, columns = ((slice(n // 3), slice(n - n // 3, n)) for n in picture.shape)
    corners = map(picture.part, itertools.product(rows, columns))
    least = _POOREST * richness(picture)  # A sky's grain is crisp whatever the blur.
    crisp = (part for part in corners if richness(part) > least and part.widths.widest_way < CRISP)
    return len(list(itertools.islice(crisp, 2))) == 2


def _estimate(
    field: np.ndarray,
    kind: str,
    description: str,
    doubtful: bool,
    curve: ToneCurve,
    magnified: bool,
) -> BlurEstimate:
    blurring = [k for k in field.reshape(-1, *field.shape[2:]) if k.max() < 1] or [field[0, 0]]
    typical = support.tight(sorted(blurring, key=support.typical)[len(blurring) // 2])
    return BlurEstimate(
        torch.from_numpy(typical),
        kind,
        description,
        doubtful,
        curve=curve,
        restraint=RESTRAINT if magnified else 1.0,
        field=torch.from_numpy(field),
    )


class _Jury:
    """A judge for each of a grid of patches, small enough that a trail changes little in one."""

    def __init__(self, picture: Picture, scale: float, count: int = 5) -> None:
        self.picture = picture
        side = min(int(max(math.sqrt(math.prod(picture.shape)) / 6, 52 / scale)), *picture.shape)
        starts = [np.linspace(0, n - side, count).astype(int) for n in picture.shape]
        arm = geometry.arm_of(picture.shape)
        self.places = [
            (s + (side - n) / 2) / arm for s, n in zip(starts, picture.shape, strict=True)
        ]
        self.judges = []
        for top, left in itertools.product(*starts):
            part = picture.part((slice(top, top + side), slice(left, left + side)))
            blank = part.contrast < 0.02 * picture.contrast
            self.judges.append(None if blank else Judge(part, scale, int(20 / scale)))

    def lead(self, poses: np.ndarray, scale: float) -> float:
        kernels = geometry.local_kernels(poses, *self.places)
        return self._mean(list(kernels.reshape(-1, *kernels.shape[2:])), scale)

    def lead_of_kernel(self, kernel: np.ndarray, scale: float) -> float:
        return self._mean([kernel] * len(self.judges), scale)

    def _mean(self, kernels: Sequence[np.ndarray], scale: float) -> float:
        """One patch of print or of lights may lead or trail by ten times what the rest do."""
        pairs = zip(self.judges, kernels, strict=True)
        leads = [judge.lead(kernel, scale) for judge, kernel in pairs if judge] or [0.0]
        return float(np.mean(np.clip(leads, *np.quantile(leads, [0.1, 0.9]))))
