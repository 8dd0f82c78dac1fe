#!/usr/bin/env python3
"""Measure tvrestore's speed and memory, beside its peers where they are installed."""

import argparse
import compileall
import importlib
import json
import os
from pathlib import Path

# Each part, and the module of `benchmarks` that has it.
PARTS = {
    **dict.fromkeys(("photograph", "real", "sharp", "busy", "slider", "log"), "jobs"),
    **dict.fromkeys(("command", "large", "files"), "commands"),
    **dict.fromkeys(("peers", "model", "blind"), "solving"),
    "field": "fields",
    "rules": "rules",
    **dict.fromkeys(("batch", "work"), "batches"),
    **dict.fromkeys(("volume", "stack"), "volumes"),
}


def name_of(device: str) -> str:
    import torch

    return torch.cuda.get_device_name(device) if device.startswith("cuda") else device


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; default all"
    )
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda, cuda:N or mps")
    parser.add_argument("--quick", action="store_true", help="small sizes and no compiling")
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for plot and figures")
    parser.add_argument("--photos", type=Path, nargs="+", default=[], help="files for `real`")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")

    os.environ.setdefault("TVRESTORE_REUSE_BUFFERS", "1")
    from rich.console import Console
    from rich.table import Table

    import tvrestore
    from tvrestore.jobs.devices import pick_device

    try:
        options.device = str(pick_device(options.device))
    except ValueError as error:
        parser.error(str(error))
    compileall.compile_dir(Path(tvrestore.__file__).parent, quiet=2)  # as an installation does
    options.out.mkdir(parents=True, exist_ok=True)
    for part in options.parts or PARTS:
        module = importlib.import_module(f"benchmarks.{PARTS[part]}")
        rows = getattr(module, part)(options)
        (options.out / f"benchmark_{part}.json").write_text(json.dumps(rows, indent=1))
        columns = list(dict.fromkeys(key for row in rows for key in row))
        table = Table(*columns, title=f"{part} on {name_of(options.device)}", box=None)
        for row in rows:
            cells = (row.get(column, "") for column in columns)
            table.add_row(
                *(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
            )
        Console(width=170).print(table)


if __name__ == "__main__":
    main()
