"""From the command's arguments to a list of files and their outputs, before any work starts."""

import contextlib
import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from tvrestore.files.formats import FORMATS, format_named, format_of, is_raw, is_store, members_of
from tvrestore.files.publishing import clear_leftovers
from tvrestore.jobs.records import Records, Standing

SUFFIX, _FUSED = "_deblurred", "_fused"


@dataclass(frozen=True)
class Item:
    """One file to restore. `sidecars` are its other outputs, by purpose."""

    source: Path
    output: Path
    reference: Path | None = None
    sidecars: dict[str, Path] = field(default_factory=dict)
    is_redone: bool = False  # Its output is stale, and may be replaced.

    def within(self, folder: Path) -> "Item":
        reference = self.reference and folder / self.reference
        return Item(folder / self.source, folder / self.output, reference, self.sidecars)

    def output_format(self, source_format: str) -> str:
        """A file that keeps its extension keeps its format, even if the two disagree."""
        if FORMATS[source_format].written_as:
            return format_named(self.output) or "TIFF"
        if self.output.suffix.lower() == self.source.suffix.lower():
            return source_format
        return format_named(self.output) or source_format


@dataclass
class Worklist:
    items: list[Item] = field(default_factory=list)
    refused: list[tuple[Path, str]] = field(default_factory=list)
    finished: list[Item] = field(default_factory=list)  # by an earlier run
    notes: list[str] = field(default_factory=list)


def list_work(
    inputs: Sequence[str],
    output: str | None,
    *,
    reference: Path | None = None,
    sidecars: dict[str, Path] | None = None,
    psf: Path | None = None,
    log: Path | None = None,
    overwrite: bool = False,
    mask: Path | None = None,
    resume: Records | None = None,
) -> Worklist:
    """Raises ValueError for bad usage. The run's other files are never taken for inputs."""
    result, reserved = Worklist(), [path for path in (psf, log, mask) if path]
    # A store that a killed run had set aside is put back first: it may be an input.
    clear_leftovers(Path(argument) for argument in inputs if not os.path.lexists(argument))
    sources, several = _sources(inputs, [*reserved, *([reference] if reference else [])], result)
    sources, sets = _one_of_each_set(sources, result)
    outputs = _outputs(sources, output, several)
    items = [
        Item(
            source,
            target,
            reference / source.name if reference and reference.is_dir() else reference,
            {
                kind: _for_file(path, target) if several else path
                for kind, path in (sidecars or {}).items()
            },
        )
        for source, target in zip(sources, outputs, strict=True)
    ]
    # The shell expands *.png to the outputs of an earlier run as well.
    made = {
        _key(p)
        for i in items
        for p in (i.output, *i.sidecars.values())
        if _key(p) != _key(i.source)
    }
    earlier = {i.source for i in items if _key(i.source) in made and (output is None or sidecars)}
    items = [item for item in items if item.source not in earlier]
    _check_distinct(items, reserved)
    clear_leftovers(
        filter(None, [log, *(p for i in items for p in (i.output, *i.sidecars.values()))])
    )
    read = [psf, mask, *(path for item in items for path in (item.source, item.reference))]
    if log and _key(log) in {_key(path) for path in read if path}:
        raise ValueError(f"{log} would be written over a file that this run also uses")
    unrecorded = 0
    for item in items:
        in_place = _key(item.output) == _key(item.source)
        if resume and in_place:
            raise ValueError(
                "--resume cannot tell which files are done when they are replaced in place"
            )
        standing = (
            resume.standing(item.source, item.output) if resume and _is_image(item.output) else None
        )
        item = replace(item, is_redone=standing is Standing.STALE)
        unrecorded += standing is Standing.UNRECORDED
        if standing in (Standing.FINISHED, Standing.UNRECORDED):
            result.finished.append(item)
        elif _key(item.output) in sets.get(item.source, ()):
            problem = "it is one of a set of OME-TIFF files, which cannot be replaced in place"
            result.refused.append((item.source, f"{problem}; choose another output with -o"))
        elif obstacle := _obstacle(item, overwrite, bool(resume), in_place):
            changed = "it needs redoing, but its output was changed since: " * (
                standing is Standing.ALTERED
            )
            result.refused.append((item.source, changed + obstacle))
        else:
            result.items.append(item)
    if unrecorded:
        result.notes.append(f"{unrecorded} outputs have no record of their flags, and are kept")
    return result


