"""A Dask array in, and a lazy Dask array out, with the same tiles as in one process."""

import dataclasses
from typing import Any

import dask
import dask.array
import numpy as np
import torch

from tvrestore.estimation.blur import largest_side
from tvrestore.jobs.devices import pick_device
from tvrestore.restoring import applying, blurs, tiling, units
from tvrestore.restoring.arrays import ChannelLayout, deblur_array
from tvrestore.restoring.recipe import Recipe
from tvrestore.restoring.restorer import Restorer
from tvrestore.restoring.sampling import Sample, Sampling
from tvrestore.restoring.survey import Piece, Survey


def deblur_lazily(array: Any, restorer: Restorer, channel_axis: int | None) -> Any:
    """Nothing is computed here: even the blur and the weight are tasks of the graph."""
    if any(np.isnan(size) for size in array.shape):
        raise ValueError("array has chunks of unknown size; call compute_chunk_sizes() first")
    layout = ChannelLayout.of(array.shape, channel_axis, restorer._rank)
    batch = layout.to_batch(array)
    shape = batch.shape
    tiles = _tiles(restorer, shape)
    if len(tiles) == 1:
        whole = dask.delayed(deblur_array)(array, restorer, channel_axis)
        return dask.array.from_delayed(whole, array.shape, array.dtype)

    windows = [batch[:, :, *window] for window in tiling.survey_windows(shape[2:])]
    sampling = restorer._sampling(shape[2:])
    sample = sampling and _sample(batch, sampling)
    recipe = dask.delayed(_settle)(restorer, shape, windows, batch.min(), batch.max(), sample)
    counts = [len({tile.core[axis].start for tile in tiles}) for axis in range(len(shape) - 2)]
    grid = np.empty(counts, dtype=object)
    for index, tile in enumerate(tiles):
        core = dask.delayed(_restore)(
            _window(batch, tile.window), tile.window, index, shape, recipe
        )
        sides = (span.stop - span.start for span in tile.core)
        grid[np.unravel_index(index, counts)] = dask.array.from_delayed(
            core, (*shape[:2], *sides), array.dtype
        )
    return layout.from_batch(dask.array.block(grid.tolist()))


def _tiles(restorer: Restorer, shape: tuple[int, ...]) -> list[tiling.Tile]:
    options, psf = restorer._options, restorer.psf
    estimated = psf is None or bool(restorer._provenance)
    if blurs.is_operator(psf):
        return tiling.cut(shape[1:], (1, 1), None)
    if isinstance(psf, torch.Tensor):
        sides = blurs.used_sides(blurs.for_batch(psf, shape))[0]
    else:
        sides = (
            largest_side(options.psf_size),
        ) * 2  # Each task trims its window to the real need.
    return tiling.cut(shape[1:], sides, options.tile, options.boundary == "periodic", estimated)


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
def _settle(
    restorer: Restorer,
    shape: tuple[int, ...],
    windows: list[np.ndarray],
    least: Any,
    most: Any,
    sample: Sample | None,
) -> Recipe:
    ends = _working(np.array([[least], [most]]))
    pieces = [Piece(units.from_numpy(window)) for window in windows]
    survey = Survey.from_parts(shape, pieces, ends[None])
    return restorer._settle(dataclasses.replace(survey, sample=sample))


@torch.no_grad()
def _restore(
    window: np.ndarray, place: tiling.Region, index: int, shape: tuple[int, ...], recipe: Recipe
) -> np.ndarray:
    whole = recipe.tiles(shape)[index]
    tile = tiling.Tile(*(tiling.counted_from(place, r) for r in (whole.core, whole.window)))
    device = pick_device("auto" if recipe.scale.dtype == torch.float32 else "cpu")
    piece = Piece(units.from_numpy(window).to(device))
    core, _ = applying.restore_tile(
        lambda region: applying.crop(piece, region), window.shape, tile, recipe.to(device, None)
    )
    return core.cpu().numpy().astype(window.dtype, copy=False)
