"""What the command can do on a second core while it imports torch."""

import contextlib
import warnings
from pathlib import Path

from tvrestore.runtime import heap

_PHOTOGRAPHS = (".jpg", ".jpeg", ".png", ".webp")
_BYTES_PER_SAMPLE, _MOST_BYTES = 150, 1000 * 2**20  # a little under what solving them takes


def heap_for(source: Path) -> contextlib.AbstractContextManager[None]:
    """Page in the memory for a photograph, whose size is in its header."""
    from PIL import Image

    samples = 0
    if source.suffix.lower() in _PHOTOGRAPHS and source.is_file():
        # If anything is wrong with the file, its reader will say what.
        with (
            contextlib.suppress(Exception),
            warnings.catch_warnings(action="ignore"),
            Image.open(source) as image,
        ):
            samples = image.width * image.height * len(image.getbands())
    return heap.paged_in(min(_BYTES_PER_SAMPLE * samples, _MOST_BYTES))
