"""The iteration under `torch.compile`, with a way back to eager mode."""

import functools
import warnings
from collections.abc import Callable

import torch

from tvrestore.optim.iteration import Splitting, State, advance
from tvrestore.optim.rules import Rule


class CompiledAdvance:
    """`advance`, compiled on first use for any size. If compiling fails it warns and runs eager."""

    def __init__(self) -> None:
        self.broken = False

    @functools.cached_property
    def _compiled(self) -> Callable[[Splitting, Rule, State], State]:
        return torch.compile(advance, dynamic=True, fullgraph=True)

    def first(self, problem: Splitting, rule: Rule, state: State) -> State:
        """The first step of a solve, which is where a new graph is built if one is needed."""
        import torch._dynamo
        import torch.fx.experimental._config as shapes

        # Without duck shapes a square image does not tie height to width for later calls.
        with (
            warnings.catch_warnings(),
            shapes.patch(use_duck_shape=False),  # type: ignore[attr-defined]
            torch._dynamo.config.patch(recompile_limit=64, specialize_float=True),
        ):
            # Inductor remarks that it leaves the complex FFTs alone, which is what we want.
            warnings.simplefilter("ignore")
            failure = None
            try:
                return self._compiled(problem, rule, state)
            except torch._dynamo.exc.TorchDynamoException as error:
                failure = str(error).strip().splitlines()[0]
        stepped = advance(problem, rule, state)  # A fault in the problem itself surfaces here.
        self.broken = True
        warnings.warn(f"torch.compile failed, so the solver runs eager: {failure}", stacklevel=2)
        return stepped

    def __call__(self, problem: Splitting, rule: Rule, state: State, fresh: bool) -> State:
        if self.broken:
            return advance(problem, rule, state)
        return self.first(problem, rule, state) if fresh else self._compiled(problem, rule, state)


compiled_advance = CompiledAdvance()
