#!/usr/bin/env python3
"""Refit the weights in tvrestore/blind/scoring.py, and say how they do on scenes left out.

It takes about an hour of one core, or a few minutes once the trials are kept. Delete those after
changing how kernels are found or used. docs/quality.md lists the data.
"""

import argparse
import json
import pickle
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import torch
from selection import cases, fitting, measuring

from tvrestore.blind.scoring import WEIGHTS


def measured(case: cases.Case, folder: Path) -> dict:
    path = folder / f"{case.name.replace('/', ' in ')}.pickle"
    if not path.exists():
        path.write_bytes(pickle.dumps(measuring.trials(case)))
    return measuring.record(case, pickle.loads(path.read_bytes()))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with the data sets")
    parser.add_argument("--trials", type=Path, required=True, help="a folder to keep the trials in")
    parser.add_argument(
        "--only", nargs="+", default=WEIGHTS, choices=WEIGHTS, metavar="TERM", help="hold the rest"
    )
    options = parser.parse_args(arguments)
    options.trials.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(None, get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        records = list(
            pool.map(partial(measured, folder=options.trials), cases.every(options.data))
        )
    present = [fitting.outcome(record, WEIGHTS) for record in records]
    print("With the present weights:", *fitting.summary(records, present), sep="\n  ")
    left_out = fitting.summary(records, fitting.held_out(records, options.only))
    print("Refitted, on scenes that were left out:", *left_out, sep="\n  ")
    print(json.dumps(fitting.fitted(records, options.only), indent=4))


if __name__ == "__main__":
    main()
