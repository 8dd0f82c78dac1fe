"""Flags that several commands share, and the reading of their values."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option
from typer.core import TyperCommand

from tvrestore.restore.options import CHOICES, Options

PSF_SUFFIXES = (".tif", ".tiff", ".npy", ".mat", ".txt", ".csv", ".png")


def one_of(name: str) -> str:
    return "|".join(CHOICES[name])


Weight = Annotated[str, Option(metavar="W", help="auto, or a number: larger is smoother.")]
Regularizer = Annotated[
    str, Option(metavar=one_of("regularizer"), help="auto is tv2: TV plus second-order TV.")
]
Method = Annotated[str, Option(metavar="NAME", help=", ".join(CHOICES["method"]))]
MaxIter = Annotated[int, Option(metavar="N", help="The most iterations.")]
Tol = Annotated[str, Option(metavar="T", help="auto or a number; 0 runs all the iterations.")]
Texture = Annotated[
    bool | None,
    Option(
        "--texture/--no-texture",
        help="Give fine texture back, slowly and well, or not at all. "
        "[default: quickly, for a photograph whose blur is estimated]",
        show_default=False,
    ),
]
Nodata = Annotated[
    float | None, Option(metavar="VALUE", help="This value is missing data, as NaN is.")
]
Dtype = Annotated[
    str | None,
    Option(metavar="TYPE", help="Of the output, such as float32. [default: the input's]"),
]
Log = Annotated[Path | None, Option(metavar="CSV", help="Write the history.")]
Plot = Annotated[Path | None, Option(metavar="PNG", help="Draw result, residual and curves.")]
SavePsf = Annotated[Path | None, Option(metavar="FILE", help="Write the PSF used.")]
Device = Annotated[str, Option(metavar="NAME", help="auto, cpu, cuda, cuda:N or mps.")]
Tile = Annotated[str, Option(metavar="N", help="The side of a tile, auto or none.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace files that exist.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object per file.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print errors only.")]
Axes = Annotated[
    str | None,
    Option(metavar="AXES", help="What the file's axes are, such as ZYX or TCYX; S is colour."),
]
PsfSize = Annotated[
    int | None, Option(metavar="N", help="The longest side of an estimated PSF. [default: found]")
]
LinearLight = Annotated[
    bool | None,
    Option(
        "--linear-light/--no-linear-light",
        help="Undo the sRGB curve first, or undo none. [default: an estimate's own curve]",
        show_default=False,
    ),
]
Region = Annotated[
    str | None,
    Option(metavar="X,Y,W,H", help="Estimate the blur here; pixels of the upright picture."),
]
Spacing = Annotated[
    str | None,
    Option(metavar="Z,Y,X", help="Voxel size; in micrometres for optics. [default: from the file]"),
]
SampleIndex = Annotated[
    float | None, Option(metavar="N", help="The specimen's refractive index, for optics.")
]
Depth = Annotated[
    float | None,
    Option(metavar="MICROMETRES", help="Of the first plane, under the coverslip. [default: 0]"),
]
Varying = Annotated[
    bool | None,
    Option(
        "--varying/--no-varying",
        help="Whether an estimated blur may change across the frame. [default: on clear evidence]",
        show_default=False,
    ),
]


class Command(TyperCommand):
    """Takes `--varying auto|true|false`, as `--compile` is written, beside the bare switches."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        switches = {"auto": [], "true": ["--varying"], "false": ["--no-varying"]}
        rewritten: list[str] = []
        for word in args:
            flag, _, value = word.lower().partition("=")
            if "--" in rewritten:
                rewritten.append(word)
            elif flag == "--varying" and value in switches:
                rewritten += switches[value]
            elif rewritten[-1:] == ["--varying"] and word.lower() in switches:
                rewritten[-1:] = switches[word.lower()]
            else:
                rewritten.append(word)
        return super().parse_args(ctx, rewritten)


def switch(value: bool | None) -> bool | str:
    return "auto" if value is None else value


