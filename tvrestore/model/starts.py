"""Where the iteration starts: the solution under a quadratic prior that is like the model's own."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tvrestore.model import margins
from tvrestore.model.fidelity import Fidelity
from tvrestore.model.forward import MapBlock
from tvrestore.operators import fourier
from tvrestore.optim.linear import conjugate_gradients


def quadratic_prior(fidelity: Fidelity, damping: float) -> Tensor:
    """Its symbol on the half spectrum. `damping` is a share of the gradient block's penalty."""
    roughness = fidelity.scaling.roughness
    return damping * fidelity.scaling.penalty * (roughness + roughness**2 / 4)


def wiener(fidelity: Fidelity, prior: Tensor, spectrum: Tensor | None = None) -> Tensor:
    """The solution's spectrum for one convolution, whose unobserved margin is solved for first.

    For a field it is that of the mean kernel, with the others' departures from it counted as noise.
    `spectrum` is that of the data on the canvas, if it is at hand.
    """
    operator, prior = fidelity.seen.operator, prior / fidelity.usual_precision
    canvas, symbol, gain = operator.canvas, operator.symbol, operator.gain
    if operator.mean is not None:
        symbol, prior = operator.mean.symbol, prior + operator.mean.variance
        gain = fourier.power(symbol)
    assert symbol is not None
    response = (gain + prior).reciprocal()
    if spectrum is None:
        spectrum = fourier.to_spectrum(canvas.extend(fidelity.data), len(canvas.shape))
    spectrum = margins.settled(spectrum, prior * response, canvas)
    return spectrum * (symbol.conj() * response)


def by_conjugate_gradients(
    fidelities: Sequence[Fidelity], prior: Tensor, guess: Tensor, steps: int
) -> Tensor:
    """The solution's spectrum for any other operators, nearly, from a `guess` on the canvas."""
    shape = guess.shape[2:]
    gains = (one.usual_precision * one.seen.operator.gain for one in fidelities)
    preconditioner = sum(gains, prior).clamp_min(torch.finfo(prior.dtype).eps).reciprocal()

    def filtered(image: Tensor, symbol: Tensor) -> Tensor:
        return fourier.from_spectrum(fourier.to_spectrum(image, len(shape)) * symbol, shape)

    def slope(image: Tensor, has_data: bool) -> Tensor:
        result = filtered(image, prior)
        for one in fidelities:
            seen, block = one.seen, one.seen.operator.block
            assert isinstance(block, MapBlock)
            residual = block.blurred(image) - one.data if has_data else block.blurred(image)
            for weights in (seen.observed, seen.precision):
                residual = residual if weights is None else residual * weights
            result = result + block.operator.adjoint(residual)
        return result

    image = conjugate_gradients(
        lambda direction: slope(direction, False),
        lambda residual: filtered(residual, preconditioner),
        guess,
        -slope(guess, True),
        steps,
    )
    return fourier.to_spectrum(image, len(shape))