def list_frames(inputs: Sequence[str], reserved: Sequence[Path]) -> list[Path]:
    """The files of a burst. Folders and globs pass over earlier results."""
    result = Worklist()
    paths, _ = _sources(inputs, reserved, result)
    for path, cause in result.refused:
        raise ValueError(f"{path}: {cause}")
    frames = [p for p in paths if str(p) in inputs or not _split(p)[0].endswith(_FUSED)]
    return frames or paths


def check_not_among(written: Sequence[Path], frames: Sequence[Path]) -> None:
    for path in written:
        if _key(path) in set(map(_key, frames)):
            raise ValueError(f"{path} is one of the frames; choose another name to write to")


def _one_of_each_set(
    sources: list[Path], result: Worklist
) -> tuple[list[Path], dict[Path, set[str]]]:
    """The files of an OME-TIFF set are one image, which the first that was named stands for."""
    kept, sets, taken = [], {}, set()
    for source in sources:
        if _key(source) not in taken:
            kept.append(source)
            if len(members := set(map(_key, members_of(source)))) > 1:
                sets[source] = members
                taken |= members
                result.notes.append(f"{source}: its set of {len(members)} files is restored as one")
    return kept, sets


def check_output_name(path: Path) -> None:
    if (name := format_named(path)) is None or FORMATS[name].written_as:
        known = ", ".join(kind.suffixes[0] for kind in FORMATS.values() if not kind.written_as)
        raise ValueError(f"cannot write {path}: its extension is not one of {known}")


def obstacle_to(path: Path, overwrite: bool) -> str | None:
    """Why `path` cannot be written, if that can be told now."""
    if _is_folder(path):
        return f"{path} is a folder"
    if is_raw(path):
        return f"{path} is a camera's raw file, which is never written; choose another with -o"
    if is_store(path) and format_named(path) not in (None, "OME-Zarr"):
        return f"{path} is a Zarr store"
    if os.path.lexists(path) and not overwrite:
        return f"{path} exists; pass --overwrite to replace it"
    if os.path.exists(path) and not _is_image(path):  # noqa: PTH110
        return f"{path} is not a regular file"
    if len(os.fsencode(path.name)) > 255:
        return f"the name {path.name} is too long; choose another with -o"
    folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        return f"cannot write {path}: {folder} is not a writable folder"
    return None


def _obstacle(item: Item, overwrite: bool, resume: bool, in_place: bool) -> str | None:
    if in_place and not overwrite:
        return "the output is the input itself; pass --overwrite to replace it"
    # An interrupted run may have written a file's sidecars and not yet the file.
    found = [obstacle_to(path, overwrite or resume) for path in item.sidecars.values()]
    return obstacle_to(item.output, overwrite or item.is_redone) or next(filter(None, found), None)


def _sources(
    inputs: Sequence[str], reserved: Sequence[Path], result: Worklist
) -> tuple[list[Path], bool]:
    """The files, each once, and whether the arguments could have named more than one."""
    sources: dict[str, Path] = {}
    several, passed_over = len(inputs) > 1, set(map(_key, reserved))
    for argument in inputs:
        path = Path(argument)
        if _is_folder(path) or (not os.path.lexists(path) and any(c in argument for c in "*?[")):
            matches = sorted(_matches(Path(), (*path.parts, *["*"] * _is_folder(path))))
            found = [p for p in matches if _is_fresh_image(p) and _key(p) not in passed_over]
            several = True
            if not found:
                result.refused.append((path, "no images to deblur were found"))
        elif os.path.exists(path):  # noqa: PTH110
            found = [path]
        else:
            found = []
            result.refused.append((path, "no such file"))
        for source in found:
            sources.setdefault(_key(source), source)
    return list(sources.values()), several


