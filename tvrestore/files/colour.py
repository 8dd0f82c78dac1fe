"""Colour codes (CICP, from ITU-T H.273), and ICC profiles for formats that cannot hold them."""

from typing import NamedTuple

import imagecodecs
import numpy as np

_D65, _DCI_WHITE = (0.3127, 0.3290), (0.314, 0.351)
_P3 = (0.680, 0.320, 0.265, 0.690, 0.150, 0.060)
_NTSC = (0.630, 0.340, 0.310, 0.595, 0.155, 0.070)
# By code: a name, the white point, and the chromaticities of red, green and blue.
_PRIMARIES = {
    1: ("sRGB", _D65, (0.640, 0.330, 0.300, 0.600, 0.150, 0.060)),
    5: ("PAL", _D65, (0.640, 0.330, 0.290, 0.600, 0.150, 0.060)),
    6: ("NTSC", _D65, _NTSC),
    7: ("NTSC", _D65, _NTSC),
    9: ("Rec. 2020", _D65, (0.708, 0.292, 0.170, 0.797, 0.131, 0.046)),
    11: ("DCI-P3", _DCI_WHITE, _P3),
    12: ("Display P3", _D65, _P3),
}
_UNSPECIFIED, _SRGB_TRANSFER, _PQ, _HLG = 2, 13, 16, 18
# By code: gamma, offset, and the slope of the straight toe.
_VIDEO = (1 / 0.45, 0.099, 4.5)
_TRANSFERS = {
    _SRGB_TRANSFER: (2.4, 0.055, 12.92),
    _UNSPECIFIED: (2.4, 0.055, 12.92),
    **dict.fromkeys((1, 6, 14, 15), _VIDEO),
    4: (2.2, 0.0, 0.0),
    5: (2.8, 0.0, 0.0),
    8: (1.0, 0.0, 0.0),
}


class Cicp(NamedTuple):
    """The codes for a picture's primaries and its transfer curve."""

    primaries: int = 1
    transfer: int = _SRGB_TRANSFER

    @property
    def is_srgb(self) -> bool:
        """Whether a program that ignores the codes shows the picture rightly."""
        is_usual = self.transfer in (_SRGB_TRANSFER, _UNSPECIFIED)
        return is_usual and self.primaries in (1, _UNSPECIFIED)

    @property
    def matrix(self) -> int:
        """The code of the YCbCr matrix that goes with the primaries."""
        return 9 if self.primaries == 9 else 6

    def __str__(self) -> str:
        gamut = _PRIMARIES.get(self.primaries, (f"primaries {self.primaries}",))[0]
        return gamut + " with the PQ or HLG transfer" * (self.transfer in (_PQ, _HLG))

    def profile(self, is_grey: bool = False) -> bytes | None:
        """An ICC profile that means the same, or None if there is none, as for HDR."""
        known = _PRIMARIES.get(1 if self.primaries == _UNSPECIFIED else self.primaries)
        if known is None or self.transfer not in _TRANSFERS:
            return None
        (_, white, corners), (gamma, offset, slope) = known, _TRANSFERS[self.transfer]
        values = np.linspace(0, 1, 1024)
        light = ((values + offset) / (1 + offset)) ** gamma
        if slope:
            light = np.where(values * (gamma - 1) < offset, values / slope, light)
        curve = (light * 65535).round().astype(np.uint16)
        if is_grey:
            return imagecodecs.cms_profile("gray", whitepoint=white, transferfunction=curve)
        return imagecodecs.cms_profile(
            "rgb", whitepoint=white, primaries=corners, transferfunction=curve
        )
