"""What was found out about the blur, in plain words."""

import numpy as np

from tvrestore.blind import BlurEstimate
from tvrestore.psf.specs import SHAPES
from tvrestore.restore.plan import Plan
from tvrestore.view.display import thumbnail

_TRY = "Draw a box round a part with clear edges, or try one of the guesses below."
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


def described(plan: Plan, given: str) -> dict[str, object]:
    """For the plan of one image. `given` names a blur that was not estimated."""
    estimate, psf = next(iter(plan.blur.estimates), None), plan.blur.psf
    assert psf is not None
    others = estimate.runners_up if estimate else ()
    return {
        "verdict": _verdict(estimate) if estimate else f"Using {given}.",
        "kernel": thumbnail(_kernels(estimate) if estimate else psf.cpu().numpy()),
        "runnersUp": [
            {"psf": _argument(one), "name": _named(one), "kernel": thumbnail(_kernels(one))}
            for one in others
        ],
        "spec": estimate and _argument(estimate),
        "weight": float(f"{float(plan.weight):.6g}"),
        "hasCurve": not plan.decided.curve.is_straight,
        "isVolume": len(plan.image_shape) == 4,
    }


def _kernels(estimate: BlurEstimate) -> np.ndarray:
    return (estimate.kernel if estimate.field is None else estimate.field[None, None]).numpy()


def _argument(estimate: BlurEstimate) -> str:
    """The `--psf` that asks for it. A trail has no spec, but it is the best of its family."""
    return estimate.description if estimate.description.partition(":")[0] in SHAPES else "shake"


def _named(estimate: BlurEstimate) -> str:
    shape, _, numbers = estimate.description.partition(":")
    if shape not in _SHAPES:
        return estimate.description
    return _SHAPES[shape].format(*map(float, numbers.split(",")))


def _verdict(estimate: BlurEstimate) -> str:
    if estimate.verdict != "found":
        if estimate.description.startswith("no PSF"):
            return f"There is {estimate.description}. Choose a blur by hand, or open a PSF file."
        return _WITHOUT_KERNEL[estimate.verdict]
    found = f"Found {_named(estimate)}."
    if estimate.rang:
        return f"{found} A trial showed ripples, so it is restored gently."
    return found + " The evidence is weak, so it is restored gently." * estimate.doubtful
