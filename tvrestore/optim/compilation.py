"""Runs of iterations, eager or under `torch.compile`, with a way back to eager mode."""

import contextlib
import dataclasses
import functools
import logging
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from tvrestore.optim import prebuilt
from tvrestore.optim.blocks import each
from tvrestore.optim.diagnostics import movement
from tvrestore.optim.iteration import Splitting, State, advance
from tvrestore.optim.rules import Rule

# Several iterations in one graph share its call overhead and its buffers.
UNROLLED = 5
_OPTIONS: dict[str, Any] = {"size_asserts": False}


def stride(
    problem: Splitting, rule: Rule, state: State, count: int, measured: bool, scale: Tensor | None
) -> tuple[State, Tensor | None]:
    """Take `count` steps. If `measured`, also say how far the last one moved."""
    for _ in range(count - 1):
        state = _stored(advance(problem, rule, state))
    after = advance(problem, rule, state)
    if not measured:
        return after, None
    with torch.no_grad():
        return after, movement(problem, state, after, scale)


def _stored(state: State) -> State:
    """Inductor would keep the two ends of each relaxed step, and mix them again at every use."""
    if not torch.compiler.is_compiling():
        return state
    y, u = each(lambda t: t.as_strided(t.shape, t.stride()), (state.y, state.u))
    return dataclasses.replace(state, y=y, u=u)


@contextlib.contextmanager
def _quiet(name: str) -> Iterator[None]:
    def is_error(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR

    logging.getLogger(name).addFilter(is_error)
    try:
        yield
    finally:
        logging.getLogger(name).removeFilter(is_error)


class CompiledStride:
    """`stride`, compiled on first use for any size. If compiling fails it warns and runs eager."""

    def __init__(self) -> None:
        self.broken, self.may_keep = False, True

    @functools.cached_property
    def _compiled(self) -> Callable[..., tuple[State, Tensor | None]]:
        return torch.compile(stride, dynamic=True, fullgraph=True, options=dict(_OPTIONS))

    def __call__(self, *arguments: Any) -> tuple[State, Tensor | None]:
        if self.broken:
            return stride(*arguments)
        return self._kept(arguments) or self._traced(*arguments)

    def _kept(self, arguments: tuple) -> tuple[State, Tensor | None] | None:
        """From the user's cache, for one problem on the CPU. A batch shrinks as it is solved."""
        _, _, state, _, measured, _ = arguments
        if not self.may_keep or state.tau.numel() > 1:
            return None
        with (
            warnings.catch_warnings(),
            _quiet("torch.utils.cpp_extension"),
            _quiet("torch._inductor.ir"),
        ):
            warnings.simplefilter("ignore")
            try:
                moved = state.tau if measured else None
                return prebuilt.call(stride, arguments, (state, moved), _OPTIONS)
            except prebuilt.Unsuitable:
                return None
            except Exception:  # Tracing needs no cache, and will say so if there is no compiler.
                logging.getLogger(__name__).debug("no package was built", exc_info=True)
                self.may_keep = False
                return None

    def _traced(self, *arguments: Any) -> tuple[State, Tensor | None]:
        import torch._dynamo
        import torch.fx.experimental._config as shapes

        # Without duck shapes a square image does not tie height to width for later calls.
        with (
            warnings.catch_warnings(),
            _quiet("torch.utils.cpp_extension"),  # It remarks on CUDA even in a build for the CPU.
            shapes.patch(use_duck_shape=False),  # type: ignore[attr-defined]
            torch._dynamo.config.patch(recompile_limit=64, specialize_float=True),
        ):
            # Inductor remarks that it leaves the complex FFTs alone, which is what we want.
            warnings.simplefilter("ignore")
            try:
                return self._compiled(*arguments)
            except (
                torch._dynamo.exc.TorchDynamoException,
                torch._dynamo.exc.FailOnRecompileLimitHit,
            ) as error:
                failure = str(error).strip().partition("\n")[0]
        stepped = stride(*arguments)  # A fault in the problem surfaces here.
        self.broken = True
        warnings.warn(f"torch.compile failed, so the solver runs eager: {failure}", stacklevel=2)
        return stepped


compiled_stride = CompiledStride()
