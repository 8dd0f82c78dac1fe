"""PBM, PGM, PPM and PAM, through netpbmfile."""

from pathlib import Path

import netpbmfile
import numpy as np

from tvrestore.files.document import Admission, Document, Metadata, held_under, picture
from tvrestore.files.storage import Scratch, mapped


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    with netpbmfile.NetpbmFile(path) as file:
        admission.check(file.shape, file.axes, file.dtype)
        pixels, top, kind = file.asarray(), file.maxval, file.magicnumber
    if file.axes.startswith("I"):
        raise ValueError(f"the PNM file holds {len(pixels)} images; split it first")
    bits = top.bit_length()
    if top < 128:  # As with other formats, few levels are spread over 0 to 255.
        levels = ~pixels.astype(bool) if kind in ("P1", "P4") else pixels
        pixels, bits = (levels * (255 / top)).round().astype(np.uint8), 8
    pixels = pixels.astype(pixels.dtype.newbyteorder("="))
    metadata = Metadata(native={"top": top, "kind": kind})
    return Document(name, (picture(pixels, metadata, bits=bits if bits % 8 else None),))


def write(document: Document, path: Path) -> list[str]:
    (series,) = document.series
    pixels, native = mapped(series.pixels), series.metadata.native
    top, kind = 2 ** (series.bits or 8 * pixels.itemsize) - 1, native.get("kind")
    if "top" in native and not native.get("retyped"):
        top = native["top"]
    if top < 128:
        pixels = (pixels * (top / 255)).round().astype(np.uint8)
    pixels, losses = held_under(pixels, top)
    if kind in ("P1", "P4"):
        pixels, kind = (pixels == 0, kind) if top == 1 else (pixels, None)
    with path.open("wb") as file:
        netpbmfile.imwrite(file, pixels, magicnumber=kind, maxval=top)
    return losses
