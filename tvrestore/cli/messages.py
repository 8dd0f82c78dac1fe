"""What the user reads. File names pass through as plain text, whatever they hold."""

import contextlib
import json
import math
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import NoReturn

import typer

from tvrestore.jobs.outcome import cause_of

FAILED, BAD_USAGE, INTERRUPTED = 1, 2, 130


def printable(text: object) -> str:
    """With control characters spelled out, so that a name cannot steer a terminal."""
    kept = "\u200c\u200d\u00a0\u202f\u3000"  # Joiners and spaces that ordinary names contain.
    return "".join(c if c.isprintable() or c in kept else ascii(c)[1:-1] for c in str(text))


def say(line: object) -> None:
    print(printable(line), file=sys.stderr, flush=True)


def fail(cause: object, status: int) -> NoReturn:
    say(f"tvrestore: error: {cause}")
    raise typer.Exit(status)


@contextlib.contextmanager
def failing(status: int, subject: object = None) -> Iterator[None]:
    """Turn an error in the block into one line and an exit status."""
    try:
        yield
    except (ValueError, TypeError, OSError, MemoryError) as error:
        subject = subject or getattr(error, "filename", None)
        cause = str(error) if isinstance(error, TypeError) else cause_of(error)
        fail(f"{subject}: {cause}" if subject else cause, status)
    except KeyboardInterrupt:
        fail("interrupted", INTERRUPTED)


def print_json(record: Mapping[str, object]) -> None:
    """One line of strict JSON, which has no word for infinity."""
    finite = {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in record.items()
    }
    print(json.dumps(finite), flush=True)


@contextlib.contextmanager
def progress_bar(total: int, quiet: bool) -> Iterator[Callable[[float], None]]:
    """A bar with the time remaining, on a terminal. Yields the function that advances it."""
    from rich.console import Console

    console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    if quiet or not console.is_terminal:
        yield (lambda amount: None) if quiet else _plain_progress(total)
        return
    from rich import progress

    columns = (
        progress.SpinnerColumn(),
        progress.BarColumn(),
        progress.TextColumn("{task.completed:.0f} of {task.total} files, {task.percentage:.0f}%"),
        progress.TimeElapsedColumn(),
        progress.TextColumn("elapsed"),
        progress.TimeRemainingColumn(),
        progress.TextColumn("remaining"),
    )
    with progress.Progress(
        *columns,
        console=console,
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        speed_estimate_period=300,
    ) as bar:
        task = bar.add_task("", total=total)
        yield lambda amount: bar.advance(task, amount)


def _plain_progress(total: int, every: float = 15.0) -> Callable[[float], None]:
    """For a log file or a batch queue: a line now and then."""
    from datetime import timedelta
    from time import monotonic

    start = last = monotonic()
    done = 0.0

    def advance(amount: float) -> None:
        nonlocal done, last
        done += amount
        if monotonic() - last >= every and done < total - 1e-6:
            last = monotonic()
            left = timedelta(seconds=round((last - start) * (total - done) / done))
            say(f"{done / total:.0%} done, {left} remaining")

    return advance
