"""The latent image: the sharp picture with the fewest edges that explains a blurred one.

It minimises `|kernel * x - blurred|^2 + cost * (pixels with a gradient)`, as in Xu, Zheng and Jia
(2013). A count is not convex, so this is half-quadratic splitting with a penalty that doubles:
strong edges enter first, and weak ones as it settles.
"""

import math

import torch
from torch import Tensor

from tvrestore.model.canvas import Canvas
from tvrestore.model.stack import for_reals
from tvrestore.operators import differences, fourier

_STIFFEST = 30.0
_CONTRAST = 0.2  # the standard deviation to which prices and edge sizes apply
EVEN = (1.0, 1.0)  # the slopes of square pixels
_USUAL_SLOPE = 0.25  # of a picture with a standard deviation of 1


def standard_gain(light: Tensor, levelling: float) -> float:
    """The factor that gives a picture the usual contrast and, by `levelling`, the usual slopes."""
    spread = float(light.std().clamp_min(1e-6))
    slope = float(light.diff(dim=0).square().mean() + light.diff(dim=1).square().mean()) ** 0.5
    return _CONTRAST / spread / max(slope / spread / _USUAL_SLOPE, 0.05) ** levelling


class Blurred:
    """A picture or its patches on a canvas, with the margin and clipped pixels predicted."""

    def __init__(
        self, image: Tensor, clipped: Tensor, seen: Tensor, canvas: Canvas, capped: bool
    ) -> None:
        """`capped` keeps the latent image under the brightest pixel."""
        self.canvas, self.seen = canvas, canvas.embed(seen)
        self.bounds = float(image.min()), float(image.max()) if capped else None
        self.values = canvas.extend(image)
        # What the camera saw is a lower bound where it clipped, and no bound outside the frame.
        self.floor = torch.where(self.seen, self.values, -torch.inf)
        self.ceiling = torch.where(canvas.embed(seen & ~clipped), self.values, torch.inf)
        self.roughness = fourier.gradient_power(canvas.shape, EVEN, image)
        self.settled = False

    def latent(self, kernel: Tensor, cost: float, stiffest: float) -> Tensor:
        """The latent image under `kernel`. The predicted `values` follow it."""
        symbol = fourier.kernel_symbol(kernel, self.canvas.shape)
        gain = fourier.power(symbol)
        passed = gain / (gain + 0.02 * self.roughness)
        for _ in range(1 if self.settled else 3):
            self._predict(torch.fft.rfft2(self.values) * passed)
        self.settled = True
        latent = latent_image(self.values, symbol, self.roughness, cost, self.bounds, stiffest)
        self._predict(torch.fft.rfft2(latent) * symbol)
        return latent

    def _predict(self, spectrum: Tensor) -> None:
        predicted = fourier.from_spectrum(spectrum, self.canvas.shape)
        self.values = predicted.clamp_(self.floor, self.ceiling)


def latent_image(
    blurred: Tensor,
    symbol: Tensor,
    roughness: Tensor,
    cost: float,
    bounds: tuple[float, float | None],
    stiffest: float = _STIFFEST,
) -> Tensor:
    """For the blur with this Fourier `symbol`. `roughness` is the symbol of `grad^T grad`."""
    shape = blurred.shape[-2:]
    size = math.prod(shape)  # It joins the divisor, which saves the inverse FFT a pass.
    matched = torch.view_as_real(torch.fft.rfft2(blurred) * symbol.conj())
    gain, roughness = for_reals(fourier.power(symbol) * size), for_reals(roughness * size)
    latent, penalty = blurred, 2 * cost
    while penalty < stiffest:
        down, right = differences.gradient(latent, EVEN)
        kept = (down * down).addcmul_(right, right).gt_(cost / penalty)
        pull = differences.gradient_adjoint((down.mul_(kept), right.mul_(kept)), EVEN)
        spectrum = torch.add(matched, torch.view_as_real(torch.fft.rfft2(pull)), alpha=penalty)
        spectrum = torch.view_as_complex(spectrum.div_(gain.add(roughness, alpha=penalty)))
        latent = fourier.from_spectrum(spectrum, shape, scaled=False).clamp_(*bounds)
        penalty *= 2
    return latent
