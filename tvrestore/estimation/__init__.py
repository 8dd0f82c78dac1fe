"""What the user did not say: the blur and the weight, both found from the image."""

from tvrestore.estimation.blur import Photograph, estimate_blur
from tvrestore.estimation.estimate import BlurEstimate
from tvrestore.estimation.weight import choose_weight

__all__ = ["BlurEstimate", "Photograph", "choose_weight", "estimate_blur"]
