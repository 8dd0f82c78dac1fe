"""What each output was made from, so that `--resume` can tell a finished one from a stale one.

The records live in the user's state folder, one file of JSON lines for each output folder, so that
nothing but the outputs appears among the user's files. They are a help and no more: without one,
an output counts as finished if it is no older than its input.
"""

import contextlib
import enum
import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path

import platformdirs

from tvrestore.restore.options import Options

_VERSION = 1
_AUTO_NOISE = "auto_noise"


class Standing(enum.Enum):
    FINISHED = enum.auto()
    UNRECORDED = enum.auto()  # It is newer than its input, but its flags are not known.
    STALE = enum.auto()
    ALTERED = enum.auto()  # It is stale, and somebody has changed it since.


class Records:
    def __init__(self, flags: Mapping[str, object], files: Mapping[str, Path | None]) -> None:
        """`flags` are those that shape a result, and `files` those of them that name a file."""
        contents = {name: _digest(path) for name, path in files.items() if path and path.is_file()}
        self.flags = _fingerprint({**flags, **contents})
        # Records without `_AUTO_NOISE` are from when Gaussian noise was the default, and unnamed.
        unnamed = {k: v for k, v in flags.items() if (k, v) != ("noise", "gaussian")}
        self._flags_before = _fingerprint(unnamed | contents)
        self._inputs: dict[Path, list[int]] = {}
        self._folders: dict[Path, dict[str, list[dict]]] = {}

    @classmethod
    def of(
        cls,
        psf: str,
        weight: float | str,
        axes: str | None,
        options: Options,
        mask: Path | None = None,
        per_plane: bool = False,
        settings: Path | None = None,
    ) -> "Records":
        flags = {"psf": psf, "weight": weight, "axes": axes, "per_plane": per_plane}
        return cls(
            flags | options.that_shape_results(),
            {"psf": Path(psf), "mask": mask, "settings": settings},
        )

    def standing(self, source: Path, output: Path) -> Standing:
        """Of an output that exists."""
        records = self._read(_store_for(output)).get(output.name, [])
        own = [record for record in records if record["output"] == _stamp(output)]
        if not records:
            is_older = _stamp(output)[1] < _stamp(source)[1]
            return Standing.STALE if is_older else Standing.UNRECORDED
        record = (own or records)[-1]
        flags = self.flags if record[_AUTO_NOISE] else self._flags_before
        if record["flags"] == flags and record["input"] == _stamp(source):
            return Standing.FINISHED
        return Standing.STALE if own else Standing.ALTERED

    def begin(self, source: Path) -> None:
        """Note an input as it is before it is read, in case it changes during the job."""
        with contextlib.suppress(OSError):
            self._inputs[source] = _stamp(source)

    def add(self, source: Path, partial: Path, output: Path) -> None:
        """Call it before `partial` takes the output's name, so that a kill leaves no gap."""
        record = {"version": _VERSION, "name": output.name, "flags": self.flags, _AUTO_NOISE: True}
        with contextlib.suppress(OSError):
            line = json.dumps(
                record | {"input": self._inputs.get(source), "output": _stamp(partial)}
            )
            store = _store_for(output)
            store.parent.mkdir(parents=True, exist_ok=True)
            with store.open("a", encoding="ascii") as file:
                file.write(f"\n{line}")  # A line that a kill tore does not spoil the next.

    def _read(self, store: Path) -> dict[str, list[dict]]:
        if store not in self._folders:
            by_name = self._folders[store] = {}
            with contextlib.suppress(OSError):
                for line in store.read_bytes().splitlines():
                    with contextlib.suppress(ValueError, TypeError, KeyError):
                        record = json.loads(line)
                        kept = {key: record[key] for key in ("flags", "input", "output")}
                        kept[_AUTO_NOISE] = _AUTO_NOISE in record
                        by_name.setdefault(record["name"], []).append(kept)
        return self._folders[store]


def _store_for(output: Path) -> Path:
    folder = hashlib.sha256(os.fsencode(output.parent.resolve())).hexdigest()[:24]
    return (
        platformdirs.user_state_path("tvrestore", appauthor=False) / "outputs" / f"{folder}.jsonl"
    )


def _stamp(path: Path) -> list[int]:
    """The size and the time of a file, or of all that a store holds."""
    facts = [
        part.stat() for part in (filter(Path.is_file, path.rglob("*")) if path.is_dir() else [path])
    ]
    return [sum(one.st_size for one in facts), max((one.st_mtime_ns for one in facts), default=0)]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _fingerprint(flags: Mapping[str, object]) -> str:
    described = json.dumps(flags, sort_keys=True, default=str)
    return hashlib.sha256(described.encode()).hexdigest()[:16]
