"""The planes that go with a science image: which they are, and what they say of its pixels."""

import enum
import re
from collections.abc import Mapping

import numpy as np


class Role(enum.Enum):
    """What a plane holds. Each value matches the names that surveys give such planes."""

    FLAGS = r"DQ|QUAL(ITY)?|FLAGS?|\w*FLG|BPM|BADPIX\w*"  # 0 is good
    MASK = r"\w*MASK|\w*MSK"  # 0 is good, unless it holds only 0 and mostly 1
    WEIGHT = r"WHT|\w*WGT|WT|\w*WEIGHTS?|I(NV)?VAR(IANCE)?"
    VARIANCE = r"VAR(IANCE)?|STAT"
    DEVIATION = r"ERR(OR)?S?|UNC(ERT\w*)?|SIGMA|STD(DEV)?|RMS|NOISE"
    OTHER = (
        r"CTX|CON|EXP(OSURE|MAP)?|TIME|SAMP|AREA|COV(ERAGE)?|WAVE(LENGTH)?|SEG(MAP)?|PSF|"
        r"D2IMARR|WCSDVARR"
    )

    @property
    def is_noise(self) -> bool:
        return self in (Role.WEIGHT, Role.VARIANCE, Role.DEVIATION)


# The type of an astropy `CCDData`'s uncertainty, whose plane always has the same name.
_UNCERTAINTIES = {"VarianceUncertainty": Role.VARIANCE, "InverseVariance": Role.WEIGHT}
_FLAT_SHARE = (
    0.9  # of neighbouring pixels that are equal in a map, as noise lets few be in a picture
)
_MOST_PRECISION = 100.0  # times a typical pixel's. More comes from a variance that is wrong.


def role_by_name(header: Mapping[str, object]) -> Role | None:
    """None if no name marks the plane as ancillary."""
    labels = " ".join(str(header.get(key, "")) for key in ("EXTNAME", "EXTTYPE", "HDUCLAS2"))
    for role in Role:
        if re.search(rf"(?<![A-Z])({role.value})(?![A-Z])", labels.upper()):
            return _UNCERTAINTIES.get(str(header.get("UTYPE")), role)
    return None


def is_flat(sample: np.ndarray) -> bool:
    """Whether its rows are made of runs of equal values. Missing values have no say."""
    known = np.isfinite(sample[:, 1:] - sample[:, :-1].astype(float))
    return bool(known.any() and (sample[:, 1:] == sample[:, :-1])[known].mean() >= _FLAT_SHARE)


def role_by_content(sample: np.ndarray) -> Role | None:
    """For a plane of unknown name beside a noisy image of its shape. None if it is an image too."""
    if not is_flat(sample):
        return None
    if sample.dtype.kind != "f" or np.isin(sample, (0, 1)).all():
        return Role.MASK if _is_mostly(sample, 0) or sample.max() == 1 else Role.OTHER
    is_weight = np.nanmin(sample) == 0 and not _is_mostly(sample, 0)
    return Role.WEIGHT if is_weight else Role.OTHER


def _is_mostly(sample: np.ndarray, value: float) -> bool:
    return bool((sample == value).mean() > 0.5)


def valid_in(
    values: np.ndarray, role: Role, header: Mapping[str, object], sample: np.ndarray
) -> np.ndarray:
    """True where `values` call the science pixel good. `sample` stands for their whole plane."""
    if role.is_noise:
        return np.isfinite(values) & (values > 0)
    if role is Role.MASK and sample.max() == 1 and _is_mostly(sample, 1):
        return values != 0
    # Rubin's and Subaru's masks name their bits, and some of those mark the stars themselves.
    names = (key for key in header if re.match(r"MP_(DETECTED|NOT_DEBLENDED|BRIGHT_OBJ)", key))
    harmless = sum({1 << int(str(header[key])) for key in names})
    return np.nan_to_num(values, nan=-1).astype(np.int64) & ~harmless == 0


def precision_in(values: np.ndarray, role: Role, sample: np.ndarray) -> np.ndarray:
    """The inverse variance, over that of a typical pixel of `sample`. It is 1 where invalid."""
    power = {Role.WEIGHT: 1, Role.VARIANCE: -1, Role.DEVIATION: -2}[role]
    typical = np.median(sample[np.isfinite(sample) & (sample > 0)])
    ratios = np.where(np.isfinite(values) & (values > 0), values / np.float64(typical), 1)
    return (ratios.clip(1e-12, 1e12) ** power).clip(None, _MOST_PRECISION)
