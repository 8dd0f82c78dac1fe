"""One image as the estimator is shown it."""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from tvrestore.blind import overlays
from tvrestore.blind.picture import Picture, is_night, luminance
from tvrestore.blind.regions import EdgeMap
from tvrestore.imaging.tone import STRAIGHT, ToneCurve
from tvrestore.runtime.threads import side_by_side

DETAIL_SIDE = 512
_USUAL_CURVE = ToneCurve.power(2.2)
_GRAIN = 0.004  # of the range of values: about one count in 255


@dataclass(frozen=True)
class Photograph:
    """On the CPU, and on the [0, 1] scale."""

    overview: Tensor  # (C, h, w), `factor` times smaller than the image
    factor: int
    corner: tuple[int, ...]  # where the overview starts in the image
    frame: tuple[int, ...]  # the image's own size
    details: Tensor | None  # (count, C, h, w) at full size, if the overview is not
    white: float  # the value from which a pixel may be clipped
    jpeg_step: float
    may_have_curve: bool
    inside: tuple[int, int, int, int] | None = None  # as in `BlurEstimate`

    @property
    def curves(self) -> list[ToneCurve]:
        """The tone curves that it may have. The likeliest comes last."""
        if not self.may_have_curve:
            return [STRAIGHT]
        return [STRAIGHT, _USUAL_CURVE] if self.jpeg_step else [_USUAL_CURVE, STRAIGHT]

    def picture(self, values: Tensor, curve: ToneCurve) -> Picture:
        grain = _GRAIN * min(float(self.overview.max() - self.overview.min()), 1)
        return Picture(values, self._clipped(values), curve, grain)

    def _clipped(self, values: Tensor) -> Tensor:
        return values.amax(0) >= self.white

    def without_overlays(self) -> "Photograph":
        """With its overview cut to the inside of any frame, and cleaned of captions and dust."""
        place = overlays.inside_frame(self.overview)
        corner = tuple(at + self.factor * s.start for at, s in zip(self.corner, place, strict=True))
        (top, bottom), (left, right) = (
            (at if s.start else 0, at + self.factor * (s.stop - s.start) if s.stop < seen else size)
            for at, s, seen, size in zip(
                corner, place, self.overview.shape[1:], self.frame, strict=True
            )
        )
        inside = left, top, right - left, bottom - top
        return replace(
            self,
            overview=self._cleaned(self.overview[:, *place]),
            corner=corner,
            inside=None if inside == (0, 0, *self.frame[::-1]) else inside,
        )

    def without_rim(self) -> "Photograph":
        """For a box that was drawn round a subject."""
        inner = overlays.inside_rim(self.overview.shape[1:])
        return replace(self, overview=self.overview[:, *inner])

    def _cleaned(self, values: Tensor) -> Tensor:
        # At night, thin and sharp marks are lights, which show the blur best of all.
        return values if is_night(values, values >= self.white) else overlays.without_marks(values)

    def richest(self, windows: Tensor) -> Tensor:
        def score(values: Tensor) -> float:
            return EdgeMap(luminance(values), self._clipped(values)).best(DETAIL_SIDE)[0]

        inner = [values[:, *overlays.inside_frame(values)] for values in windows]
        return self._cleaned(inner[int(np.argmax(side_by_side(score, inner)))])

    def nodes(self, spacing: float, most: int) -> list[np.ndarray]:
        """Where a field's rows and columns of nodes lie. All is in pixels of the overview."""
        places = []
        for size, start in zip(self.frame, self.corner, strict=True):
            count = min(max(round(size / self.factor / spacing) + 1, 3), most)
            places.append((np.linspace(0, size - 1, count) - start + 0.5) / self.factor - 0.5)
        return places
