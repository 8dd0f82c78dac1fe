"""Astronomy's formats beside FITS, and the colour mosaic that they and FITS may hold."""
