#!/usr/bin/env python3
"""Run one of the paper's four experiments on tvrestore.optim, and draw its curves and result."""

import argparse
import importlib
import json
import sys
from pathlib import Path


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", choices=["deblur", "lasso", "transport", "graph"])
    parser.add_argument("--quick", action="store_true", help="a small size, for tests")
    parser.add_argument("--json", action="store_true", help="print an object keyed by method")
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the pictures")
    parser.add_argument("--iterations", type=int, help="in place of the experiment's own count")
    parser.add_argument(
        "--size", choices=["small", "large"], help="lasso, transport: just this one"
    )
    parser.add_argument("--beta-sweep", action="store_true", help="deblur: also vary beta")
    parser.add_argument(
        "--dataset",
        choices=["california", "covertype", "synthetic"],
        default="california",
        help="graph: synthetic is random data of CoverType's size",
    )
    parser.add_argument("--data", type=Path, help="graph: a CSV file or its folder, not a download")
    options = parser.parse_args(arguments)
    if options.iterations is not None and options.iterations < 1:
        parser.error("--iterations must be at least 1")
    return options


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    experiment = importlib.import_module(f"experiments.{options.experiment}")
    try:
        options.out.mkdir(parents=True, exist_ok=True)
        cases = experiment.run(options)
    except (OSError, ValueError) as error:
        sys.exit(f"reproduce.py: {error}")
    if options.json:
        # Each method has the figures of the first case; with several, all are under "sizes".
        first = next(iter(cases.values()))
        sizes = {
            m: {"sizes": {c: cases[c][m] for c in cases}} if len(cases) > 1 else {} for m in first
        }
        print(json.dumps({method: first[method] | sizes[method] for method in first}))
        return
    for case, methods in cases.items():
        print(case)
        for method, figures in methods.items():
            shown = (
                f"{k} {v:.5g}" if isinstance(v, float) else f"{k} {v}" for k, v in figures.items()
            )
            print(f"  {method:14}{', '.join(shown)}")


if __name__ == "__main__":
    main()
