"""Your own inverse problem: a list of data terms and a list of priors, with no automatic steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tvrestore.imaging import units
from tvrestore.model.canvas import Canvas
from tvrestore.model.forward import ForwardModel
from tvrestore.model.functions import MISFITS
from tvrestore.model.history import Recorder
from tvrestore.model.objective import Objective, Observation
from tvrestore.model.posing import Posed
from tvrestore.model.priors import Regularizer, priors_of
from tvrestore.model.schedules import SCHEDULES, Effort
from tvrestore.model.solving import StopReason, run, stop_reasons
from tvrestore.operators.neighbourhoods import fill_hidden
from tvrestore.optim import Rule
from tvrestore.optim.blocks import squared_distance, total
from tvrestore.optim.linear import LinearMap, Operator, as_linear_map
from tvrestore.restore.convergence import Convergence
from tvrestore.restore.options import DEFAULT_MAX_ITER, USUAL_TOL, Options
from tvrestore.restore.planning import contrast_of, given_weight
from tvrestore.restore.result import History, Result
from tvrestore.restore.settings import checked_weight
from tvrestore.runtime.threads import plain_torch


@dataclass(frozen=True)
class DataTerm:
    """How far `operator(x)` may lie from one observation.

    Args:
        observed: Floats `(B, C, H, W)` or `(B, C, D, H, W)`. NaN marks missing data.
        operator: A linear function or module from the unknown to this observation, or a
            `(forward, adjoint)` pair. It may change the shape. None is the identity.
        noise: `"gaussian"` for half the squared residual, `"poisson"` for the Kullback-Leibler
            divergence, or `"impulse"` for the absolute residual.
        weights: How much each pixel counts, such as its inverse variance. It broadcasts.
    """

    observed: Tensor
    operator: Operator | None = None
    noise: str = "gaussian"
    weights: Tensor | float | None = None

    def __post_init__(self) -> None:
        if self.noise not in MISFITS:
            raise ValueError(f"noise must be one of {', '.join(MISFITS)}; got {self.noise!r}")
        image = self.observed
        if not (isinstance(image, Tensor) and image.is_floating_point() and image.ndim in (4, 5)):
            got = (
                f"{image.dtype} {tuple(image.shape)}" if isinstance(image, Tensor) else type(image)
            )
            raise ValueError(f"observed must be a float tensor (B, C, [D,] H, W); got {got}")


@dataclass(frozen=True)
class Model:
    """Minimises the sum of the data terms plus `weight` times the priors, in your own units.

    Args:
        data: One or more data terms, for the same unknown.
        weight: A number, or a tensor with one value per image. Larger is smoother.
        regularizer: As for `Restorer`: a name, a prior, or a list of priors.
        shape: Of the unknown, if that is not the first observation's.
        bounds: `(low, high)`, where either may be None.
        boundary: With `"periodic"`, the priors tie each edge to the opposite one.
    """

    data: Sequence[DataTerm]
    weight: float | Tensor
    regularizer: Regularizer = "tv2"
    shape: Sequence[int] | None = None
    bounds: tuple[float | None, float | None] = (None, None)
    boundary: str = "unknown"

    def __post_init__(self) -> None:
        if (
            not isinstance(self.data, Sequence)
            or not self.data
            or not all(isinstance(t, DataTerm) for t in self.data)
        ):
            raise ValueError("data must be a list of one or more DataTerm objects")
        if isinstance(checked_weight(self.weight), str) or isinstance(self.bounds, str):
            raise ValueError("a Model chooses nothing by itself: give weight and bounds as numbers")
        Options(regularizer=self.regularizer, bounds=self.bounds, boundary=self.boundary)

    def solve(
        self,
        reference: Tensor | None = None,
        *,
        method: str | Rule = "auto",
        max_iter: int = DEFAULT_MAX_ITER,
        tol: float = USUAL_TOL,
    ) -> Result:
        """Returns the unknown as `image`. With the true `reference`, the history has PSNR too."""
        Options(method=method, max_iter=max_iter, tol=tol)
        effort = Effort("standard", method, max_iter, tol)
        device = self.data[0].observed.device
        with plain_torch(device):
            objective = self._objective()
            posed = Posed(objective, SCHEDULES[effort.schedule])
            solution = run(posed, effort)
            image = posed.image(solution.x)[..., *objective.canvas.frame].contiguous()
        if reference is not None and reference.shape != image.shape:
            raise ValueError(
                f"reference has shape {tuple(reference.shape)}, not {tuple(image.shape)}"
            )

        def history() -> History:
            def error(canvas: Tensor) -> Tensor:
                return squared_distance(canvas[..., *objective.canvas.frame], reference, True)

            with torch.no_grad(), plain_torch(device):
                again = Posed(objective, posed.schedule)
                recorder = Recorder(again, None, None if reference is None else error)
                curves = recorder.curves(run(again, effort, recorder))
            return Convergence.idle(objective.weight, curves).history(image[0].numel())

        reasons = stop_reasons(solution, effort)
        converged = reasons == StopReason.CONVERGED
        weight, count = objective.weight, solution.iterations
        curves = history if reference is None else history()
        return Result(image, None, weight, count, converged, None, curves, _stop_reasons=reasons)

    def _objective(self) -> Objective:
        first = self.data[0].observed
        like = units.to_working(first).new_zeros(tuple(self.shape or first.shape))
        if like.ndim not in (4, 5) or len(like) != len(first):
            raise ValueError(f"shape must be ({len(first)}, C, [D,] H, W); got {tuple(like.shape)}")
        canvas = Canvas.of(like.shape[2:], [1] * (like.ndim - 2), self.boundary)
        maps = [_as_map(term, like, f"data[{n}]") for n, term in enumerate(self.data)]
        seen = tuple(
            _observation(term, ForwardModel.of_map(linear, canvas, like), like, f"data[{n}]")
            for n, (term, linear) in enumerate(zip(self.data, maps, strict=True))
        )
        guess = _back_projection(seen, maps, like)
        low, high = (None if end is None else like.new_full((1,), end) for end in self.bounds)
        return Objective(
            observations=seen,
            priors=priors_of(self.regularizer),
            weight=given_weight(self.weight, like),
            contrast=contrast_of(guess, guess.abs().flatten(1).amax(1)).detach(),
            slopes=(1.0,) * (like.ndim - 2),
            low=low,
            high=high,
            guess=guess,
        )


def _as_map(term: DataTerm, like: Tensor, name: str) -> LinearMap:
    linear = as_linear_map(1 if term.operator is None else term.operator, like, True, name)
    with torch.no_grad():
        shape = linear.forward(like).shape
    if shape != term.observed.shape or len(shape) != like.ndim:
        raise ValueError(
            f"{name}: its operator takes the unknown {tuple(like.shape)} to {tuple(shape)}, "
            f"but it observed {tuple(term.observed.shape)}"
        )
    return linear


def _observation(term: DataTerm, operator: ForwardModel, like: Tensor, name: str) -> Observation:
    image = term.observed.to(like)
    known = image.isfinite()
    weights = torch.as_tensor(1.0 if term.weights is None else term.weights).to(like)
    try:
        precision = weights.expand_as(image) * known
    except RuntimeError:
        raise ValueError(
            f"{name}: weights {tuple(weights.shape)} do not fit {tuple(image.shape)}"
        ) from None
    if not bool((weights.isfinite() & (weights >= 0)).all()):
        raise ValueError(f"{name}: weights must be finite and not negative")
    image = torch.where(known, image, 0)
    if term.noise == "poisson" and bool((image < 0).any()):
        raise ValueError(f"{name}: Poisson data cannot be negative")
    usual = total(precision.detach(), True) / total(precision > 0, True).clamp_min(1)
    # A pixel of weight 0 is left out by `observed`, since the misfits divide by their weights.
    counted = precision > 0
    return Observation(
        image,
        operator,
        term.noise,
        observed=counted,
        precision=torch.where(counted, precision, 1),
        usual_precision=torch.where(usual > 0, usual, 1),
    )


def _back_projection(
    seen: Sequence[Observation], maps: Sequence[LinearMap], like: Tensor
) -> Tensor:
    """Each unknown pixel as the mean of the data that it reaches. A flat image comes out right."""
    above, below = like, like
    for one, linear in zip(seen, maps, strict=True):
        assert one.precision is not None and one.observed is not None
        weights = one.precision * one.observed
        above = above + linear.adjoint(weights * one.image)
        below = below + linear.adjoint(weights * linear.forward(torch.ones_like(like)))
    is_reached = below > 1e-3 * below.detach().amax()
    return fill_hidden(above / torch.where(is_reached, below, 1), is_reached)
