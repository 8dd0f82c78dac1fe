"""What a job reports about each file. Plain data, small enough to send back from a worker."""

import errno
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tvrestore.jobs.worklist import Item
from tvrestore.psf.stored import StoredPsf

if TYPE_CHECKING:
    from tvrestore.blind import BlurEstimate
    from tvrestore.restore.tally import Tally


class Resolved(NamedTuple):
    """A resolution in pixels, as it was measured on the input and on the output."""

    measure: str
    before: float
    after: float


@dataclass(frozen=True)
class Report:
    """One restored plane or volume."""

    estimate: "BlurEstimate | None"  # None when the PSF was given
    description: str | None  # of a PSF that was computed
    sensor: str | None  # what was found of the camera's units
    advice: str  # on how to give the PSF, for an instrument's file
    varying: bool  # the blur changes across the frame
    gamma: float  # of the tone curve that was undone, or 1
    weight: float
    iterations: int
    converged: bool
    stop_reason: str
    plan: dict[str, object]
    tiles: int
    untouched: bool
    tally: "Tally"
    history: dict[str, np.ndarray]
    scale: float | None = None  # the value that counted as 1, if the image's own peak set it
    has_points: bool = False
    resolution: Resolved | None = None
    residual: np.ndarray | None = None  # in the middle of the first image, if it is to be drawn

    @property
    def blur(self) -> str | None:
        """In words, unless the user's own are all there is."""
        return self.estimate.description if self.estimate else self.description


@dataclass
class Outcome:
    """A finished file waits at `partial` until the job gives it its name."""

    item: Item
    error: str | None = None
    partial: Path | None = None
    too_large: bool = False  # for one task, so it was not started
    notes: list[str] = field(default_factory=list)
    reports: list[Report] = field(default_factory=list)
    facts: dict[str, object] = field(default_factory=dict)  # more for the JSON report
    damage: tuple[str, ...] = ()  # signs that the input is damaged
    preview: tuple[np.ndarray, np.ndarray] | None = None  # before and after, (C, H, W)
    psf: StoredPsf | None = None  # if it is to be saved or drawn


def warning_of(damage: str) -> str:
    return f"the file is damaged, so some of its pixels may be wrong: {damage}"


def killed_workers(error: object) -> bool:
    return type(error).__name__ == "KilledWorker"


def cause_of(error: BaseException) -> str:
    """One line for the user."""
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "the disk is full"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror.lower()
    if killed_workers(error):
        return "it brought down several workers; they may be short of memory"
    if isinstance(error, MemoryError) and not str(error):
        return "there is not enough memory"
    expected = isinstance(error, ValueError | OSError | MemoryError) and str(error)
    return " ".join((str(error) if expected else f"{type(error).__name__}: {error}").split())
