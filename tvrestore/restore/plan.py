"""A plan: plain data that holds every decision about a batch. `planning` makes it."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tvrestore.imaging.background import Floor
from tvrestore.imaging.defects import DefectDetector
from tvrestore.imaging.photons import Sensor
from tvrestore.imaging.profiles import Profile
from tvrestore.imaging.tone import ToneCurve
from tvrestore.model.priors import Prior, name_of
from tvrestore.model.schedules import Effort
from tvrestore.restore.batches import select_rows, with_tensors
from tvrestore.restore.blurs import Blur
from tvrestore.restore.tiling import Region, Tile, Tiling, cut

_SHORT = 20  # Such a kernel needs little overlap for a preview to match the whole to 45 dB.


@dataclass(frozen=True)
class Formulation:
    """What is minimised, apart from the data, the blur and the weight."""

    priors: tuple[Prior, ...]
    noise: str
    boundary: str
    slopes: tuple[float, ...]  # for each axis, the finest spacing over its own


@dataclass(frozen=True)
class Colour:
    """A photograph's colour is solved apart from its luma, and `step` times smaller."""

    step: int
    effort: Effort
    is_halved: bool = False  # Both are solved at half of those sizes.


@dataclass(frozen=True)
class Resolution:
    """Full widths at half maximum across the frame, in pixels."""

    before: float  # of the PSF
    after: float  # that points are restored to, or 0 for as far as the data go
    has_points: bool  # They are a part of their own.
    is_hazy: bool  # Most of the PSF's light lies far beyond its core, as in a widefield stack.


@dataclass(frozen=True)
class Photometry:
    """The scales of an instrument's model. Each tensor has a row for each image, or one."""

    usual_noise: Tensor  # (B, C): at the median level
    kernel_norm: Tensor  # (B, 1)
    strength: Tensor  # (B,): of the prior against the noise, for a weight of 1


@dataclass(frozen=True)
class Decisions:
    """What is done to one image. Images that agree in all of it can be solved together."""

    profile: Profile
    untouched: bool  # there is nothing to do
    curve: ToneCurve  # undone first, and put back after
    weighs_by_curve: bool  # Dark pixels count for more, as the curve makes them more exact.
    highlight_reach: int  # of the guard against halos round clipped lights, or 0
    chroma_reach: int  # of the filter for a JPEG's colour, or 0
    is_checked: bool  # The input is kept wherever the blur does not explain it.
    kernel_error: float  # as a share of an edge's contrast, by which the result is tempered; or 0
    inside: tuple[int, int, int, int] | None  # a frame round this box is left alone
    has_holes: bool
    floor_reach: int  # how far the floor looks for the background, or 0 for no floor
    resolution: Resolution | None  # if the model is an instrument's
    colour: Colour | None
    texture: str | None  # the method of the second stage, if there is one
    effort: Effort
    tiling: Tiling


