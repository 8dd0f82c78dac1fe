"""One plan for all planes of a series, so that a still specimen does not flicker."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from tvrestore.restoring import execution
from tvrestore.restoring.applying import Restored
from tvrestore.restoring.pieces import Piece, Reader
from tvrestore.restoring.planning import Plan, plan, plan_in_series
from tvrestore.restoring.settings import Settings
from tvrestore.restoring.survey import Survey, extremes_by_tile

_SURVEYED = 5


def surveyed_planes(count: int) -> list[int]:
    """The middles of equal runs of the series."""
    return sorted({count * (2 * run + 1) // (2 * _SURVEYED) for run in range(_SURVEYED)})


def shared_plan(surveys: Sequence[Survey], ends: Tensor, settings: Settings) -> Plan:
    """From the surveys of some planes, and `extremes_of` every part of every plane.

    The blur and the weight are those of a typical plane. A blank or dim one has no say.
    """
    spreads = np.array([float(survey.windows.std(correction=0)) for survey in surveys])
    telling = [i for i in spreads.argsort(kind="stable") if 2 * spreads[i] >= spreads.max()]
    return plan(surveys[telling[len(telling) // 2]].spanning(ends), settings)


def plan_series(readers: Sequence[Reader], shape: Sequence[int], settings: Settings) -> Plan:
    """For planes of `shape`, `(1, C, *frame)`, each with its own reader."""
    ends = torch.cat([extremes_by_tile(read, shape)[1] for read in readers])
    sampling = settings.sampling(shape[2:])
    surveys = [Survey.of(readers[i], shape, sampling) for i in surveyed_planes(len(readers))]
    return shared_plan(surveys, ends, settings)


def restore_series(piece: Piece, settings: Settings) -> Restored:
    """For planes in memory, `(count, C, *frame)`."""
    count, *shape = piece.pixels.shape
    readers = [piece.rows([row]).crop for row in range(count)]
    shared = plan_series(readers, (1, *shape), settings)
    survey = Survey.of(piece.crop, piece.pixels.shape)
    return execution.restore(piece, plan_in_series(shared, survey, settings.options))