def numbers(flag: str, text: str, form: str, may_omit: bool = False) -> list[Any]:
    parts = [part.strip().lower() for part in text.split(",")]
    try:
        return [None if may_omit and part in ("", "none") else float(part) for part in parts]
    except ValueError:
        raise ValueError(f"{flag} must be {form}; got {text!r}") from None


def spacing(text: str | None) -> list[float] | None:
    return numbers("--spacing", text, "Z,Y,X") if text else None


def region(text: str | None) -> list[int] | None:
    if text is None:
        return None
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(f"--region must be X,Y,W,H in whole pixels; got {text!r}") from None


def auto_or_number(flag: str, text: str) -> float | str:
    try:
        return "auto" if text == "auto" else float(text)
    except ValueError:
        raise ValueError(f"{flag} must be auto or a number; got {text!r}") from None


def bounds(text: str) -> str | tuple[float | None, ...]:
    if text in ("auto", "none"):
        return "auto" if text == "auto" else (None, None)
    return tuple(numbers("--bounds", text, "auto, none or LOW,HIGH", may_omit=True))


def tile(text: str) -> int | str | None:
    if text in ("none", "0"):
        return None
    return int(text) if text.isdecimal() else text


def compile_mode(text: str) -> bool | str:
    words: dict[str, bool | str] = {
        "auto": "auto",
        "true": True,
        "on": True,
        "false": False,
        "off": False,
    }
    if text.lower() not in words:
        raise ValueError(f"--compile must be auto, true or false; got {text!r}")
    return words[text.lower()]


def background(text: str) -> float | str | None:
    return None if text.lower() == "none" else auto_or_number("--background", text)


_READERS: dict[str, Callable[[Any], object]] = {
    "bounds": bounds,
    "tol": partial(auto_or_number, "--tol"),
    "compile": compile_mode,
    "spacing": spacing,
    "tile": tile,
    "linear_light": switch,
    "varying": switch,
    "texture": switch,
    "region": region,
    "background": background,
    "fwhm": partial(auto_or_number, "--fwhm"),
}


def options(typed: Mapping[str, Any]) -> Options:
    """From a command's arguments by name. Those that are not options are passed over."""
    known = {field.name: typed[field.name] for field in fields(Options) if field.name in typed}
    known |= {name: read(known[name]) for name, read in _READERS.items() if name in known}
    return Options(**known)


def axes(text: str | None) -> str | None:
    if text is None:
        return None
    letters = text.upper()
    if (
        set(letters) - set("TCZYXS")
        or len(set(letters)) < len(letters)
        or not {"Y", "X"} <= set(letters)
    ):
        raise ValueError(f"--axes must be distinct letters from TCZYXS, with Y and X; got {text!r}")
    return letters


def check_suffix(flag: str, path: Path | None, allowed: tuple[str, ...]) -> None:
    if path is not None and path.suffix.lower() not in allowed:
        raise ValueError(f"{flag} {path}: the extension must be one of {', '.join(allowed)}")


def check_exist(paths: dict[str, Path | None]) -> None:
    for flag, path in paths.items():
        if path is not None and not path.exists():
            raise ValueError(f"{flag} {path}: no such file")


def sidecars(plot: Path | None, save_psf: Path | None) -> dict[str, Path]:
    """The other outputs of a file, by purpose."""
    check_suffix("--plot", plot, (".png", ".pdf", ".svg", ".jpg", ".jpeg"))
    check_suffix("--save-psf", save_psf, PSF_SUFFIXES)
    return {kind: path for kind, path in (("plot", plot), ("psf", save_psf)) if path}


def load_psf(text: str) -> tuple[object, tuple[str, ...]]:
    """What `--psf` stands for, and notes for the user. A bad PSF fails before torch loads."""
    from tvrestore.psf.arguments import resolve
    from tvrestore.psf.stored import StoredPsf

    try:
        psf = resolve(text)
    except FileNotFoundError as error:
        raise ValueError(str(error)) from None
    return psf, psf.notes if isinstance(psf, StoredPsf) else ()
