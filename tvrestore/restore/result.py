"""What a restorer returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

from tvrestore.blind import BlurEstimate
from tvrestore.model.solving import StopReason
from tvrestore.restore.plan import Plan
from tvrestore.restore.tally import Tally

History = dict[str, Tensor]


@dataclass
class Result:
    """The restored images, and how they were arrived at.

    Attributes:
        image: In the input's shape, dtype, device and units.
        psf: The normalised kernel: `(B, 1, h, w)` when estimated, None for an operator. An
            estimated field is in `estimates`, and here by its typical kernel.
        weight, iterations, converged: One value per image, shape `(B,)`. `converged` is true only
            if the stopping test was met, or there was nothing to solve.
        estimates: What was found out about each image's blur; None when a PSF was given.
    """

    image: Tensor
    psf: Tensor | None
    weight: Tensor
    iterations: Tensor
    converged: Tensor
    estimates: tuple[BlurEstimate, ...] | None
    _history: History | Callable[[], History] = field(repr=False)
    _tally: Tensor | None = field(default=None, repr=False)
    _stop_reasons: Tensor | None = field(default=None, repr=False)
    _plan: Plan | None = field(default=None, repr=False)

    @property
    def stop_reason(self) -> list[str]:
        """Why each image's solve ended.

        `"converged"`: the stopping test was met. `"max_iter"`: the limit came first.
        `"schedule"`: a large photograph did its set number of iterations. `"unchanged"`: there was
        nothing to solve. `"diverged"`: the values ceased to be finite.
        """
        codes = () if self._stop_reasons is None else self._stop_reasons.tolist()
        return [StopReason(code).name.lower() for code in codes]

    @property
    def plan(self) -> list[dict[str, object]]:
        """What was decided for each image: profile, blur, noise, weight, schedule and tiles."""
        return [self._plan.described(row) for row in range(len(self.weight))] if self._plan else []

    @property
    def clipped(self) -> Tensor:
        """For each image, how many samples were cut to the range of the result's dtype."""
        return self._counted("clipped")

    @property
    def defects(self) -> Tensor:
        """For each image, how many hot and dead pixels were left out of the fit."""
        return self._counted("defects")

    @property
    def restored_share(self) -> Tensor:
        """For each image, the share of its frame that was restored. The rest is as it came."""
        return self._counted("restored") / self._counted("samples").clamp_min(1)

    def _counted(self, name: str) -> Tensor:
        if self._tally is None:
            return self.iterations * 0
        return self._tally[:, Tally._fields.index(name)].long()

    @property
    def history(self) -> History:
        """Curves of shape `(iterations, B)`, with NaN after an image has stopped.

        The keys are `objective`, `feasibility`, `kkt`, `step` and, given a reference, `psnr`.
        Recording costs more than solving, so without a reference nothing is recorded at first,
        and the first look at this property runs the same iterations again.
        """
        if callable(self._history):
            self._history = self._history()
        return self._history
