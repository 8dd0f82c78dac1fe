"""The formats: how each is recognised, what it can hold, and which module reads and writes it."""

import importlib
import re
import stat
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from tvrestore.files.document import Admission, Document, TooLargeForOneTask
from tvrestore.files.storage import Scratch


@dataclass(frozen=True)
class Format:
    suffixes: tuple[str, ...]
    signature: bytes  # a regular expression for its first bytes
    codec: str  # the module, imported on use
    holds: frozenset[str]
    depth: int | None = None  # the most bits of an unsigned integer; None for any dtype
    longest_side: int = 2**31 - 1


def _holds(words: str) -> frozenset[str]:
    return frozenset(words.split())


FORMATS = {
    "PNG": Format(
        (".png", ".apng"),
        rb"\x89PNG\r\n\x1a\n",
        "png",
        _holds("grey alpha icc exif xmp dpi frames cicp"),
        16,
    ),
    "JPEG": Format(
        (".jpg", ".jpeg", ".jpe", ".jfif"),
        rb"\xff\xd8\xff",
        "photos",
        _holds("grey cmyk icc exif xmp dpi"),
        8,
        65500,
    ),
    "TIFF": Format(
        (".tif", ".tiff", ".btf", ".tf8"),
        rb"II[*+]\0|MM\0[*+]",
        "tiff",
        _holds("grey alpha cmyk icc exif xmp dpi stacks series spacing"),
    ),
    "WebP": Format(
        (".webp",), rb"RIFF....WEBP", "photos", _holds("alpha icc exif xmp frames"), 8, 16383
    ),
    "BMP": Format((".bmp", ".dib"), rb"BM.{13}\0\0\0", "photos", _holds("grey alpha dpi"), 8),
    "HEIC": Format(
        (".heic", ".heif", ".hif"),
        rb"....ftyp(hei[cxms]|hev[cx]|mif1|msf1)",
        "heic",
        _holds("grey alpha icc exif xmp series cicp"),
        16,
    ),
    "NumPy": Format((".npy",), rb"\x93NUMPY", "npy", _holds("grey alpha cmyk stacks")),
}


RAW_SUFFIXES = (
    ".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".dng", ".erf", ".iiq", ".kdc", ".mef", ".mos",
    ".mrw", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".rwl", ".sr2", ".srf", ".srw", ".x3f",
)  # fmt: skip


def format_named(path: Path) -> str | None:
    """The format that a file name suggests."""
    return next((n for n, f in FORMATS.items() if path.suffix.lower() in f.suffixes), None)


def format_of(path: Path) -> str | None:
    """The format that a file's first bytes declare."""
    head = first_bytes(path)
    return next((n for n, f in FORMATS.items() if re.match(f.signature, head, re.DOTALL)), None)


def is_raw(path: Path) -> bool:
    """Whether a name, or a file that has it, is a camera's raw file."""
    if path.suffix.lower() in RAW_SUFFIXES:
        return True
    return _is_tiff(path) and (first_bytes(path)[8:10] == b"CR" or _tiff_kinds().is_raw(path))


def members_of(path: Path) -> list[Path]:
    """The files that hold one image together with this one, itself among them; or none."""
    return _tiff_kinds().members_of(path) if _is_tiff(path) else []


def _is_tiff(path: Path) -> bool:
    try:
        return bool(re.match(FORMATS["TIFF"].signature, first_bytes(path)))
    except (OSError, ValueError):
        return False


def _tiff_kinds() -> ModuleType:
    return importlib.import_module("tvrestore.files.tiff.kinds")


def first_bytes(path: Path) -> bytes:
    if not stat.S_ISREG(path.stat().st_mode):  # Opening a pipe would wait for ever.
        raise ValueError("not a regular file")
    with path.open("rb") as file:
        return file.read(32)


def codec(name: str) -> ModuleType:
    return importlib.import_module(f"tvrestore.files.{FORMATS[name].codec}")


def read_image(
    path: Path, admission: Admission | None = None, scratch: Scratch | None = None
) -> Document:
    """Read by content. With `scratch`, a large compressed TIFF is unpacked to disk."""
    name = format_of(path)
    if is_raw(path) and name in (None, "TIFF"):
        raise ValueError("this is a camera's raw file; develop it to an RGB image first")
    if name is None:
        if not first_bytes(path):
            raise ValueError("the file is empty")
        raise ValueError(f"not an image in a known format ({', '.join(FORMATS)})")
    reader = codec(name)
    try:
        document: Document = reader.read(path, name, admission or Admission(), scratch)
    except (TooLargeForOneTask, MemoryError):
        raise
    except Exception as error:  # Each decoder has its own ways to object to a damaged file.
        ours = type(error) is ValueError and _raised_here(error)
        if ours or (isinstance(error, OSError) and error.errno):
            raise
        raise ValueError(f"the {name} file is truncated or damaged ({error})") from error
    return document


def _raised_here(error: BaseException) -> bool:
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    return trace is not None and trace.tb_frame.f_globals["__name__"].startswith("tvrestore.")
