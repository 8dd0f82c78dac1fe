"""Run several methods on one problem, and draw the paper's four curves."""

import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from tvrestore import optim

Figures = dict[str, dict[str, Any]]  # by method


@dataclass
class Comparison:
    solutions: dict[str, optim.Solution]
    seconds: dict[str, float]

    @classmethod
    def of(
        cls,
        problem: optim.Problem,
        x0: Any,
        methods: dict[str, dict],
        iterations: int,
        **shared: Any,
    ) -> "Comparison":
        """`methods` has the arguments of `optim.solve` that differ among them."""
        comparison = cls({}, {})
        for name, own in methods.items():
            print(f"running {name} for {iterations} iterations", file=sys.stderr)
            start = time.perf_counter()
            settings = {"max_iter": iterations, "tol": 0, "record": True} | shared | own
            comparison.solutions[name] = optim.solve(problem, x0, **settings)
            comparison.seconds[name] = time.perf_counter() - start
        return comparison

    def report(self, optimum: float, title: str, path: Path) -> Figures:
        """Draw the curves, and return their last values."""
        figure = Figure(figsize=(15, 3.8), layout="constrained")
        figure.suptitle(title)
        names = {
            "gap": "relative objective gap",
            "feasibility": "feasibility residual",
            "kkt": "KKT residual",
            "step": "primal step size",
        }
        panels, figures = figure.subplots(1, 4), {}
        for method, solution in self.solutions.items():
            curves = dict(solution.history)
            curves["gap"] = (curves["objective"].double() - optimum).abs() / abs(optimum)
            for axes, (key, name) in zip(panels, names.items(), strict=True):
                axes.plot(
                    range(1, len(curves[key]) + 1), curves[key].clamp_min(1e-17), label=method
                )
                axes.set(title=name, xlabel="iteration", yscale="log")
            last = {key: float(curves[key][-1]) for key in ("objective", *names)}
            figures[method] = last | {
                "iterations": int(solution.iterations),
                "seconds": self.seconds[method],
            }
        panels[0].legend()
        figure.savefig(path, dpi=90)
        return figures


def gallery(count: int, height: float = 3.4) -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.2 * count, height), layout="constrained")
    return figure, figure.subplots(1, count)


def sizes(options: Any, quick: tuple, small: tuple, large: tuple) -> list[tuple]:
    if options.quick:
        return [quick]
    return {"small": [small], "large": [large], None: [small, large]}[options.size]
