"""The command's messages, reworded to name the page's controls. It does not import torch."""

import re
from collections.abc import Iterable

from tvrestore.cli.messages import printable
from tvrestore.view.choices import Opened

_BY_HAND = "choose Microscope under Kind"
# In order: whole pieces of advice, and then any flag that is left.
_REWORDED = [
    (r"try --region .*", "draw a box round clear edges, or choose Shake or Defocus under Kind"),
    (r"give --psf widefield.*", f"{_BY_HAND}, or open a PSF file"),
    (r"give --psf moffat.*", "choose From stars or beads under Kind, or open a PSF file"),
    (r"measure it from beads.*", "open a PSF file, or choose From stars or beads under Kind"),
    (r"name the optics as .*?(?=, and |$)", _BY_HAND),
    (r"as the spacing", "under More"),
    (r"psf '(\w+):[^']*' is malformed: write widefield.*", r"give each number of the \1 optics"),
    (r"; see --spacing", "; give it under More"),
    (r"; see --per-plane| with -o\b", ""),
    (r"pass --axes.*", "name its axes"),
    (r"--dtype float32 with a \.tif output", "Sample type float32 in a .tif file"),
    (r"--dtype\b|^dtype\b", "Sample type"),
    (r"--region\b|^region\b", "the box"),
    (r"--spacing\b|^spacing\b", "Voxel size"),
    (r"--fwhm\b|^fwhm\b", "Star width"),
    (r"^fwhm is for.*|^Star width is for.*", "Star width needs the other settings at Automatic"),
    (r"sample_index", "Specimen's index"),
    (r"--max-iter\b", "the limit of iterations"),
    (r"(?<!\S)--([a-z]+)", r"\1"),
]


def for_page(message: str, files: Iterable[Opened] = ()) -> str:
    """The names of `files` stay as they are, but a dropped one loses its temporary folder."""
    names = set()
    for file in files:
        message = message.replace(str(file.path), file.path.name) if file.is_copy else message
        names.add(re.escape(file.path.name))
    # A name that follows its folder is not advice, so neither is the folder.
    parts = re.split(rf"(\S*(?:{'|'.join(names)}))", message) if names else [message]
    for pattern, words in _REWORDED:
        parts[::2] = [re.sub(pattern, words, part) for part in parts[::2]]
    return printable("".join(parts))


def asks_for_axes(message: str) -> bool:
    return "--axes" in message
