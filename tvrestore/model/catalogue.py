"""The priors, by name. This module does not import torch, so the command can check names early."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Prior:
    terms: str  # `module:function`, from a `terms.Scaling` to a list of terms; imported on use
    weight_factor: float  # scales the automatic weight
    impulse_floor: float  # the least automatic weight under impulse noise, per unit of kernel peak
    frees_highlights: bool  # a clipped pixel counts only as a lower bound


PRIORS = {
    "tv": Prior("tvrestore.model.total_variation:first_order", 2.4, 0.7, False),
    "tv2": Prior("tvrestore.model.total_variation:second_order", 1.2, 0.35, True),
}
