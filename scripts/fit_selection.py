#!/usr/bin/env python3
"""Refit the weights in tvrestore/blind/scoring.py, and say how they do on scenes left out.

It takes about an hour of one core. docs/quality.md lists the data.
"""

import argparse
import itertools
import json
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import torch
from selection import cases, fitting, measuring

from tvrestore.blind.scoring import WEIGHTS


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder with the data sets")
    parser.add_argument(
        "--records", type=Path, required=True, help="a file of measured cases, which is added to"
    )
    parser.add_argument("--simulated", type=int, default=440, help="how many cases to simulate")
    options = parser.parse_args(arguments)
    lines = options.records.read_text().splitlines() if options.records.exists() else []
    records = [json.loads(line) for line in lines]
    known = {record["name"] for record in records}
    every = itertools.chain(
        cases.real(options.data), cases.simulated(options.data, options.simulated)
    )
    with ProcessPoolExecutor(None, get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        for record in pool.map(measuring.measured, (c for c in every if c.name not in known)):
            records.append(record)
            with options.records.open("a") as file:
                print(json.dumps(record), file=file)
    present = [fitting.outcome(record, WEIGHTS) for record in records]
    print("With the present weights:", *fitting.summary(records, present), sep="\n  ")
    left_out = fitting.summary(records, fitting.held_out(records))
    print("Refitted, on scenes that were left out:", *left_out, sep="\n  ")
    print(json.dumps(fitting.fitted(records), indent=4))


if __name__ == "__main__":
    main()
