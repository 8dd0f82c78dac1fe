"""A weight and a PSF that an optimiser can change freely, and that stay valid."""

import torch
from torch import Tensor, nn

_FAINTEST = 1e-6  # of the PSF's peak, so that a zero can grow


class Positive(nn.Module):
    """The parameter is the logarithm, so a step changes the value by a share of itself."""

    def forward(self, logarithm: Tensor) -> Tensor:
        return logarithm.exp()

    def right_inverse(self, value: Tensor) -> Tensor:
        return value.clamp_min(torch.finfo(value.dtype).tiny).log()


class Normalised(nn.Module):
    """A softmax over the last `rank` axes: each kernel is positive, and adds up to 1."""

    def __init__(self, rank: int) -> None:
        super().__init__()
        self.rank = rank

    def forward(self, logits: Tensor) -> Tensor:
        return logits.flatten(-self.rank).softmax(-1).reshape(logits.shape)

    def right_inverse(self, kernels: Tensor) -> Tensor:
        return kernels.clamp_min(_FAINTEST * kernels.max()).log()
