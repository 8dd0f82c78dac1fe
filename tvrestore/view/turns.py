"""Work on one file is done a piece at a time, and a tab's newer request cancels its older one."""

import contextlib
import threading
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

from tvrestore.runtime.threads import Cancelled, cancellable


@dataclass
class _Request:
    aim: Hashable
    stop: threading.Event = field(default_factory=threading.Event)


class Turns:
    def __init__(self) -> None:
        self._busy, self._asking = threading.Lock(), threading.Lock()
        self._newest: dict[str, _Request] = {}

    @contextlib.contextmanager
    def take(self, tab: str, aim: Hashable = None) -> Iterator[None]:
        """Work that has begun towards the same `aim` is left to finish, as its result is wanted."""
        with self._asking:
            older = self._newest.get(tab, _Request(None))
            is_same = aim is not None and aim == older.aim
            own = self._newest[tab] = _Request(aim, older.stop) if is_same else _Request(aim)
            if not is_same:
                older.stop.set()
        with self._busy, cancellable(own.stop):
            if self._newest[tab] is not own:
                raise Cancelled
            yield

    def stop_all(self) -> None:
        """Returns once no work is going on."""
        with self._asking:
            for request in self._newest.values():
                request.stop.set()
        with self._busy:
            pass
