"""A Dask array in, and a lazy Dask array out, with the same tiles as in one process."""

import dataclasses
from collections.abc import Callable

import dask
import dask.array
import numpy as np
import torch
from dask.array import Array
from dask.array.utils import meta_from_array
from dask.delayed import Delayed
from numpy.typing import ArrayLike

from tvrestore.jobs.devices import device_for
from tvrestore.restore import arrays, series, tiling
from tvrestore.restore.applying import apply
from tvrestore.restore.pieces import Piece
from tvrestore.restore.plan import Plan
from tvrestore.restore.planning import plan, plan_in_series
from tvrestore.restore.sampling import Sample
from tvrestore.restore.settings import Settings
from tvrestore.restore.survey import Survey, extremes_of
from tvrestore.runtime.threads import plain_torch


def deblur_lazily(
    array: Array,
    settings: Settings,
    channel_axis: int | None,
    mask: ArrayLike | None,
    per_plane: bool,
    device: str,
) -> Array:
    """Nothing is computed here: even the blur and the weight are tasks of the graph."""
    if any(np.isnan(size) for size in array.shape):
        raise ValueError("array has chunks of unknown size; call compute_chunk_sizes() first")
    layout = arrays.Layout(array.shape, channel_axis, settings.source.rank)
    if mask is not None:
        missing = layout.missing(dask.array.asarray(mask)) | dask.array.ma.getmaskarray(array)
        hidden = dask.array.ma.masked_array(dask.array.ma.getdata(array), missing)
        whole = deblur_lazily(hidden, settings, channel_axis, None, per_plane, device)
        is_masked = isinstance(meta_from_array(array), np.ma.MaskedArray)
        return whole if is_masked else dask.array.ma.getdata(whole)

    planes = layout.to_planes(array)
    images = [planes[place][None] for place in np.ndindex(layout.leading)]
    own_kernels = settings.source.counts[0]
    if own_kernels not in (1, len(images)):
        raise ValueError(f"psf has kernels for {own_kernels} images, but there are {len(images)}")
    graph = _Graph(settings, device)
    if own_kernels > 1:
        parts = (settings.source.part(index, None) for index in range(len(images)))
        graphs = [_Graph(dataclasses.replace(settings, source=part), device) for part in parts]
        restored = [g.restored(i, g.plan(i)) for g, i in zip(graphs, images, strict=True)]
    elif per_plane or len(images) == 1:
        restored = [graph.restored(image, graph.plan(image)) for image in images]
    else:
        plans = graph.plans_in_series(images)
        restored = [graph.restored(*pair) for pair in zip(images, plans, strict=True)]
    return layout.from_planes(dask.array.concatenate(restored).reshape(planes.shape))


