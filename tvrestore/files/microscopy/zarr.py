"""OME-Zarr 0.4 and 0.5, a chunk at a time."""

import itertools
import json
import math
import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import zarr

from tvrestore.files import provenance, pyramids, storage
from tvrestore.files.document import Admission, Document, Metadata, Series
from tvrestore.files.microscopy import ome
from tvrestore.files.microscopy.zarr_chunks import check_chunks
from tvrestore.files.storage import Scratch, mapped
from tvrestore.files.tiff import dialects
from tvrestore.psf.optics import Channel

_ARRAY_FILES = (".zarray", ".zattrs", "zarr.json")
_MICRONS = {"angstrom": 1e-4, "nanometer": 1e-3, "micrometer": 1.0, "millimeter": 1e3, "meter": 1e6}
_AXES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}
_CHUNK = 512  # of a new store, whose pyramid ends at this size too
_BLOCK = 2**22  # samples that are moved at a time, if chunks are smaller
Facts = dict[str, Any]  # a group's attributes, as JSON
_DESCRIPTION = Path("OME", "METADATA.ome.xml")  # where bioformats2raw keeps the OME-XML


@dataclass(frozen=True)
class ZarrRecord:
    """Where a series came from. The writer copies all but its pixels from there."""

    store: Path = Path()
    levels: tuple[Path, ...] = ()  # within the store, finest first


def read(path: Path, name: str, admission: Admission, scratch: Scratch | None) -> Document:
    images = list(_images(path))
    if not images:
        raise ValueError("the Zarr store holds no OME image: it has no multiscales")
    arrays = [_opened(_levels(folder, facts)[0]) for folder, facts in images]
    extents = [
        (a.shape, _axes(facts), a.dtype) for a, (_, facts) in zip(arrays, images, strict=True)
    ]
    total = admission.check_all(extents, in_memory=scratch is None)
    for array, (folder, facts) in zip(arrays, images, strict=True):
        Admission().check(array.chunks, "Q" * array.ndim, array.dtype)
        check_chunks(array, _levels(folder, facts)[0])
    series = []
    for array, (folder, facts) in zip(arrays, images, strict=True):
        spill = scratch if total > storage.LARGE_BYTES else None
        pixels = storage.blank(array.shape, array.dtype, spill, always=True)
        for block in _blocks(array.shape, array.chunks):
            mapped(pixels, "r+")[block] = array[block]
        levels = tuple(level.relative_to(path) for level in _levels(folder, facts))
        shown = facts.get("omero", {}).get("channels", ())
        labelled = tuple(Channel(str(c.get("label") or "")) for c in shown)
        series.append(
            Series(
                pixels,
                _axes(facts),
                spacing=_spacing(facts["multiscales"][0]),
                metadata=Metadata(
                    record=ZarrRecord(path.absolute(), levels), losses=_losses(folder)
                ),
                name=str(facts["multiscales"][0].get("name") or ""),
                channels=_described_channels(folder) or labelled or (Channel(),),
            )
        )
    return Document(name, tuple(series))


def _losses(folder: Path) -> tuple[str, ...]:
    return ("the labels",) * (folder / "labels").is_dir() + ("the pyramid",)


def _described_channels(folder: Path) -> tuple[Channel, ...]:
    """From the OME-XML of the bioformats2raw store that holds this image, if there is one."""
    folder = folder.resolve()
    for root in folder.parents[:3]:  # A plate has its fields within rows and wells.
        if (root / _DESCRIPTION).is_file():
            images = ome.channels_in((root / _DESCRIPTION).read_text(encoding="utf-8"))
            listed = _attributes(root / "OME")[0].get("series") or map(str, range(len(images)))
            return dict(zip(listed, images, strict=False)).get(
                folder.relative_to(root).as_posix(), ()
            )
    return ()


def _attributes(folder: Path) -> tuple[Facts, bool]:
    """A node's OME attributes, and whether it is a group."""
    if (folder / "zarr.json").is_file():
        node = json.loads((folder / "zarr.json").read_bytes())
        return node.get("attributes", {}).get("ome", {}), node["node_type"] == "group"
    has_facts, is_group = (folder / ".zattrs").is_file(), (folder / ".zgroup").is_file()
    return json.loads((folder / ".zattrs").read_bytes()) if has_facts else {}, is_group


def _images(folder: Path) -> Iterator[tuple[Path, Facts]]:
    """A store's own image, or those of a plate or a collection. Labels lie within an image."""
    facts, is_group = _attributes(folder)
    if "multiscales" in facts:
        yield folder, facts
    elif is_group:
        for child in sorted(folder.iterdir()):
            yield from _images(child) if child.is_dir() and not child.is_symlink() else ()


