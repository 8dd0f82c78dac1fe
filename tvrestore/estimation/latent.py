"""The latent image: the sharp picture with the fewest edges that explains a blurred one.

It minimises `|kernel * x - blurred|^2 + price * (pixels with a gradient)`, as in Xu, Zheng and Jia
(2013). A count is not convex, so this is half-quadratic splitting with a penalty that doubles:
strong edges enter first, and weak ones as it settles.
"""

import torch
from torch import Tensor

from tvrestore.operators import fourier

_STIFFEST = 30.0


def forward_differences(image: Tensor) -> tuple[Tensor, Tensor]:
    """Down and to the right, on a periodic canvas."""
    return image.roll(-1, 0).sub_(image), image.roll(-1, 1).sub_(image)


def latent_image(
    blurred: Tensor,
    symbol: Tensor,
    roughness: Tensor,
    price: float,
    bounds: tuple[float, float | None],
    stiffest: float = _STIFFEST,
) -> Tensor:
    """For the blur with this Fourier `symbol`. `roughness` is the symbol of `grad^T grad`."""
    matched = torch.view_as_real(torch.fft.rfft2(blurred) * symbol.conj())
    gain, latent, penalty = fourier.power(symbol), blurred, 2 * price
    while penalty < stiffest:
        down, right = forward_differences(latent)
        kept = (down * down).addcmul_(right, right).sub_(price / penalty).sign_().clamp_min_(0)
        down, right = down.mul_(kept), right.mul_(kept)
        pull = down.roll(1, 0).sub_(down).add_(right.roll(1, 1)).sub_(right)
        spectrum = torch.add(matched, torch.view_as_real(torch.fft.rfft2(pull)), alpha=penalty)
        spectrum = (
            torch.view_as_complex(spectrum) * gain.add(roughness, alpha=penalty).reciprocal_()
        )
        latent = torch.fft.irfft2(spectrum, blurred.shape).clamp_(*bounds)
        penalty *= 2
    return latent
