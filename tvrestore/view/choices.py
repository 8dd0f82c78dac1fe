"""What the user chose, held as the flags of the command. This module does not import torch.

The preview, the saved file and the command that is shown are all made from one `Choices`.
"""

import dataclasses
import os
import shlex
import subprocess
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tvrestore.cli import flags
from tvrestore.psf import optics, specs
from tvrestore.psf.arguments import FAMILIES, FOUND
from tvrestore.restore.options import Options

FILE = "file"  # The page's word for a PSF file that was opened. It never names a path.

Sent = Mapping[str, Any]  # a request from the page, as JSON


@dataclass(frozen=True)
class Opened:
    """A browser does not say where a dropped file came from, so that is known by its name alone."""

    path: Path
    is_copy: bool = False

    @property
    def known_as(self) -> Path:
        return Path(self.path.name) if self.is_copy else self.path.absolute()

    @property
    def argument(self) -> str:
        """A name that the command cannot take for a flag."""
        name = str(self.known_as)
        return f".{os.sep}{name}" if name.startswith("-") else name


@dataclass(frozen=True)
class Flags:
    """Those that `view` itself was given. All but `device` are for its first file alone."""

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
    """Each is named after its flag, and None is its default. A plan serves every weight."""

    psf: str | Opened = "auto"
    region: str | None = None
    linear_light: bool | None = None
    texture: bool | None = None
    fwhm: str | None = None
    noise: str | None = None
    spacing: str | None = None
    sample_index: float | None = None
    depth: float | None = None
    dtype: str | None = None

    @classmethod
    def of(cls, sent: Sent, psf_files: Mapping[str, Opened]) -> "Choices":
        """A control that the kind of blur hides has no say, though the page keeps its value."""

        def text(name: str) -> str | None:
            return str(sent.get(name) or "").replace(" ", "") or None

        def number(name: str) -> float | None:
            return float(value) if (value := text(name)) and has_optics else None

        psf = _psf(str(sent.get("psf", "auto")), psf_files.get(str(sent.get("psfFile"))))
        shape = psf.partition(":")[0] if isinstance(psf, str) else FILE
        has_optics = shape in ("auto", "optics", *optics.KINDS)
        return cls(
            psf=psf,
            region=text("region") if shape in (*FAMILIES, "points") else None,
            linear_light=True if sent.get("linearLight") and shape in specs.SHAPES else None,
            texture={"on": True, "off": False}.get(text("texture") or ""),
            fwhm=text("fwhm"),
            noise=text("noise"),
            spacing=text("spacing"),
            sample_index=number("sampleIndex"),
            depth=number("depth"),
            dtype=text("dtype"),
        )

    @property
    def _changed(self) -> dict[str, object]:
        names = (field.name for field in dataclasses.fields(self) if field.name != "psf")
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    @property
    def options(self) -> Options:
        return flags.options(self._changed)

    @property
    def psf_to_load(self) -> str:
        """The value of `--psf`, as this process can open it."""
        return self.psf if isinstance(self.psf, str) else str(self.psf.path)

    @property
    def psf_to_type(self) -> str:
        return self.psf if isinstance(self.psf, str) else self.psf.argument

    def words(self, **more: object) -> list[str]:
        """The flags that differ from their defaults, with `more` of them by name."""
        words = []
        for name, value in ({"psf": self.psf_to_type} | self._changed | more).items():
            flag = name.replace("_", "-")
            if isinstance(value, bool):
                words.append(f"--{flag}" if value else f"--no-{flag}")
            elif value not in (None, "auto"):
                words += [f"--{flag}", str(value)]
        return words


def _psf(text: str, file: Opened | None) -> str | Opened:
    psf = text.strip().lower()
    if psf == FILE:
        if file is None:
            raise ValueError("choose a PSF file")
        return file
    shape, colon, numbers = psf.partition(":")
    is_spec = colon and shape in (*specs.SHAPES, *optics.KINDS) and not set("/\\") & set(numbers)
    if psf not in FOUND and not is_spec:
        raise ValueError(f"psf {text!r} is malformed: write {specs.FORMS}, {optics.FORMS}")
    return psf


def quoted(words: Sequence[str]) -> str:
    """For this system's shell."""
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)
