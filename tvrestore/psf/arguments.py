"""What the text or path in a `psf` argument stands for. This module does not import torch."""

import os
from pathlib import Path

from tvrestore.psf import optics, specs

FAMILIES = ("auto", "shake", "defocus")  # what `psf` may ask to have estimated
FOUND = (*FAMILIES, "points", "optics")  # or found in another way


def resolve(psf: object) -> object:
    """One of `FOUND`, a spec's array or `Optics`, or a file's `StoredPsf`. All else is kept."""
    if not isinstance(psf, str | os.PathLike):
        return psf
    # A file may well be called `shake` or `disk`.
    if isinstance(psf, str) and (psf.strip().lower() == "auto" or not Path(psf).is_file()):
        if psf.strip().lower() in FOUND:
            return psf.strip().lower()
        if psf.partition(":")[0].strip().lower() in optics.KINDS:
            return optics.Optics.from_spec(psf)
        if specs.looks_like_spec(psf):
            return specs.from_spec(psf)
    from tvrestore.files.psfs import read_psf  # The codecs are slow to import.

    try:
        return read_psf(psf)
    except FileNotFoundError as error:
        raise FileNotFoundError(
            f"{error}, and not {', '.join(FOUND)} or a spec such as gaussian:2"
        ) from None
