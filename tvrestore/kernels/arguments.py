"""What the text or path in a `psf` argument stands for. This module does not import torch."""

import os
from pathlib import Path

from tvrestore.kernels import specs

FAMILIES = ("auto", "shake", "defocus")  # what `psf` may ask to have estimated


def resolve(psf: object) -> object:
    """A family's name, the array of a spec, or a file's `StoredPsf`. Anything else is kept."""
    if not isinstance(psf, str | os.PathLike):
        return psf
    # A file may well be called `shake` or `disk`.
    if isinstance(psf, str) and (psf.strip().lower() == "auto" or not Path(psf).is_file()):
        if psf.strip().lower() in FAMILIES:
            return psf.strip().lower()
        if specs.looks_like_spec(psf):
            return specs.from_spec(psf)
    from tvrestore.files.psfs import read_psf  # The codecs are slow to import.

    try:
        return read_psf(psf)
    except FileNotFoundError as error:
        raise FileNotFoundError(f"{error}, and not {', '.join(FAMILIES)}, {specs.FORMS}") from None
