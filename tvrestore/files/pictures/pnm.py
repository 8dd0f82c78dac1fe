"""PBM, PGM, PPM and PAM, through netpbmfile."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import netpbmfile
import numpy as np

from tvrestore.files.document import Admission, Document, Metadata, held_under, picture
from tvrestore.files.publishing import created
from tvrestore.files.storage import Scratch, mapped

if TYPE_CHECKING:
    from netpbmfile.netpbmfile import MagicNumber


@dataclass(frozen=True)
class PnmRecord:
    top: int | None = None  # the value of white
    kind: "MagicNumber | None" = None


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    with netpbmfile.NetpbmFile(path) as file:
        least = math.prod(file.shape) / (8 if file.magicnumber == "P4" else 1)
        admission.check(file.shape, file.axes, file.dtype, least_bytes=least)
        pixels, top, kind = file.asarray(), file.maxval, file.magicnumber
    if file.axes.startswith("I"):
        raise ValueError(f"the PNM file holds {len(pixels)} images; split it first")
    bits = top.bit_length()
    if top < 128:  # As with other formats, few levels are spread over 0 to 255.
        levels = ~pixels.astype(bool) if kind in ("P1", "P4") else pixels
        pixels, bits = (levels * (255 / top)).round().astype(np.uint8), 8
    pixels = pixels.astype(pixels.dtype.newbyteorder("="))
    metadata = Metadata(record=PnmRecord(top, kind))
    return Document(name, (picture(pixels, metadata, bits=bits if bits % 8 else None),))


def write(document: Document, path: Path) -> list[str]:
    (series,) = document.series
    pixels, record = mapped(series.pixels), series.metadata.own(PnmRecord)
    top, kind = 2 ** (series.bits or 8 * pixels.itemsize) - 1, record.kind
    if record.top and not series.is_retyped:
        top = record.top
    if top < 128:
        pixels = (pixels * (top / 255)).round().astype(np.uint8)
    pixels, losses = held_under(pixels, top)
    if kind in ("P1", "P4"):
        pixels, kind = (pixels == 0, kind) if top == 1 else (pixels, None)
    with created(path) as file:
        netpbmfile.imwrite(file, pixels, magicnumber=kind, maxval=top)
    return losses
