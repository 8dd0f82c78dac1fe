"""What the user did not say: the blur and the weight, both found from the image."""

from tvrestore.estimation.blur import Request, estimate_blur
from tvrestore.estimation.estimate import BlurEstimate
from tvrestore.estimation.photograph import Photograph
from tvrestore.estimation.weight import choose_weight

__all__ = ["BlurEstimate", "Photograph", "Request", "choose_weight", "estimate_blur"]
