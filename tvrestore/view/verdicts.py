"""What was found out about the blur, in plain words."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tvrestore.blind import BlurEstimate
from tvrestore.fusion.fusing import Planned
from tvrestore.psf.specs import SHAPES
from tvrestore.restore.plan import Plan

_TRY = "Draw a box round a part with clear edges, or try another kind of blur."
_WITHOUT_KERNEL = {
    "sharp": f"This looks sharp, so it is left as it is. Do you see blur? {_TRY}",
    "not_found": f"This looks blurred, but the blur was not found. {_TRY}",
    "rings": f"This looks blurred, but the best kernel found makes it ripple. {_TRY}",
}
_SHAPES = {
    "gaussian": "a soft blur of {:.1f} px",
    "disk": "missed focus, with a radius of {:.1f} px",
    "motion": "a straight streak of {:.1f} px at {:.0f} degrees",
}


@dataclass(frozen=True)
class Finding:
    verdict: str
    kernel: np.ndarray
    weight: float  # the automatic one, which is 0 if nothing is to be restored
    notes: Sequence[str]
    spec: str | None = None  # the `--psf` for what was estimated
    guesses: Sequence[tuple[str, str]] = ()  # the `--psf` and the name of each runner-up
    has_curve: bool = False
    is_volume: bool = False


def of_plan(plan: Plan, given: str, notes: Sequence[str]) -> Finding:
    """For the plan of one image. `given` names a blur that was not estimated."""
    estimate, psf = next(iter(plan.blur.estimates), None), plan.blur.psf
    assert psf is not None
    others = estimate.runners_up if estimate else ()
    return Finding(
        verdict=_verdict(estimate) if estimate else f"Using {given}.",
        kernel=_kernels(estimate) if estimate else psf.cpu().numpy(),
        weight=float(f"{float(plan.weight):.6g}"),
        notes=notes,
        spec=_argument(estimate) if estimate else None,
        guesses=[(_argument(one), _named(one)) for one in others],
        has_curve=not plan.decided.curve.is_straight,
        is_volume=len(plan.image_shape) == 4,
    )


def of_burst(planned: Planned) -> Finding:
    fusion = planned.fusion
    kernel = fusion.fields[0][None, None].numpy() if fusion.fields else np.ones((1, 1))
    verdict = f"Fusing {len(fusion.shots)} shots. The sharpest is {fusion.shots[0].name}"
    return Finding(f"{verdict}, which is shown as Before.", kernel, fusion.weight, planned.notes)


def _kernels(estimate: BlurEstimate) -> np.ndarray:
    return (estimate.kernel if estimate.field is None else estimate.field[None, None]).numpy()


def _argument(estimate: BlurEstimate) -> str:
    """A trail has no spec, so it is asked for by its family."""
    return estimate.description if estimate.description.partition(":")[0] in SHAPES else "shake"


def _named(estimate: BlurEstimate) -> str:
    shape, _, numbers = estimate.description.partition(":")
    if shape not in _SHAPES:
        return estimate.description
    return _SHAPES[shape].format(*map(float, numbers.split(",")))


def _verdict(estimate: BlurEstimate) -> str:
    if estimate.verdict != "found":
        if estimate.description.startswith("no PSF"):
            return f"There is {estimate.description}. Choose a kind of blur, or open a PSF file."
        return _WITHOUT_KERNEL[estimate.verdict]
    found = f"Found {_named(estimate)}."
    if estimate.rang:
        return f"{found} A trial showed ripples, so it is restored gently."
    return found + " The evidence is weak, so it is restored gently." * estimate.doubtful
