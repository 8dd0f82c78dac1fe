"""A function of dataclasses and tensors, compiled ahead of time and kept in the user's cache.

`torch.compile` traces anew in every process, which takes ten seconds even when its own cache is
warm. A package from AOTInductor loads in milliseconds, and serves every size of tensor.
"""

import atexit
import contextlib
import dataclasses
import functools
import hashlib
import os
import platform
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import platformdirs
import torch
from torch import Tensor

_LONGEST_FIXED = 4  # An axis of up to this length is part of what is compiled.
_UNUSED_SECONDS = 30 * 86400


class Unsuitable(Exception):
    """No package can stand for these arguments."""


def call(function: Callable[..., Any], arguments: tuple, like: Any, options: dict) -> Any:
    """`function(*arguments)`, whose result is laid out as `like` is."""
    tensors = [tensor.resolve_conj().contiguous() for tensor in _tensors(arguments)]
    layout = _layout(arguments, tensors)
    if layout not in _loaded:
        path = _folder() / f"{hashlib.sha256((_edition() + layout).encode()).hexdigest()[:32]}.pt2"
        if (package := _load(path)) is None:
            _build(function, arguments, tensors, options, path)
        _loaded[layout] = package or _loader(path)
    return _holding(like, iter(_loaded[layout].boxed_run(tensors)), lambda shape: shape)


_loaded: dict[str, Any] = {}
atexit.register(_loaded.clear)  # Each has a temporary folder, and the command skips the teardown.


@functools.lru_cache(256)
def _fields(kind: type) -> tuple[str, ...] | None:
    is_dataclass = dataclasses.is_dataclass(kind)
    return tuple(field.name for field in dataclasses.fields(kind)) if is_dataclass else None


def _parts(value: Any) -> tuple | None:
    if (names := _fields(value.__class__)) is not None:
        return tuple([getattr(value, name) for name in names])
    return value if isinstance(value, tuple) and not _is_shape(value) else None


def _is_shape(value: Any) -> bool:
    return isinstance(value, tuple) and bool(value) and all(type(n) is int for n in value)


def _tensors(value: Any) -> list[Tensor]:
    if isinstance(value, Tensor):
        return [value]
    return [tensor for part in _parts(value) or () for tensor in _tensors(part)]


def _holding(value: Any, tensors: Iterator[Tensor], resized: Callable[[tuple], tuple]) -> Any:
    """The same structure, with other tensors."""
    if isinstance(value, Tensor):
        return next(tensors)
    if (parts := _parts(value)) is None:
        return resized(value) if _is_shape(value) else value
    filled = tuple(_holding(part, tensors, resized) for part in parts)
    if (names := _fields(value.__class__)) is None:
        return filled
    return dataclasses.replace(value, **dict(zip(names, filled, strict=True)))


def _owner(shape: tuple, tensors: list[Tensor]) -> int:
    """Which tensor ends in this shape. The shape is taken to follow it."""
    for index in reversed(range(len(tensors))):
        if tensors[index].shape[-len(shape) :] == shape and min(shape) > 2 * _LONGEST_FIXED:
            return index
    raise Unsuitable


def _layout(value: Any, tensors: list[Tensor]) -> str:
    """All that the compiled code depends on."""
    if isinstance(value, Tensor):
        if not value.is_cpu or value.requires_grad:
            raise Unsuitable
        return f"{value.dtype}{[n if n <= _LONGEST_FIXED else 0 for n in value.shape]}"
    if _is_shape(value):
        return f"shape of {_owner(value, tensors)}"
    if value is None or isinstance(value, int | float):
        return repr(value)
    parts, kind = _parts(value), type(value)
    # A change to anyone else's class would go unnoticed.
    if parts is None or not (kind is tuple or kind.__module__.startswith("tvrestore.")):
        raise Unsuitable
    return f"{kind.__name__}({','.join(_layout(part, tensors) for part in parts)})"


def _folder() -> Path:
    return platformdirs.user_cache_path("tvrestore") / "compiled"


@functools.cache
def _edition() -> str:
    """A package is for one machine, one torch and one text of the solver."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    for package in ("model", "operators", "optim"):
        for path in sorted((root / package).glob("*.py")):
            digest.update(path.read_bytes())
    machine = platform.node(), platform.machine(), torch.backends.cpu.get_cpu_capability()
    return f"{machine}{torch.__version__}{digest.hexdigest()}"


def _loader(path: Path) -> Any:
    # The public wrapper of this class imports the whole compiler, which takes seconds.
    return torch._C._aoti.AOTIModelPackageLoader(str(path), "model", False, 1, -1)


def _load(path: Path) -> Any:
    """None if the package is missing or damaged."""
    try:
        with zipfile.ZipFile(path) as package:
            if package.testzip() is not None:
                return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return _loader(path)
    except (OSError, RuntimeError, ValueError, zipfile.BadZipFile):
        return None


def _build(
    function: Callable[..., Any], arguments: tuple, tensors: list[Tensor], options: dict, path: Path
) -> None:
    import torch._inductor.cpp_builder

    torch._inductor.cpp_builder.get_cpp_compiler()  # Without one, fail before the slow part.

    class Flat(torch.nn.Module):
        def forward(self, *inputs: Tensor) -> list[Tensor]:
            def resized(shape: tuple) -> tuple:
                return tuple(inputs[_owner(shape, tensors)].shape[-len(shape) :])

            return _tensors(function(*_holding(arguments, iter(inputs), resized)))

    free = tuple(
        {axis: torch.export.Dim.AUTO for axis, n in enumerate(t.shape) if n > _LONGEST_FIXED}
        for t in tensors
    )
    with torch.inference_mode(False), torch.no_grad():
        copies = tuple(tensor.clone() for tensor in tensors)  # so that none are taken for one
        program = torch.export.export(Flat(), copies, dynamic_shapes=(free,), strict=False)
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            built = Path(folder, path.name)
            settings = options | {"cpp.dynamic_threads": True}
            torch._inductor.aoti_compile_and_package(
                program, package_path=str(built), inductor_configs=settings
            )
            built.replace(path)
    for old in path.parent.glob("*.pt2"):
        with contextlib.suppress(OSError):
            if old.stat().st_mtime < time.time() - _UNUSED_SECONDS:
                old.unlink()