def _levels(folder: Path, facts: Facts) -> list[Path]:
    names = [level["path"] for scales in facts["multiscales"] for level in scales["datasets"]]
    levels = [folder / name for name in dict.fromkeys(names)]
    if any(Path(name).is_absolute() or ".." in Path(name).parts for name in names):
        raise ValueError("the Zarr store names an array outside itself")
    return levels


def _opened(path: Path, mode: Literal["r", "r+"] = "r") -> zarr.Array:
    return zarr.open_array(str(path), mode=mode)


def _axes(facts: Facts) -> str:
    axes = facts["multiscales"][0].get("axes") or "tczyx"
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in axes]
    kinds = {"time": "T", "channel": "C", "space": "Z"}
    named = (kinds.get(a.get("type", "")) or a["name"].upper() for a in axes[:-2])
    return "".join(letter if letter in _AXES else "Q" for letter in named) + "YX"


def _spacing(scales: Facts) -> dict[str, float]:
    steps = [
        *scales["datasets"][0].get("coordinateTransformations", ()),
        *scales.get("coordinateTransformations", ()),
    ]
    sizes = np.atleast_1d(np.prod([step["scale"] for step in steps if "scale" in step], 0))
    found = zip(_axes({"multiscales": [scales]}), scales.get("axes", ()), sizes, strict=False)
    return {
        letter: float(size) * _MICRONS[axis["unit"]]
        for letter, axis, size in found
        if letter in "ZYX" and isinstance(axis, dict) and axis.get("unit") in _MICRONS and size > 0
    }