class _Graph:
    """Builds the tasks for images `(1, C, *frame)`."""

    def __init__(self, settings: Settings, device: str) -> None:
        self.settings, self.device = settings, device
        # Dask would take a dataclass apart to look for lazy values.
        self.whole = dask.delayed(settings, traverse=False)

    def plan(self, image: Array) -> Delayed:
        return _task(plan, self._survey(image, self._ends(image), sampled=True), self.whole)

    def plans_in_series(self, images: list[Array]) -> list[Delayed]:
        ends = [self._ends(image) for image in images]
        # Which planes are blank is not known yet, so any of them may have to be surveyed.
        chosen = _task(series.surveyed_planes, ends)
        surveys = [
            _task(_if_chosen, index, chosen, self._survey(image, ends[index], True))
            for index, image in enumerate(images)
        ]
        shared = _task(series.shared_plan, _task(_joined, surveys), ends, self.whole)
        return [
            _task(plan_in_series, shared, self._survey(image, own, False), self.whole.options)
            for image, own in zip(images, ends, strict=True)
        ]

    def _piece(self, pixels: Array) -> Delayed:
        return _task(arrays.piece_of, pixels, self.whole)

    def _ends(self, image: Array) -> Delayed:
        blocks = image.to_delayed().ravel()
        return _task(torch.stack, [_task(_extremes, block, self.whole) for block in blocks])

    def _survey(self, image: Array, ends: Delayed, sampled: bool) -> Delayed:
        places, sample = tiling.survey_windows(image.shape[2:]), None
        if sampled and (sampling := self.settings.sampling(image.shape[2:])):
            strips, details = (
                [self._piece(image[:, :, *region]).filled() for region in regions]
                for regions in (sampling.strips, sampling.windows)
            )
            sample = _task(sampling.sample, [_task(sampling.reduced, s) for s in strips], details)
        windows = [self._piece(image[:, :, *place]) for place in places]
        return _task(_survey, image.shape, windows, ends, sample)

    def restored(self, image: Array, planned: Delayed) -> Array:
        tiles, dtype = self._widest_tiles(image.shape), self.settings.options.dtype or image.dtype
        counts = [len({tile.core[axis].start for tile in tiles}) for axis in range(image.ndim - 2)]
        grid, meta = np.empty(counts, dtype=object), meta_from_array(image, dtype=dtype)
        for index, tile in enumerate(tiles):
            pixels = _window(image, tile.window)
            core = _task(_restore, pixels, tile.window, tile.core, planned, self.whole, self.device)
            shape = (*image.shape[:2], *(span.stop - span.start for span in tile.core))
            grid[np.unravel_index(index, counts)] = dask.array.from_delayed(core, shape, meta=meta)
        return dask.array.block(grid.tolist())

    def _widest_tiles(self, shape: tuple[int, ...]) -> list[tiling.Tile]:
        """For the largest blur that the source can yield. A task trims its window to its need."""
        source, options = self.settings.source, self.settings.options
        sides, periodic = source.largest_sides(shape, options), options.boundary == "periodic"
        tile, sides = (options.tile, sides) if sides else (None, (1,) * (len(shape) - 2))
        return tiling.cut(shape[1:], sides, tile, periodic, source.is_estimate).tiles()


def _task(function: Callable[..., object], *arguments: object) -> Delayed:
    return dask.delayed(_run)(function, *arguments)


def _run(function: Callable[..., object], *arguments: object) -> object:
    with torch.no_grad(), plain_torch(torch.device("cpu")):
        return function(*arguments)


def _if_chosen(index: int, chosen: list[int], survey: Survey) -> Survey | None:
    return survey if index in chosen else None


def _joined(surveys: list[Survey | None]) -> list[Survey]:
    return [survey for survey in surveys if survey is not None]


def _window(batch: Array, window: tiling.Region) -> Array:
    for axis, span in enumerate(window, start=2):
        inside = span.start >= 0 and span.stop <= batch.shape[axis]
        places = span if inside else np.arange(span.start, span.stop) % batch.shape[axis]
        batch = batch[(slice(None),) * axis + (places,)]
    return batch


def _extremes(block: np.ndarray, settings: Settings) -> torch.Tensor:
    return extremes_of(arrays.piece_of(block, settings))


def _survey(
    shape: tuple[int, ...], windows: list[Piece], ends: torch.Tensor, sample: Sample | None
) -> Survey:
    survey = Survey.from_parts(shape, tiling.survey_windows(shape[2:]), windows, ends)
    return dataclasses.replace(survey, sample=sample)


def _restore(
    pixels: np.ndarray,
    place: tiling.Region,
    core: tiling.Region,
    planned: Plan,
    settings: Settings,
    device_name: str,
) -> np.ndarray:
    tile = planned.decided.tiling.around(core)
    device = device_for(device_name, pixels.dtype, settings.options.dtype)
    pixels = pixels[..., *tiling.counted_from(place, tile.window)]
    piece = arrays.piece_of(pixels, settings).to(device)
    restored, convergence = apply(planned.mapped(lambda tensor: tensor.to(device)), tile, piece)
    arrays.warn_of_clipping(convergence)
    return arrays.like_input(restored.cpu().numpy(), pixels[..., *tile.inner], settings)
