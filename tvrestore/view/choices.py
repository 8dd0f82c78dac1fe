"""What the user chose, as the flags of `deblur`. This module does not import torch."""

import math
import os
import shlex
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from tvrestore.cli import flags
from tvrestore.psf import optics, specs
from tvrestore.psf.arguments import FOUND
from tvrestore.restore.options import Options

FILE = "file"  # The page's word for the PSF file that was opened. It never names a path.


@dataclass(frozen=True)
class Opened:
    """A browser does not say where a dropped file came from, so that is known by its name alone."""

    path: Path
    is_copy: bool = False

    @property
    def known_as(self) -> Path:
        return Path(self.path.name) if self.is_copy else self.path.absolute()


@dataclass(frozen=True)
class Flags:
    """Those that `view` itself was given. All but `psf` hold for as long as it runs."""

    psf: str = "auto"
    noise: str = "auto"
    spacing: str | None = None
    axes: str | None = None
    device: str = "auto"

    @classmethod
    def of(
        cls, psf: str, noise: str, spacing: str | None, axes: str | None, device: str
    ) -> "Flags":
        Options(noise=noise, spacing=flags.spacing(spacing))
        flags.load_psf(psf)
        return cls(psf, noise, spacing, flags.axes(axes), device)

    @property
    def psf_file(self) -> Path | None:
        return Path(self.psf) if self.psf != "auto" and Path(self.psf).is_file() else None


@dataclass(frozen=True)
class Choices:
    """The weight is apart, since a plan serves every weight."""

    psf: str = "auto"
    region: str | None = None
    linear_light: bool = False

    @classmethod
    def of(cls, sent: Mapping[str, object]) -> "Choices":
        psf, region = str(sent.get("psf", "auto")).strip(), str(sent.get("region") or "")
        shape, colon, numbers = psf.lower().partition(":")
        is_spec = (
            colon and shape in (*specs.SHAPES, *optics.KINDS) and not set("/\\") & set(numbers)
        )
        if psf not in (*FOUND, FILE) and not is_spec:
            raise ValueError(f"psf {psf!r} is malformed: write {specs.FORMS}, {optics.FORMS}")
        return cls(psf, region.replace(" ", "") or None, bool(sent.get("linearLight")))

    def options(self, given: Flags) -> Options:
        return Options(
            noise=given.noise,
            spacing=flags.spacing(given.spacing),
            region=flags.region(self.region),
            linear_light=self.linear_light or "auto",
        )

    def words(self, given: Flags, psf: str, weight: float | None) -> list[str]:
        """The flags that differ from their defaults. `psf` is what to write for `--psf`."""
        values = {
            "--psf": psf,
            "--region": self.region,
            "--weight": weight,
            "--noise": given.noise if given.noise != Flags.noise else None,
            "--spacing": given.spacing,
            "--axes": given.axes,
            "--device": given.device,
        }
        pairs = [
            (flag, str(value)) for flag, value in values.items() if value not in (None, "auto")
        ]
        return [word for pair in pairs for word in pair] + ["--linear-light"] * self.linear_light


def weight_in(sent: Mapping[str, object]) -> float | None:
    """None for the automatic one."""
    weight = flags.auto_or_number("--weight", str(sent.get("weight") or "auto"))
    if not isinstance(weight, str) and not 0 < weight < math.inf:
        raise ValueError(f"weight must be auto or a number above 0; got {weight:g}")
    return None if isinstance(weight, str) else weight


def quoted(words: Sequence[str]) -> str:
    """For this system's shell."""
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def as_argument(path: Path) -> str:
    """A name that the command cannot take for a flag."""
    return f".{os.sep}{path}" if str(path).startswith("-") else str(path)
