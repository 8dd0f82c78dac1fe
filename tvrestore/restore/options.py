"""The restorer's settings, checked once. This module does not import torch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, get_args

from tvrestore.limits import MAX_ESTIMATED_SIDE, SMALLEST_ESTIMATED
from tvrestore.psf.arguments import FAMILIES

if TYPE_CHECKING:
    from tvrestore.model.priors import Regularizer
    from tvrestore.optim import Rule

Auto = Literal["auto"]
RegularizerName = Literal["auto", "tv", "tv2"]
Noise = Literal["auto", "gaussian", "poisson", "impulse"]
Boundary = Literal["unknown", "periodic"]
Method = Literal["auto", "relaxed", "fixed", "decreasing", "extended", "nondecreasing", "padmm"]
CHOICES: dict[str, tuple[str, ...]] = {
    "regularizer": get_args(RegularizerName),
    "noise": get_args(Noise),
    "boundary": get_args(Boundary),
    "method": get_args(Method),
}
DTYPES = ("uint8", "uint16", "uint32", "int8", "int16", "int32", "float16", "float32", "float64")
DEFAULT_MAX_ITER = 500
USUAL_TOL = 2e-3  # what "auto" means wherever there is a stopping test
SMALLEST_TILE = 16
DEFAULT_KEEP, _MOST_KEPT = 8, 64  # frames of a burst
_WIDEST_FWHM = 100


@dataclass(frozen=True)
class Options:
    """Every argument of `Restorer` but the PSF and the weight, which may be tensors."""

    regularizer: "Regularizer" = "auto"
    noise: str = "auto"
    boundary: str = "unknown"
    bounds: str | Sequence[float | None] = "auto"
    method: "str | Rule" = "auto"
    max_iter: int = DEFAULT_MAX_ITER
    tol: float | str = "auto"
    compile: bool | str = "auto"
    psf_size: int | None = None
    spacing: Sequence[float] | None = None
    tile: int | str | None = "auto"
    linear_light: bool | str = "auto"
    region: Sequence[int] | None = None
    varying: bool | str = "auto"
    background: float | str | None = "auto"
    nodata: float | None = None
    dtype: Any = None  # the name of one of `DTYPES`, once it is checked
    texture: bool | str = "auto"
    fwhm: float | str = "auto"
    sample_index: float | None = None
    depth: float | None = None

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            value = getattr(self, name)
            valid = value in choices if isinstance(value, str) else _is_object_for(name, value)
            _require(name, value, valid, f"one of {', '.join(choices)}")
        _require("max_iter", self.max_iter, _is_whole(self.max_iter, 1), "a whole number from 1")
        is_tol = (
            self.tol == "auto"
            if isinstance(self.tol, str)
            else _is_number(self.tol) and self.tol >= 0
        )
        _require("tol", self.tol, is_tol, "auto or a number from 0")
        _require("compile", self.compile, self.compile in ("auto", True, False), "auto or a bool")
        for name in ("linear_light", "varying", "texture"):
            value = getattr(self, name)
            _require(name, value, value in ("auto", True, False), "auto or a bool")
            object.__setattr__(self, name, value if isinstance(value, str) else bool(value))
        _require(
            "tile",
            self.tile,
            self.tile in ("auto", None) or _is_whole(self.tile, SMALLEST_TILE),
            f"auto, None or a whole number from {SMALLEST_TILE}",
        )
        if self.texture is True and self.misfit != "gaussian":
            raise ValueError(f"texture needs Gaussian noise, but noise is {self.noise!r}")
        check_psf_size(self.psf_size)
        self._check_bounds()
        self._check_region()
        self._check_values()
        self._check_instrument()
        if self.spacing is not None:
            steps = _as_tuple(self.spacing)
            valid = len(steps) in (2, 3) and all(_is_number(s) and s > 0 for s in steps)
            _require("spacing", self.spacing, valid, "a positive number for each axis")
            object.__setattr__(self, "spacing", tuple(map(float, steps)))

    @property
    def misfit(self) -> str:
        """The data term of the plain model, which is Gaussian unless another was named."""
        return "gaussian" if self.noise == "auto" else self.noise

    def changed(self) -> dict[str, object]:
        """Those that differ from their defaults."""
        usual = vars(Options())
        return {k: v for k, v in vars(self).items() if v != usual[k]}

    def that_shape_results(self) -> dict[str, object]:
        """The same, but for the ones that are only about speed."""
        return {k: v for k, v in self.changed().items() if k not in ("compile", "tile")}

    def _check_values(self) -> None:
        level, nodata = self.background, self.nodata
        if level is not None and not (isinstance(level, str) and level == "auto"):
            _require("background", level, _is_number(level), "auto, None or a number")
            object.__setattr__(self, "background", float(level))
        if nodata is not None:
            valid = hasattr(nodata, "__float__") and not isinstance(nodata, bool | str)
            _require("nodata", nodata, valid, "a number")
            # NaN and infinity are always missing.
            object.__setattr__(self, "nodata", float(nodata) if math.isfinite(nodata) else None)
        if self.dtype is not None:
            name = getattr(self.dtype, "__name__", str(self.dtype)).removeprefix("torch.")
            name = "float64" if self.dtype is float else name
            _require("dtype", self.dtype, name in DTYPES, f"one of {', '.join(DTYPES)}")
            object.__setattr__(self, "dtype", name)

    def _check_instrument(self) -> None:
        if not (isinstance(self.fwhm, str) and self.fwhm == "auto"):
            valid = _is_number(self.fwhm) and 1 <= float(self.fwhm) <= _WIDEST_FWHM
            _require(
                "fwhm", self.fwhm, valid, f"auto or a number of pixels from 1 to {_WIDEST_FWHM}"
            )
            object.__setattr__(self, "fwhm", float(self.fwhm))
        for name, low, high in (("sample_index", 1, 2), ("depth", 0, 10_000)):
            if (value := getattr(self, name)) is not None:
                valid = _is_number(value) and low <= value <= high
                _require(name, value, valid, f"a number from {low} to {high:,}")
                object.__setattr__(self, name, float(value))
        if self.depth is not None and self.sample_index is None:
            raise ValueError("depth needs sample_index: the specimen's index is what aberrates")

    def _check_region(self) -> None:
        if self.region is None:
            return
        box = _as_tuple(self.region)
        valid = len(box) == 4 and all(_is_number(n) and n >= 0 and n == int(n) for n in box)
        _require("region", self.region, valid, "x, y, width and height, as whole pixels from 0")
        large = min(box[2:]) >= SMALLEST_ESTIMATED
        _require("region", self.region, large, f"at least {SMALLEST_ESTIMATED} pixels a side")
        object.__setattr__(self, "region", tuple(map(int, box)))

    def _check_bounds(self) -> None:
        if isinstance(self.bounds, str) and self.bounds == "auto":
            return
        ends = (None, None) if self.bounds is None else _as_tuple(self.bounds)
        valid = len(ends) == 2 and all(e is None or _is_number(e, finite=False) for e in ends)
        _require("bounds", self.bounds, valid, "auto or (low, high), where either may be None")
        low = -math.inf if ends[0] is None else float(ends[0])
        high = math.inf if ends[1] is None else float(ends[1])
        _require("bounds", self.bounds, low < high, "in the order (low, high)")
        object.__setattr__(self, "bounds", tuple(None if math.isinf(e) else e for e in (low, high)))


def _is_object_for(name: str, value: object) -> bool:
    """Whether it is a prior or a rule. Only a program that has imported torch can have one."""
    from tvrestore.model.priors import priors_of
    from tvrestore.optim import Rule

    if name == "regularizer":
        return bool(priors_of(value))
    return name == "method" and isinstance(value, Rule)


def check_fusing(psf: object, keep: int) -> None:
    _require("psf", psf, isinstance(psf, str) and psf in FAMILIES, f"one of {', '.join(FAMILIES)}")
    _require(
        "keep",
        keep,
        _is_whole(keep, 2) and keep <= _MOST_KEPT,
        f"a whole number from 2 to {_MOST_KEPT}",
    )


def check_psf_size(size: int | None) -> None:
    valid = size is None or (_is_whole(size, 3) and size <= MAX_ESTIMATED_SIDE)
    _require("psf_size", size, valid, f"a whole number from 3 to {MAX_ESTIMATED_SIDE}")


def _as_tuple(value: Any) -> tuple:
    return tuple(value) if hasattr(value, "__iter__") and not isinstance(value, str) else ()


def _is_number(value: Any, finite: bool = True) -> bool:
    if not hasattr(value, "__float__") or isinstance(value, bool | str):
        return False
    return math.isfinite(value) if finite else not math.isnan(value)


def _is_whole(value: Any, least: int) -> bool:
    return hasattr(value, "__index__") and not isinstance(value, bool) and value >= least


def _require(name: str, value: object, valid: bool, wanted: str) -> None:
    if not valid:
        raise ValueError(f"{name} must be {wanted}; got {value!r}")
