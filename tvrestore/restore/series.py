"""One plan for all planes of a series, so that a still specimen does not flicker."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tvrestore.restore import execution
from tvrestore.restore.convergence import Restored
from tvrestore.restore.pieces import Piece, Reader
from tvrestore.restore.plan import Plan
from tvrestore.restore.planning import plan, plan_in_series
from tvrestore.restore.settings import Settings
from tvrestore.restore.survey import Origin, Survey, extremes_by_tile
from tvrestore.runtime.tracing import is_opaque

_SURVEYED = 5


def surveyed_planes(ends: Sequence[Tensor]) -> list[int]:
    """The middles of equal runs of the planes that are not blank, from each plane's extremes."""
    lit = [index for index, own in enumerate(ends) if not _is_blank(own)] or [0]
    return sorted({lit[len(lit) * (2 * run + 1) // (2 * _SURVEYED)] for run in range(_SURVEYED)})


def _is_blank(ends: Tensor) -> bool:
    return not is_opaque(ends) and bool(ends[:, 0].min() >= ends[:, 1].max())


def shared_plan(surveys: Sequence[Survey], ends: Sequence[Tensor], settings: Settings) -> Plan:
    """From the surveys of some planes, and for every plane `extremes_of` its parts.

    The blur and the weight are those of a typical plane. A blank or dim one has no say.
    """
    spreads = np.array([float(survey.windows.std(correction=0)) for survey in surveys])
    telling = [i for i in spreads.argsort(kind="stable") if 2 * spreads[i] >= spreads.max()]
    lit = torch.cat([own for own in ends if not _is_blank(own)] or list(ends))
    return plan(surveys[telling[len(telling) // 2]].spanning(lit), settings)


def plan_series(
    readers: Sequence[Reader], shape: Sequence[int], settings: Settings, origin: Origin
) -> Plan:
    """For planes of `shape`, `(1, C, *frame)`, each with its own reader."""
    ends = [extremes_by_tile(read, shape)[1] for read in readers]
    sampling = settings.sampling(shape[2:])
    surveys = [Survey.of(readers[i], shape, sampling) for i in surveyed_planes(ends)]
    surveys = [replace(survey, origin=origin) for survey in surveys]
    return shared_plan(surveys, ends, settings)


def restore_series(piece: Piece, settings: Settings) -> Restored:
    """For planes in memory, `(count, C, *frame)`."""
    count, *shape = piece.pixels.shape
    readers = [piece.rows([row]).crop for row in range(count)]
    shared = plan_series(readers, (1, *shape), settings, Origin())
    survey = Survey.of(piece.crop, piece.pixels.shape)
    return execution.restore(piece, plan_in_series(shared, survey, settings.options))
