"""Settings of the whole process that a call has to work around, and to leave as it found them."""

import contextlib
import threading
from collections.abc import Callable, Iterator

import torch

_lock = threading.Lock()


@contextlib.contextmanager
def plain_torch(device: torch.device) -> Iterator[None]:
    """For work on `device`, with neither the caller's autocast nor its default device."""
    with contextlib.ExitStack() as stack:
        if torch.amp.is_autocast_available(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if torch.empty(0).device.type != "cpu":  # The context slows each operation.
            stack.enter_context(torch.device("cpu"))
        yield


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Have this thread compute on one core, while all others go on as they were."""
    threads = _set_own_threads(1)
    try:
        yield
    finally:
        _set_own_threads(threads)


def _set_own_threads(count: int) -> int:
    """Torch keeps a count for each thread, but setting it also sets what new threads start with."""
    with _lock:
        before, inherited = torch.get_num_threads(), []
        if before != count:
            _in_new_thread(lambda: inherited.append(torch.get_num_threads()))
            torch.set_num_threads(count)
            _in_new_thread(lambda: torch.set_num_threads(inherited[0]))
    return before


def _in_new_thread(action: Callable[[], None]) -> None:
    thread = threading.Thread(target=action)
    thread.start()
    thread.join()
