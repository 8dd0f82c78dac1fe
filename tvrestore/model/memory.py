"""Reuse of buffers on the CPU, and the size of a batch on a GPU."""

import contextlib
import ctypes
import functools
import os
import platform
import threading
from collections.abc import Iterator

import torch

# The solver holds about this many canvases at its peak, with the second-order prior.
CANVASES = 48

_TILES_BYTES = 2 * 2**30  # for all the tiles that threads have in hand

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -3, -4, -8  # from glibc's malloc.h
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


def release_freed() -> None:
    """Give freed memory back, wherever in the heap it lies, so that a long job cannot creep."""
    if (libc := _glibc()) is not None:
        libc.malloc_trim(0)


def _glibc() -> ctypes.CDLL | None:
    return _loaded_glibc() if os.environ.get("TVRESTORE_REUSE_BUFFERS") == "1" else None


@functools.cache
def _loaded_glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def images_at_once(canvas_bytes: int, device: torch.device) -> int:
    """How many images to solve together: what fits in the cache, or in a GPU's free memory."""
    if device.type == "cpu":
        budget = CANVASES * 2**19 * torch.get_num_threads()
    elif device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        budget = int(0.8 * (torch.cuda.mem_get_info(device)[0] + cached))
    elif device.type == "mps":
        budget = (torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()) // 2
    else:
        budget = 2**32
    return max(1, budget // (CANVASES * canvas_bytes))


def tiles_at_once(canvas_bytes: int, device: torch.device) -> int:
    """On the CPU each core takes a tile, as far as memory allows."""
    most = torch.get_num_threads() if device.type == "cpu" else 1
    return max(1, min(most, _TILES_BYTES // (CANVASES * canvas_bytes)))


def is_out_of_memory(error: BaseException) -> bool:
    """CUDA has an exception for it; MPS and cuFFT say so only in their messages."""
    words = ("out of memory", "CUFFT_ALLOC_FAILED", "can't allocate memory")
    return isinstance(error, torch.OutOfMemoryError) or any(word in str(error) for word in words)
