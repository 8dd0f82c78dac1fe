"""How many images or tiles are solved at once, as memory allows."""

import torch

# The solver holds about this many canvases at its peak, with the second-order prior.
CANVASES = 48

_TILES_BYTES = 2 * 2**30  # for all the tiles that threads have in hand


def _free_bytes(device: torch.device) -> int | None:
    """What a solve may take of a GPU. None for any other device."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return int(0.8 * (torch.cuda.mem_get_info(device)[0] + cached))
    if device.type == "mps":
        return (torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()) // 2
    return None


def has_room(canvas_bytes: int, device: torch.device, canvases: int = CANVASES) -> bool:
    free = _free_bytes(device)
    return free is None or canvases * canvas_bytes <= free


def images_at_once(canvas_bytes: int, device: torch.device) -> int:
    """How many images to solve together: what fits in the cache, or in a GPU's free memory."""
    usual = CANVASES * 2**19 * torch.get_num_threads() if device.type == "cpu" else 2**32
    free = _free_bytes(device)
    return max(1, (usual if free is None else free) // (CANVASES * canvas_bytes))


def tiles_at_once(canvas_bytes: int, device: torch.device) -> int:
    """On the CPU each core takes a tile, as far as memory allows."""
    most = torch.get_num_threads() if device.type == "cpu" else 1
    return max(1, min(most, _TILES_BYTES // (CANVASES * canvas_bytes)))


def is_out_of_memory(error: BaseException) -> bool:
    """CUDA has an exception for it; MPS and cuFFT say so only in their messages."""
    words = ("out of memory", "CUFFT_ALLOC_FAILED", "can't allocate memory")
    return isinstance(error, torch.OutOfMemoryError) or any(word in str(error) for word in words)
