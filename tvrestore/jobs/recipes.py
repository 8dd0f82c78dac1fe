"""The record from which `--settings` repeats a run. This module does not import torch.

It has the flags that were given, and a plan for each channel of each series: what was chosen
where a flag said "auto". Format 1 is the only one so far.
"""

import base64
import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from tvrestore import __version__, limits
from tvrestore.psf.stored import StoredPsf
from tvrestore.restore.options import Options

if TYPE_CHECKING:
    from tvrestore.jobs.outcome import Report

_FORMAT = 1
_LONGEST_KERNEL = 24_000  # characters, for all of a record's kernels together
_FLAGS = {"psf", "weight", "axes", "mask", "per_plane", *(field.name for field in fields(Options))}


@dataclass(frozen=True)
class Choice:
    """What one channel's plan chose. None is left to the flags."""

    weight: float | None = None
    scale: float | None = None  # the value that the weight takes for 1, if the image set it
    psf: StoredPsf | None = None


@dataclass(frozen=True)
class Recalled:
    flags: dict[str, object]  # as they would be typed, by the names of the command's arguments
    choices: tuple[Choice, ...]
    notes: tuple[str, ...]


def flags_of(
    psf: str, weight: object, options: Options, axes: str | None, mask: Path | None, per_plane: bool
) -> dict[str, object]:
    psf = str(Path(psf).absolute()) if psf != "auto" and Path(psf).exists() else psf
    own = {"axes": axes, "mask": mask and str(mask), "per_plane": per_plane}
    return {"psf": psf, "weight": weight} | {k: v for k, v in own.items() if v} | options.changed()


def recipe_of(
    flags: Mapping[str, object], reports: Sequence["Report"], psfs: Sequence[StoredPsf | None]
) -> dict[str, object]:
    """From the first report of each group of planes that share a plan, and its estimated PSF."""
    kernels = [psf and _packed(psf) for psf in psfs]
    fits = sum(len(str(kernel["values"])) for kernel in kernels if kernel) <= _LONGEST_KERNEL
    plans = [
        {
            "PSF": report.blur or flags["psf"],
            "noise": "; ".join(filter(None, [str(report.plan["noise"]), report.sensor])),
            "weight": report.weight,
            "schedule": f"{report.plan['schedule']}, {report.iterations} iterations",
            "scale": report.scale,
            "estimated": report.estimate is not None,
            "kernel": kernel if fits else None,
        }
        for report, kernel in zip(reports, kernels, strict=True)
    ]
    return {"format": _FORMAT, "version": __version__, "flags": dict(flags), "plans": plans}


def _packed(psf: StoredPsf) -> dict[str, object]:
    values = zlib.compress(psf.kernel.astype("<f4").tobytes())
    facts = {"shape": psf.kernel.shape, "errors": psf.errors, "cameras": psf.cameras}
    return facts | {"values": base64.b64encode(values).decode()}


def _unpacked(kernel: Mapping) -> StoredPsf:
    shape = [int(side) for side in kernel["shape"]]
    limits.check_psf_shape(shape, 2 + len(shape) % 2)
    packed = base64.b64decode(kernel["values"])
    values = zlib.decompressobj().decompress(packed, 4 * math.prod(shape))
    return StoredPsf(
        np.frombuffer(values, "<f4").reshape(shape).astype(float),
        [float(error) for error in kernel["errors"]],
        cameras=[(float(a), float(b), bool(glare)) for a, b, glare in kernel["cameras"]],
    )


def recall(path: Path) -> Recalled:
    """From an output or a JSON report. Raises ValueError, with the cause."""
    from tvrestore.files import provenance

    recipe = provenance.read(path)
    if not isinstance(recipe, dict):
        raise ValueError(
            "it records no settings; give a report from --json, or a FITS, OME-TIFF or OME-Zarr "
            "file that tvrestore restored"
        )
    if recipe.get("format") != _FORMAT:
        raise ValueError("its settings were recorded by a newer tvrestore")
    try:
        return _recalled(recipe)
    except (KeyError, TypeError, ValueError, AttributeError, zlib.error) as error:
        raise ValueError(f"its settings are damaged ({error})") from None


def _recalled(recipe: dict) -> Recalled:
    if unknown := set(recipe["flags"]) - _FLAGS:
        raise ValueError(f"there is no flag {min(unknown)!r:.40}")
    plans, notes = [] if recipe["flags"].get("per_plane") else recipe["plans"], []
    choices = tuple(
        Choice(
            float(plan["weight"]),
            plan["scale"] and float(plan["scale"]),
            plan["kernel"] and _unpacked(plan["kernel"]),
        )
        for plan in plans
    )
    if not all(0 <= (c.weight or 0) < math.inf and 0 < (c.scale or 1) < math.inf for c in choices):
        raise ValueError("a weight or a scale is out of range")
    if any(plan["estimated"] and not plan["kernel"] for plan in plans):
        notes.append("its PSF is not recorded, so each file's is estimated; --save-psf keeps one")
    if recipe["version"] != __version__:
        notes.append(f"it was made by tvrestore {recipe['version']}, so values may differ")
    flags = {name: _typed(name, value) for name, value in recipe["flags"].items()}
    return Recalled(flags, choices, tuple(notes))


def _typed(name: str, value: object) -> object:
    if isinstance(value, list):
        return ",".join(str(_typed(name, one)) for one in value)
    return (
        value
        if isinstance(value, bool) and name != "compile"
        else str(value)
        if value is not None
        else "none"
    )
