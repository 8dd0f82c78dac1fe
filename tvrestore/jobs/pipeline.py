"""Reading and writing in threads of their own, so that the solver does not wait for either.

The solve stays in the caller's thread, where an interrupt reaches it at once.
"""

from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Read = TypeVar("Read")
Written = TypeVar("Written")


def overlapped(
    read: Iterator[Read], solve: Callable[[Read], Callable[[], Written]]
) -> Generator[Written, None, None]:
    """`solve` returns what writes its result. One item is read ahead, and one written behind."""
    with ThreadPoolExecutor(2, "tvrestore-files") as threads:
        item, writing = next(read, None), list[Future[Written]]()
        while item is not None:
            reading = threads.submit(next, read, None)
            write = solve(item)
            if writing:
                yield writing.pop().result()
            if (item := reading.result()) is None:
                yield write()
            else:
                writing.append(threads.submit(write))
