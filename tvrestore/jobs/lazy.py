"""A Dask array in, and a lazy Dask array out, with the same tiles as in one process."""

import dataclasses
from typing import Any

import dask
import dask.array
import numpy as np
import torch

from tvrestore.jobs.devices import pick_device
from tvrestore.restoring import tiling, units
from tvrestore.restoring.applying import apply
from tvrestore.restoring.arrays import ChannelLayout, deblur_array
from tvrestore.restoring.planning import Plan, plan
from tvrestore.restoring.sampling import Sample, Sampling
from tvrestore.restoring.settings import Settings
from tvrestore.restoring.survey import Piece, Survey


def deblur_lazily(array: Any, settings: Settings, channel_axis: int | None) -> Any:
    """Nothing is computed here: even the blur and the weight are tasks of the graph."""
    if any(np.isnan(size) for size in array.shape):
        raise ValueError("array has chunks of unknown size; call compute_chunk_sizes() first")
    layout = ChannelLayout.of(array.shape, channel_axis, settings.source.rank)
    batch = layout.to_batch(array)
    shape = batch.shape
    tiles = _widest_tiles(settings, shape)
    # Dask would take a dataclass apart to look for lazy values.
    whole = dask.delayed(settings, traverse=False)
    if len(tiles) < 2:
        restored = dask.delayed(deblur_array)(array, whole, channel_axis)
        return dask.array.from_delayed(restored, array.shape, array.dtype)

    windows = [batch[:, :, *window] for window in tiling.survey_windows(shape[2:])]
    sampling = settings.sampling(shape[2:])
    sample = sampling and _sample(batch, sampling)
    planned = dask.delayed(_plan)(whole, shape, windows, batch.min(), batch.max(), sample)
    counts = [len({tile.core[axis].start for tile in tiles}) for axis in range(len(shape) - 2)]
    grid = np.empty(counts, dtype=object)
    for index, tile in enumerate(tiles):
        core = dask.delayed(_restore)(_window(batch, tile.window), tile.window, tile.core, planned)
        sides = (span.stop - span.start for span in tile.core)
        grid[np.unravel_index(index, counts)] = dask.array.from_delayed(
            core, (*shape[:2], *sides), array.dtype
        )
    return layout.from_batch(dask.array.block(grid.tolist()))


def _widest_tiles(settings: Settings, shape: tuple[int, ...]) -> list[tiling.Tile]:
    """For the largest blur that the source can yield. A task trims its window to the real need."""
    source, options = settings.source, settings.options
    sides, periodic = source.largest_sides(shape, options), options.boundary == "periodic"
    return tiling.cut(shape[1:], sides, options.tile, periodic, source.is_estimate) if sides else []


def _window(batch: Any, window: tiling.Region) -> Any:
    for axis, span in enumerate(window, start=2):
        inside = span.start >= 0 and span.stop <= batch.shape[axis]
        places = span if inside else np.arange(span.start, span.stop) % batch.shape[axis]
        batch = batch[(slice(None),) * axis + (places,)]
    return batch


def _sample(batch: Any, sampling: Sampling) -> Any:
    def values(region: tiling.Region) -> Any:
        return dask.delayed(_working)(batch[:, :, *region])

    strips = [dask.delayed(sampling.reduced)(values(strip)) for strip in sampling.strips]
    return dask.delayed(sampling.sample)(strips, [values(w) for w in sampling.windows])


def _working(array: np.ndarray) -> torch.Tensor:
    return units.to_working(units.from_numpy(array))


@torch.no_grad()
def _plan(
    settings: Settings,
    shape: tuple[int, ...],
    windows: list[np.ndarray],
    least: Any,
    most: Any,
    sample: Sample | None,
) -> Plan:
    ends = _working(np.array([[least], [most]]))
    pieces = [Piece(units.from_numpy(window)) for window in windows]
    survey = Survey.from_parts(shape, pieces, ends[None])
    return plan(dataclasses.replace(survey, sample=sample), settings)


@torch.no_grad()
def _restore(
    pixels: np.ndarray, place: tiling.Region, core: tiling.Region, planned: Plan
) -> np.ndarray:
    tile = planned.tile_around(core)
    device = pick_device("auto" if planned.scale.dtype == torch.float32 else "cpu")
    piece = Piece(units.from_numpy(pixels[..., *tiling.counted_from(place, tile.window)]))
    restored = apply(planned.mapped(lambda tensor: tensor.to(device)), tile, piece.to(device))
    return restored.pixels.cpu().numpy().astype(pixels.dtype, copy=False)