def _matches(folder: Path, parts: Sequence[str]) -> Iterator[Path]:
    """Expand a pattern. A part that names a folder which exists stands for just that folder."""
    if not parts:
        yield folder
    elif parts[1:] and os.path.isdir(folder / parts[0]):  # noqa: PTH112
        yield from _matches(folder / parts[0], parts[1:])
    else:
        names = glob.glob(parts[0] + os.sep * bool(parts[1:]), root_dir=folder, recursive=True)  # noqa: PTH207
        for name in dict.fromkeys([""] * (parts[0] == "**" and bool(parts[1:])) + names):
            yield from _matches(folder / name, parts[1:])


def _is_fresh_image(path: Path) -> bool:
    if not _is_image(path) or _split(path)[0].endswith(SUFFIX) or path.stem.endswith(SUFFIX):
        return False
    try:
        return bool(format_of(path) or (format_named(path) and path.suffix.lower() != ".gz"))
    except OSError:
        return False


def _is_image(path: Path) -> bool:
    """Whether it could be one: a file, or a store."""
    return os.path.isfile(path) or is_store(path)  # noqa: PTH113


def _is_folder(path: Path) -> bool:
    return os.path.isdir(path) and not is_store(path)  # noqa: PTH112


def _split(path: Path) -> tuple[str, str]:
    """The name and the extension, which may have two parts."""
    double = re.search(r"\.(fi?ts?\.(gz|fz)|ome\.(zarr|tiff?|btf|tf8))$", path.name, re.I)
    return (path.name[: double.start()], double[0]) if double else (path.stem, path.suffix)


def output_name(source: Path, mark: str = SUFFIX) -> str:
    """A format that is only read gives way to the one that it is written as."""
    name, extension = _split(source.absolute())
    with contextlib.suppress(OSError, ValueError):
        kind = format_of(source) or format_named(source)
        extension = (kind and FORMATS[kind].written_as) or extension
    return name + mark + extension


def fused_name(first: Path) -> str:
    """A video's frames fuse to a single picture."""
    return output_name(first, _FUSED).replace(f"{_FUSED}.ser", f"{_FUSED}.tif")


def names_folder(output: str) -> bool:
    target = Path(output)
    is_folder = _is_folder(target) or output.endswith(("/", os.sep)) or not target.suffix
    return is_folder and format_named(target) != "OME-Zarr"


def _outputs(sources: list[Path], output: str | None, several: bool) -> list[Path]:
    if output is None:
        return [source.parent / output_name(source) for source in sources]
    target = Path(output)
    if not names_folder(output) and (not several or format_named(target)):
        if len(sources) > 1:
            raise ValueError(f"-o {output} names one file, but there are {len(sources)} inputs")
        if sources and target.suffix.lower() != sources[0].suffix.lower():
            check_output_name(target)
        return [target] * len(sources)
    # Files that share a name keep the folders that tell them apart.
    namesakes = defaultdict(list)
    for source in sources:
        namesakes[source.name.casefold()].append(os.path.abspath(source.parent))  # noqa: PTH100
    return [
        target
        / os.path.relpath(
            source.parent / output_name(source, ""),
            os.path.commonpath(namesakes[source.name.casefold()]),
        )
        for source in sources
    ]


def _for_file(sidecar: Path, output: Path) -> Path:
    return sidecar.with_name(f"{sidecar.stem}_{output.name}{sidecar.suffix}")


def _check_distinct(items: list[Item], reserved: Sequence[Path]) -> None:
    readers = {_key(item.source): item for item in items}
    taken = {_key(path) for path in (*reserved, *(i.reference for i in items if i.reference))}
    for item in items:
        for path in (item.output, *item.sidecars.values()):
            reader = readers.get(_key(path))
            if _key(path) in taken or (reader and (reader is not item or path is not item.output)):
                raise ValueError(f"{path} would be written over a file that this run also uses")
            taken.add(_key(path))


def _key(path: Path) -> str:
    """The same for every name of one file, whether or not it exists yet."""
    return os.path.normcase(os.path.realpath(path))
