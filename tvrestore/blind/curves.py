"""Which tone curve a kernel acts under."""

from collections.abc import Sequence

import numpy as np

from tvrestore.blind.candidates import Examination
from tvrestore.blind.evidence import Judge
from tvrestore.blind.picture import Picture, luminance
from tvrestore.blind.sharpness import EdgeWidths, skew
from tvrestore.imaging.tone import ToneCurve

_TIE, _TIE_SHARE = 0.002, 0.15  # A smaller difference in lead means nothing.
_SKEWED = 0.025


def between(curves: Sequence[ToneCurve]) -> ToneCurve:
    gammas = [curve.gamma for curve in curves]
    return ToneCurve.power(round(sum(gammas) / 2, 1)) if len(curves) > 1 else curves[0]


def steepest(examined: Examination) -> ToneCurve:
    return max((picture.curve for picture in examined.pictures), key=lambda curve: curve.gamma)


def by_lead(examined: Examination, kernel: np.ndarray, glare: bool) -> ToneCurve:
    """The likelier curve, unless the other, or one between them, does clearly better."""
    curves = [picture.curve for picture in examined.pictures]
    if len(curves) == 1:
        return curves[0]
    leads, middle, part = examined.leads(kernel), between(curves), examined.parts[0]
    if max(leads) < _TIE and examined.jpeg_step:
        return curves[-1]
    if max(leads) < -_TIE and glare:  # Lights have spoilt the comparison.
        return middle
    third = Picture(part.values, part.clipped, middle, part.grain)
    scores = {
        curves[-1]: leads[-1] + _TIE + _TIE_SHARE * abs(max(leads)),
        curves[0]: leads[0],
        middle: Judge(third, examined.scale, examined.longest).lead(kernel),
    }
    return max(scores, key=scores.__getitem__)


def by_edges(examined: Examination, curve: ToneCurve, widths: EdgeWidths) -> ToneCurve:
    """The judge sees little of a round blur's tone curve, but a missed one skews every edge."""
    if examined.jpeg_step and examined.pictures[0].is_burnt_out:
        return examined.pictures[-1].curve  # Among lights, neither judge nor edges can tell.
    steep = steepest(examined)
    if not curve.is_straight or steep.is_straight:
        return curve
    part = examined.parts[0]
    grey = luminance(part.values).numpy()
    return steep if skew(grey, part.clipped.numpy(), max(widths.usual, 1)) > _SKEWED else curve
