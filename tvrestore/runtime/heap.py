"""The C heap on Linux, from which tensors on the CPU come. It does not import torch."""

import contextlib
import ctypes
import functools
import mmap
import os
import platform
import threading
from collections.abc import Iterator

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -3, -4, -8  # from glibc's malloc.h
_HUGE_PAGES = 14  # MADV_HUGEPAGE
_lock = threading.Lock()
_users = 0


@contextlib.contextmanager
def reused_buffers() -> Iterator[None]:
    """Have glibc hand each iteration the buffers that the last one freed.

    By default it unmaps every large tensor, and the page faults of mapping the next one cost more
    than the arithmetic. This does for the CPU what torch's caching allocator does for a GPU, and
    keeps the iteration a pure function that autograd and `torch.compile` can follow.

    The setting is the whole process's and cannot be fully undone, so it waits to be asked for.
    """
    global _users
    libc = _glibc()
    if libc is None:
        yield
        return
    with _lock:
        _users += 1
        libc.mallopt(_MMAP_MAX, 0)
        libc.mallopt(_ARENA_MAX, 1)  # A thread's own heap is unmapped whenever it falls empty.
        libc.mallopt(_TRIM_THRESHOLD, 2**31 - 1)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                # glibc cannot return to its self-tuning, so this is about where that would end.
                libc.mallopt(_MMAP_MAX, 65536)
                libc.mallopt(_MMAP_THRESHOLD, 32 * 2**20)
                libc.mallopt(_TRIM_THRESHOLD, 256 * 2**20)


@contextlib.contextmanager
def paged_in(size: int) -> Iterator[None]:
    """`reused_buffers`, while a spare core maps `size` bytes of heap that the block will need.

    The first touch of a page is slow, above all in a virtual machine.
    """
    libc = _glibc()
    if libc is None or not size or len(os.sched_getaffinity(0)) < 2:
        yield
        return

    def touch() -> None:
        libc.malloc.restype = ctypes.c_void_p
        if address := libc.malloc(ctypes.c_size_t(size)):
            page = ctypes.c_void_p(address - address % mmap.PAGESIZE)
            libc.madvise(page, ctypes.c_size_t(size), _HUGE_PAGES)
            ctypes.memset(address, 0, size)
            libc.free(ctypes.c_void_p(address))

    with reused_buffers():
        threading.Thread(target=touch, daemon=True).start()
        yield


def release_freed() -> None:
    """Give freed memory back, wherever in the heap it lies, so that a long job cannot creep."""
    if (libc := _glibc()) is not None:
        libc.malloc_trim(0)


def _glibc() -> ctypes.CDLL | None:
    return _loaded_glibc() if os.environ.get("TVRESTORE_REUSE_BUFFERS") == "1" else None


@functools.cache
def _loaded_glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
