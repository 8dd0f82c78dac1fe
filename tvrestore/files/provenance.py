"""The record of how an output was made, as each format holds it. `jobs.recipes` makes the record.

It is JSON in ASCII: in HISTORY cards, an OME annotation, a private TIFF tag or Zarr's attributes.
"""

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from tvrestore.files import formats

KEY = "tvrestore"  # of Zarr's attribute, and the namespace of OME's annotation
TIFF_TAG = 65010
_CARD = re.compile(r"tvrestore (\d+)/(\d+) (\S*)")
_CARD_TEXT = 52  # what a HISTORY card has room for, after its numbers
_LARGEST_REPORT = 2**28
Recipe = Mapping[str, object]


def as_text(recipe: Recipe) -> str:
    return json.dumps(recipe, separators=(",", ":"))


def as_history(recipe: Recipe) -> list[str]:
    """The texts of HISTORY cards: some for people, and then the whole record."""
    plans, lines = recipe["plans"], []
    for plan in plans[:1] if isinstance(plans, list) else ():
        lines += [f"{key}: {plan[key]}" for key in ("PSF", "noise", "weight", "schedule")]
    text = as_text(recipe).replace(" ", r"\u0020")  # A card loses its trailing spaces.
    pieces = [text[start : start + _CARD_TEXT] for start in range(0, len(text), _CARD_TEXT)]
    numbered = [f"tvrestore {n}/{len(pieces)} {piece}" for n, piece in enumerate(pieces, 1)]
    return [ascii(line.replace("µ", "u"))[1:-1] for line in lines] + numbered


def in_ome(xml: str, recipe: Recipe) -> str:
    """The same description with one more annotation, which its images refer to."""
    root = re.search(r"<(\w+:)?OME\b", xml)
    prefix = (root and root[1]) or ""
    earlier = xml.count(f'ID="Annotation:{KEY}:')
    name = f"Annotation:{KEY}:{earlier}"
    note = (
        f'<{prefix}CommentAnnotation ID="{name}" Namespace="{KEY}">'
        f"<{prefix}Value>{escape(as_text(recipe))}</{prefix}Value></{prefix}CommentAnnotation>"
    )
    xml = xml.replace(f"</{prefix}Image>", f'<{prefix}AnnotationRef ID="{name}"/></{prefix}Image>')
    xml = re.sub(r"<(\w+:)?StructuredAnnotations\b[^>]*/>", "", xml)
    if ending := re.search(r"</(\w+:)?StructuredAnnotations>", xml):
        return xml[: ending.start()] + note + xml[ending.start() :]
    # The schema has them after the images, and before any regions.
    after = xml.rfind(f"</{prefix}Image>") + len(f"</{prefix}Image>")
    group = f"<{prefix}StructuredAnnotations>{note}</{prefix}StructuredAnnotations>"
    return xml[:after] + group + xml[after:]


def _in_history(lines: Iterable[object]) -> str | None:
    """The last record, if a file was restored more than once."""
    pieces: list[str] = []
    for card in filter(None, (_CARD.fullmatch(str(line)) for line in lines)):
        pieces = [*(pieces if card[1] != "1" else ()), card[3]]
    return "".join(pieces) or None


def _in_tiff(path: Path) -> str | None:
    import tifffile

    with tifffile.TiffFile(path) as file:
        xml, tag = file.ome_metadata, file.pages.first.tags.get(TIFF_TAG)
        if not xml:
            return tag and str(tag.value)
    notes = ElementTree.fromstring(xml).iterfind(f".//{{*}}CommentAnnotation[@Namespace='{KEY}']")
    return [None, *(note.findtext("{*}Value") for note in notes)][-1]


def _in_fits(path: Path, name: str) -> str | None:
    formats.codec(name)  # It says which extra is missing, if one is.
    from tvrestore.files.fits.units import opened

    with opened(path) as units:
        texts = (_in_history(unit.header.get("HISTORY", ())) for unit in units)
        return next(filter(None, texts), None)


def _in_store(path: Path) -> object:
    is_old = (path / ".zattrs").is_file()
    facts = json.loads((path / (".zattrs" if is_old else "zarr.json")).read_bytes())
    return (facts if is_old else facts["attributes"]).get(KEY)


def _in_report(path: Path) -> object:
    """The first finished file's, from lines of JSON or from one object that was laid out anew."""
    if path.stat().st_size > _LARGEST_REPORT:
        return None
    raw = path.read_bytes()
    text, decoder = raw.decode(json.detect_encoding(raw)).lstrip(), json.JSONDecoder()
    while text:
        record, end = decoder.raw_decode(text)
        for one in record if isinstance(record, list) else [record]:
            if found := one.get("settings") or (one if "flags" in one else None):
                return found
        text = text[end:].lstrip()
    return None


def read(path: Path) -> object:
    """From an output or a JSON report. None if it has no record; ValueError if it is damaged."""
    name = formats.format_of(path)
    try:
        if name == "OME-Zarr":
            return _in_store(path)
        if name is None:
            return _in_report(path)
        text = (
            _in_tiff(path) if name == "TIFF" else _in_fits(path, name) if "FITS" in name else None
        )
        return text and json.loads(text)
    except (ValueError, KeyError, AttributeError, RecursionError, ElementTree.ParseError) as error:
        raise ValueError(
            f"it is damaged, or neither an output nor a JSON report ({error})"
        ) from None
