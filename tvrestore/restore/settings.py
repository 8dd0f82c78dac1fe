"""Everything that the user asked for, checked once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from tvrestore.restore import blurs
from tvrestore.restore.options import Options
from tvrestore.restore.sampling import Sampling
from tvrestore.runtime.tracing import is_opaque

Weight = float | Tensor | str


@dataclass(frozen=True)
class Settings:
    source: blurs.Source
    weight: Weight
    options: Options
    scale: float | None = None  # that an earlier run took for 1, and its weight goes with

    @classmethod
    def of(cls, psf: object, weight: Weight, options: Options) -> "Settings":
        """From the arguments of `Restorer`."""
        return cls.checked(blurs.parse(psf), weight, options)

    @classmethod
    def checked(cls, source: blurs.Source, weight: object, options: Options) -> "Settings":
        if options.region is not None and source.value is not None:
            raise ValueError("region says where to estimate the blur, but psf gives one")
        if options.varying is True and source.value is not None:
            raise ValueError("varying is for an estimated blur, but psf gives one")
        return cls(source, checked_weight(weight), options)

    def for_instrument(self, instrument: blurs.Instrument) -> tuple["Settings", list[str]]:
        """With notes for the user. A spacing that was given overrules the instrument's own."""
        source, notes = self.source.for_instrument(instrument.with_options(self.options))
        return replace(self, source=source), notes

    def sampling(self, frame: Sequence[int]) -> Sampling | None:
        return self.source.sampling(frame, self.options)


def checked_weight(weight: Any) -> Weight:
    if isinstance(weight, str) and weight == "auto":
        return weight
    try:
        is_tensor = isinstance(weight, Tensor)
        values = weight if is_tensor else torch.as_tensor(weight, dtype=torch.float64, device="cpu")
        valid = is_opaque(values) or bool(((values >= 0) & (values < math.inf)).all())
    except (TypeError, ValueError, RuntimeError):
        valid = False
    if not valid or values.numel() == 0:
        raise ValueError(f"weight must be auto or a number from 0; got {weight!r}")
    return values if isinstance(weight, Tensor) or values.ndim else float(values)
