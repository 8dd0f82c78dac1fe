"""A restorer inside `torch.compile`, as one node of the graph.

Dynamo cannot follow the planning, which is plain Python about shapes and options. So it is told to
take the call whole, and the next stage traces the tensor operations within. Only tensors and
numbers can cross that boundary, so the settings are passed by a key.
"""

import dataclasses
import itertools
import weakref
from collections.abc import Callable

from torch import Tensor

from tvrestore.restore import blurs
from tvrestore.restore.result import Result, no_history
from tvrestore.restore.settings import Settings

_CURVES = ("objective", "feasibility", "kkt", "step", "psnr")
Restore = Callable[..., Result]

_keys = itertools.count()
_known: dict[int, tuple["weakref.ref[Settings]", Restore]] = {}


def register(settings: Settings, restore_images: Restore) -> int:
    """The key for these settings, for as long as they live."""
    key = next(_keys)
    _known[key] = weakref.ref(settings, lambda _: _known.pop(key, None)), restore_images
    return key


def as_tensors(
    key: int,
    images: Tensor,
    psf: Tensor,
    weight: Tensor | float | None,
    reference: Tensor | None,
    mask: Tensor | None,
    data_range: float | None,
) -> tuple[Tensor | None, ...]:
    held, restore_images = _known[key]
    settings = held()
    assert settings is not None
    source = settings.source.holding(psf) or blurs.parse(psf)
    settings = dataclasses.replace(
        settings, source=source, weight="auto" if weight is None else weight
    )
    result = restore_images(settings, images, reference, mask, data_range)
    curves = [result.history[name] for name in _CURVES] if reference is not None else []
    numbers = result.iterations, result.converged, result._tally, result._stop_reasons
    return result.image, result.psf, result.weight.clone(), *numbers, *curves


def restore(
    key: int,
    images: Tensor,
    psf: object,
    weight: object,
    reference: Tensor | None,
    mask: Tensor | None,
    data_range: float | None,
) -> Result:
    from tvrestore.restore.graph_node import restored

    own = None if isinstance(weight, str) else weight
    image, kernel, weights, iterations, converged, tally, reasons, *curves = restored(
        key, images, psf, own, reference, mask, data_range
    )
    history = dict(zip(_CURVES, curves, strict=True)) if curves else no_history
    return Result(image, kernel, weights, iterations, converged, None, history, tally, reasons)
