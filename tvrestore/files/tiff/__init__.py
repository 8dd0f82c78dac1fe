"""TIFF, with its OME and ImageJ dialects, through tifffile."""

from tvrestore.files.tiff.reading import read
from tvrestore.files.tiff.writing import write

__all__ = ["read", "write"]