@dataclass(frozen=True)
class Plan:
    """Tensors and tuples have one row per image. But for `scale`, they are on the [0, 1] scale."""

    image_shape: list[int]  # (C, *frame)
    blur: Blur
    formulation: Formulation
    decisions: tuple[Decisions, ...]
    weight: Tensor
    weight_map: Tensor | None  # (B or 1, 1, *frame): a factor on it, whose mean is 1
    scale: Tensor
    contrast: Tensor
    precision: Tensor | None  # of a typical pixel, if that is not 1
    low: Tensor | None
    high: Tensor | None
    saturation: Tensor | None  # from which a value is only a lower bound, if any is
    floor: Floor | None
    defects: DefectDetector | None
    sensor: Sensor | None  # for shot noise
    photometry: Photometry | None
    dtype: torch.dtype  # of the result
    top: Tensor | None  # above which the result counts as clipped, if it can be
    nodata: float | None
    is_divisible: bool  # into tiles, and into parts of the batch

    def rows(self, rows: Sequence[int]) -> "Plan":
        """The plan for some images of the batch."""
        return dataclasses.replace(
            select_rows(self, rows),
            blur=self.blur.rows(rows),
            floor=self.floor and select_rows(self.floor, rows),
            defects=self.defects and select_rows(self.defects, rows),
            sensor=self.sensor and select_rows(self.sensor, rows),
            photometry=self.photometry and select_rows(self.photometry, rows),
        )

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Plan":
        """With `function` applied to each tensor, to move or to copy it."""
        return dataclasses.replace(
            with_tensors(self, function),
            blur=self.blur.mapped(function),
            floor=self.floor and with_tensors(self.floor, function),
            defects=self.defects and with_tensors(self.defects, function),
            sensor=self.sensor and with_tensors(self.sensor, function),
            photometry=self.photometry and with_tensors(self.photometry, function),
        )

    def amended(self, change: Callable[[Decisions], Decisions]) -> "Plan":
        return dataclasses.replace(self, decisions=tuple(map(change, self.decisions)))

    def with_weight(self, weight: float) -> "Plan":
        """As it would have been planned for this weight, which is above 0."""
        touched = self.amended(lambda one: dataclasses.replace(one, untouched=False))
        return dataclasses.replace(touched, weight=torch.full_like(self.weight, weight))

    def groups(self) -> list[list[int]]:
        """The rows of the images that can be solved together."""
        groups: dict[Hashable, list[int]] = {}
        for row, decided in enumerate(self.decisions):
            groups.setdefault((decided, self.blur.likeness(row)), []).append(row)
        return list(groups.values())

    @property
    def decided(self) -> Decisions:
        """The decisions that the images of one group share."""
        return self.decisions[0]

    def reduced(self, step: int) -> "Plan":
        """A photograph's plan, on a grid that is `step` times coarser."""
        plan = self.amended(
            lambda one: dataclasses.replace(
                one,
                chroma_reach=one.chroma_reach // step,
                highlight_reach=one.highlight_reach and (one.highlight_reach - 2) // step + 2,
            )
        )
        blur, weight = self.blur.reduced(step), self.weight * step**-0.5
        return dataclasses.replace(plan, blur=blur, weight=weight)

    def tiles(self) -> list[Tile]:
        return self.decided.tiling.tiles()

    def preview_tile(self, core: Region) -> Tile:
        """The least work that restores any `core` much as the whole job would."""
        sides = [n if n > _SHORT or len(core) == 3 else n // 3 for n in self.blur.felt_sides]
        return cut(self.image_shape, sides, None).around(core)

    @property
    def requires_grad(self) -> bool:
        found: list[bool] = []

        def seen(tensor: Tensor) -> Tensor:
            found.append(tensor.requires_grad)
            return tensor

        self.mapped(seen)
        return any(found)

    def canvas_bytes(self, frame: Sequence[int]) -> int:
        """The size of the solver's canvas for a window of one image."""
        channels = 1 if self.decided.colour else self.image_shape[0]
        pixels = math.prod(n + k for n, k in zip(frame, self.blur.sides[0], strict=True))
        return channels * pixels * self.scale.element_size()

    def described(self, row: int) -> dict[str, object]:
        """One image's decisions as plain values, for printing and for JSON."""
        own, effort, tiling = (
            self.rows([row]),
            self.decisions[row].effort,
            self.decisions[row].tiling,
        )
        decided, estimate = own.decided, next(iter(own.blur.estimates), None)
        luma_step = 2 if decided.colour and decided.colour.is_halved else 1
        return {
            "profile": decided.profile.name,
            "untouched": decided.untouched,
            "blur": estimate.description if estimate else "given",
            "blur_size": list(own.blur.sides[0]),
            "varying": own.blur.varies,
            "gamma": decided.curve.gamma,
            "noise": "shot and read" if decided.resolution else self.formulation.noise,
            "fwhm": (decided.resolution.after or None) if decided.resolution else None,
            "regularizer": name_of(self.formulation.priors),
            "boundary": self.formulation.boundary,
            "weight": float(f"{own.weight.item():.6g}"),
            "scale": float(f"{own.scale.item():.6g}"),
            "background": bool(decided.floor_reach),
            "luma_step": luma_step,
            "colour_step": luma_step * decided.colour.step if decided.colour else 1,
            "texture": decided.texture,
            "schedule": effort.schedule,
            "method": str(effort.method),
            "max_iter": effort.max_iter,
            "tol": effort.tol,
            "compile": effort.compile,
            "tiles": list(tiling.counts),
            "overlap": list(tiling.overlap),
        }
