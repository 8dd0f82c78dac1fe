"""Which device does the work."""

import numpy as np
import torch

# A worker of a local cluster is given its share of the GPUs through this.
_turn = 0


def take_turn(turn: int, threads: int) -> tuple[int, int]:
    """Make this process the `turn`-th user of its machine. Returns what it had before."""
    global _turn
    before, _turn = (_turn, torch.get_num_threads()), turn
    torch.set_num_threads(threads)
    return before


def pick_device(name: str) -> torch.device:
    """`"auto"` is CUDA if there is one, then MPS, then the CPU."""
    if name == "auto":
        name = (
            "cuda"
            if torch.cuda.is_available()
            else "mps"
            if torch.backends.mps.is_available()
            else "cpu"
        )
    device = parse_device(name)
    if device.type == "cpu":
        return device
    backend = getattr(torch, device.type)
    count = backend.device_count() if backend.is_available() else 0
    if (device.index or 0) >= count:
        raise ValueError(
            f"device {name} is not available: this machine has {count} {device.type} devices"
        )
    return torch.device(device.type, _turn % count) if device.index is None else device


def device_for(name: str, dtype: np.dtype, result: str | None) -> torch.device:
    """The same for pixels of `dtype`. MPS has no doubles, so wide data stay on the CPU."""
    device = pick_device(name)
    is_wide = dtype.itemsize > (4 if dtype.kind == "f" else 2) or result == "float64"
    return torch.device("cpu") if device.type == "mps" and is_wide else device


def parse_device(name: str) -> torch.device:
    kind, colon, index = name.partition(":")
    if kind not in ("cpu", "cuda", "mps", "xpu") or (
        colon and not (index.isdecimal() and int(index) < 128)
    ):
        raise ValueError(f"device must be auto, cpu, cuda, cuda:N or mps; got {name!r}")
    return torch.device(kind, int(index)) if colon and kind != "cpu" else torch.device(kind)
