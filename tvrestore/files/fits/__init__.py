"""FITS, through astropy. Whatever is not a science image is copied byte for byte."""

from tvrestore.files.fits.reading import read
from tvrestore.files.fits.writing import write

__all__ = ["read", "write"]