def _blocks(shape: Sequence[int], chunks: Sequence[int]) -> Iterator[tuple[slice, ...]]:
    """Whole chunks, several together if they are small."""
    sides = list(chunks)
    for axis in reversed(range(len(sides))):
        room = max(_BLOCK // math.prod(sides), 1)
        sides[axis] *= min(room, math.ceil(shape[axis] / sides[axis]))
    runs = (
        [slice(s, min(s + side, n)) for s in range(0, n, side)]
        for n, side in zip(shape, sides, strict=True)
    )
    return itertools.product(*runs)


def write(document: Document, path: Path) -> list[str]:
    if isinstance(document.series[0].metadata.record, ZarrRecord):
        _copy_all_but_pixels(document, path)
        stores = [(s.pixels, s.metadata.own(ZarrRecord).levels) for s in document.series]
    else:
        stores = [_create(document.series[0], path)]
    for pixels, levels in stores:
        arrays = [_opened(path / level, "r+") for level in levels]
        for block in _blocks(arrays[0].shape, arrays[0].shards or arrays[0].chunks):
            arrays[0][block] = np.array(mapped(pixels)[block])
        for number, coarse in enumerate(arrays[1:], start=1):
            finer = [a for a in arrays[:number] if np.all(np.array(a.shape) >= coarse.shape)]
            _reduce(finer[-1], coarse)
    if document.recipe:
        _record(document.recipe, path)
    return []


def _record(recipe: provenance.Recipe, store: Path) -> None:
    is_new = (store / "zarr.json").is_file()
    path = store / ("zarr.json" if is_new else ".zattrs")
    facts = json.loads(path.read_bytes()) if path.is_file() else {}
    (facts.setdefault("attributes", {}) if is_new else facts)[provenance.KEY] = recipe
    path.write_text(json.dumps(facts, indent=2))
    if (summary := store / ".zmetadata").is_file():  # Readers that find this one look no further.
        known = json.loads(summary.read_bytes())
        known["metadata"][".zattrs"] = facts
        summary.write_text(json.dumps(known, indent=2))


def _reduce(fine: zarr.Array, coarse: zarr.Array) -> None:
    edges = list(map(pyramids.edges, fine.shape, coarse.shape))
    for block in _blocks(coarse.shape, coarse.shards or coarse.chunks):
        pairs = list(zip(edges, block, strict=True))
        under = np.asarray(
            fine[tuple(slice(int(e[span.start]), int(e[span.stop])) for e, span in pairs)]
        )
        coarse[block] = pyramids.means(under, [e[span] - e[span.start] for e, span in pairs])


def _copy_all_but_pixels(document: Document, path: Path) -> None:
    store = document.series[0].metadata.own(ZarrRecord).store
    dtypes = {
        level: s.pixels.dtype
        for s in document.series
        for level in s.metadata.own(ZarrRecord).levels
    }

    def chunks(folder: str, names: list[str]) -> list[str]:
        is_level = Path(folder).relative_to(store) in dtypes
        return [name for name in names if is_level and name not in _ARRAY_FILES]

    # Contents only, since the source may be read-only.
    for folder, folders, files in os.walk(store, followlinks=True):
        skipped = chunks(folder, folders + files)
        folders[:] = [name for name in folders if name not in skipped]
        target = path / Path(folder).relative_to(store)
        target.mkdir()
        for name in set(files) - set(skipped):
            shutil.copyfile(Path(folder, name), target / name)
    changed = {level: t for level, t in dtypes.items() if _opened(path / level).dtype != t}
    for level, dtype in changed.items():
        _retype(path / level, dtype)
    if changed and (described := path / _DESCRIPTION).is_file():
        types = itertools.repeat(document.series[0].pixels.dtype)
        described.write_text(dialects.ome_retyped(described.read_text("utf-8"), types), "utf-8")
    if changed:  # Consolidated metadata would still tell of the old type.
        (path / ".zmetadata").unlink(missing_ok=True)
        if (root := path / "zarr.json").is_file():
            root.write_text(
                json.dumps(json.loads(root.read_bytes()) | {"consolidated_metadata": None})
            )


def _retype(folder: Path, dtype: np.dtype) -> None:
    old = _opened(folder)
    layout: Facts = (
        {"chunk_key_encoding": {"name": "v2", "separator": old.metadata.dimension_separator}}
        if old.metadata.zarr_format == 2
        else {
            "chunk_key_encoding": old.metadata.chunk_key_encoding,
            "dimension_names": old.metadata.dimension_names,
            "shards": old.shards,
        }
    )
    zarr.create_array(
        str(folder),
        shape=old.shape,
        chunks=old.chunks,
        dtype=dtype,
        compressors=old.compressors or None,
        attributes=dict(old.attrs),
        zarr_format=old.metadata.zarr_format,
        overwrite=True,
        **layout,
    )


def _create(series: Series, path: Path) -> tuple[storage.Pixels, tuple[Path, ...]]:
    """An empty store of version 0.4, which the most programs read."""
    pixels, letters = series.pixels, series.axes.replace("S", "C")
    unnamed = [letter for letter in letters if letter not in _AXES]
    letters = letters.replace(unnamed[0], "Z" if "T" in letters else "T") if unnamed else letters
    if len(set(letters) & set(_AXES)) < len(letters):
        raise ValueError(f"OME-Zarr cannot hold the axes {series.axes}; write a .tif")
    ordered = [letter for letter in _AXES if letter in letters]
    if "".join(ordered) != letters:
        pixels = mapped(pixels).transpose([letters.index(letter) for letter in ordered])
    sizes = dict(zip("ZYX", series.microns, strict=True))
    axes = [
        {"name": a.lower(), "type": _AXES[a]} | ({"unit": "micrometer"} if sizes.get(a) else {})
        for a in ordered
    ]
    count = max(math.ceil(math.log2(max(pixels.shape[-2:]) / _CHUNK)), 0) + 1
    datasets = []
    group = zarr.create_group(str(path), zarr_format=2)
    for level in range(count):
        factors = [2**level if letter in "YX" else 1 for letter in ordered]
        shape = [math.ceil(n / factor) for n, factor in zip(pixels.shape, factors, strict=True)]
        chunks = [min(n, _CHUNK) if a in "YX" else 1 for a, n in zip(ordered, shape, strict=True)]
        group.create_array(
            str(level),
            shape=tuple(shape),
            chunks=tuple(chunks),
            dtype=pixels.dtype,
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )
        scale = [(sizes.get(a) or 1.0) * factor for a, factor in zip(ordered, factors, strict=True)]
        datasets.append(
            {"path": str(level), "coordinateTransformations": [{"type": "scale", "scale": scale}]}
        )
    facts: Facts = {
        "multiscales": [{"version": "0.4", "name": series.name, "axes": axes, "datasets": datasets}]
    }
    if any(channel.name for channel in series.channels):
        top = 1 if pixels.dtype.kind == "f" else int(np.iinfo(pixels.dtype).max)
        look = {"color": "FFFFFF", "window": {"min": 0, "max": top, "start": 0, "end": top}}
        facts["omero"] = {"channels": [{"label": c.name, **look} for c in series.channels]}
    group.attrs.update(facts)
    return pixels, tuple(Path(str(level)) for level in range(count))
