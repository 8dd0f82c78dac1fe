"""Total-variation deblurring in PyTorch, with no trained weights."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tvrestore.blind import BlurEstimate
    from tvrestore.functional import deblur
    from tvrestore.fusion.arrays import fuse
    from tvrestore.inverse import DataTerm, Model
    from tvrestore.notices import RestorationWarning
    from tvrestore.restore.restorer import Restorer, estimate_psf
    from tvrestore.restore.result import Result

__version__ = "0.1.0"
__all__ = [
    "BlurEstimate",
    "DataTerm",
    "Model",
    "RestorationWarning",
    "Restorer",
    "Result",
    "deblur",
    "estimate_psf",
    "fuse",
]

# Imported on first use, so that the command line can answer --help without loading torch.
_HOMES = {
    "BlurEstimate": "blind",
    "DataTerm": "inverse",
    "Model": "inverse",
    "RestorationWarning": "notices",
    "Restorer": "restore.restorer",
    "Result": "restore.result",
    "deblur": "functional",
    "estimate_psf": "restore.restorer",
    "fuse": "fusion.arrays",
}
_MODULES = ("operators", "optim", "priors", "transforms")


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(importlib.import_module(f"tvrestore.{_HOMES[name]}"), name)
    if name in _MODULES:
        return importlib.import_module(f"tvrestore.{name}")
    raise AttributeError(f"module 'tvrestore' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
