"""Blind estimation: the blur, found from the image alone."""

from tvrestore.blind.blur import Request, estimate_blur
from tvrestore.blind.estimate import BlurEstimate
from tvrestore.blind.photograph import Photograph

__all__ = ["BlurEstimate", "Photograph", "Request", "estimate_blur"]
