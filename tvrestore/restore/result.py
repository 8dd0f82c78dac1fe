"""What a restorer returns."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from torch.utils import _pytree as pytree

from tvrestore.blind import BlurEstimate
from tvrestore.model.solving import StopReason
from tvrestore.restore.plan import Plan
from tvrestore.restore.tally import Tally
from tvrestore.runtime.tracing import is_opaque

History = dict[str, Tensor]


def brief(value: object) -> str:
    """As `repr`, but a tensor of many values is shown by its shape."""
    if not isinstance(value, Tensor):
        return repr(value)
    if value.numel() > 4 or is_opaque(value):
        return f"tensor of shape {tuple(value.shape)}"
    numbers = value.detach().flatten().tolist()
    return f"[{', '.join(f'{n:.4g}' if isinstance(n, float) else str(n) for n in numbers)}]"


@dataclass(repr=False)
class Result:
    """The restored images, and how they were arrived at.

    Attributes:
        image: In the input's shape, dtype, device and units.
        psf: The normalised kernel: `(B, 1, h, w)` when estimated, None for an operator. An
            estimated field is in `estimates`, and here by its typical kernel.
        weight: For each image, shape `(B,)`.
        iterations: For each image.
        converged: True only where the stopping test was met, or there was nothing to solve.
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

    def __repr__(self) -> str:
        names = ("image", "weight", "iterations", "converged")
        return f"Result({', '.join(f'{name}={brief(getattr(self, name))}' for name in names)})"

    @property
    def psnr(self) -> Tensor | None:
        """Each image's final PSNR in dB, or None if no reference was given."""
        if callable(self._history) or "psnr" not in self._history:
            return None
        return self._history["psnr"].gather(0, (self.iterations - 1).clamp_min(0)[None])[0]

    @property
    def stop_reason(self) -> list[str]:
        """Why each image's solve ended.

        `"converged"`: the stopping test was met. `"max_iter"`: the limit came first.
        `"schedule"`: it did all the iterations that its schedule allows. `"unchanged"`: there was
        nothing to solve. `"stopped"`: a callback asked for it.
        `"diverged"`: the values ceased to be finite.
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
        The residuals and the step are in the solver's scaled variables, and the objective is
        taken before the bounds are applied. The last PSNR is that of the image you get.

        Recording costs more than solving, so without a reference nothing is recorded at first,
        and the first look at this property runs the same iterations again.
        """
        if callable(self._history):
            self._history = self._history()
        return self._history


def no_history() -> History:
    raise RuntimeError("under compile, export or vmap, there is a history only with a reference")


_TRACED = ("image", "psf", "weight", "iterations", "converged", "_tally", "_stop_reasons")


def _parts(result: Result) -> tuple[list[object], None]:
    history = {} if callable(result._history) else result._history
    return [
        {name: t for name in _TRACED if (t := getattr(result, name)) is not None},
        history,
    ], None


def _from_parts(parts: Iterable[Any], context: None) -> Result:
    tensors, history = parts
    tensors.setdefault("psf", None)
    return Result(**tensors, estimates=None, _history=history or no_history)


def _keyed_parts(result: Result) -> tuple[list[tuple[pytree.KeyEntry, object]], None]:
    return [(pytree.SequenceKey(n), part) for n, part in enumerate(_parts(result)[0])], None


# So that `torch.export` and `vmap` can return one.
pytree.register_pytree_node(
    Result,
    _parts,
    _from_parts,
    serialized_type_name="tvrestore.Result",
    flatten_with_keys_fn=_keyed_parts,
)
