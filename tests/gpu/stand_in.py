"""A CUDA device for machines that have none.

A `Resident` tensor says that it is on "cuda", and the CPU does its arithmetic. The stand-in keeps
CUDA's rules: no mixing with host tensors, no view from NumPy, a limit on memory, and the refusals
of deterministic mode. It cannot show a real device's speed, rounding or missing kernels, and it
has no backward pass. It needs a build of torch with CUDA.
"""

import contextlib
import threading
import weakref
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

DEVICE = torch.device("cuda", 0)
_READ_BY_HOST = ("_local_scalar_dense", "nonzero", "equal", "is_nonzero")
_LISTS = (list, tuple)
_MAY_MIX = ("_to_copy", "copy_")
_TAKE_HOST_INDICES = ("index", "index_put", "index_put_", "_index_put_impl_")
_NOT_DETERMINISTIC = (
    "median.dim",
    "nanmedian.dim",
    "kthvalue.default",
    "histc.default",
    "put_.default",
)


class Resident(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        made = cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=DEVICE, **layout
        )
        made.host = host
        torch._C._set_conj(made, host.is_conj())
        torch._C._set_neg(made, host.is_neg())
        return made

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        raise RuntimeError("a tensor of the stand-in GPU was used after its test")

    def numpy(self, force=False):
        raise TypeError("can't convert cuda:0 device type tensor to numpy")

    def tolist(self):
        return self.host.tolist()


class Memory:
    """Counts each storage once, for as long as it lives."""

    def __init__(self, capacity):
        self.capacity, self.sizes, self.launches, self.waits = capacity, {}, 0, 0

    @property
    def used(self):
        return sum(self.sizes.copy().values())

    def place(self, host):
        storage = host.untyped_storage()
        if (address := storage.data_ptr()) not in self.sizes:
            if self.used + storage.nbytes() > self.capacity:
                raise torch.OutOfMemoryError("CUDA out of memory on the stand-in")
            self.sizes[address] = storage.nbytes()
            weakref.finalize(storage, self.sizes.pop, address, None)
        return Resident(host)


def _tensors(values):
    """An operation's arguments nest only one list deep, and pytrees are slow."""
    parts = (one for value in values for one in (value if type(value) in _LISTS else [value]))
    return [one for one in parts if isinstance(one, torch.Tensor)]


def _mapped(function, kind, value):
    if isinstance(value, _LISTS):
        return type(value)([_mapped(function, kind, one) for one in value])
    return function(value) if isinstance(value, kind) else value


def _on_host(value):
    return _mapped(lambda tensor: tensor.host, Resident, value)


class _Rules(TorchDispatchMode):
    def __init__(self, memory):
        super().__init__()
        self.memory = memory

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), operation.overloadpacket.__name__
        tensors = _tensors([*args, *kwargs.values()])
        uses_device = any(isinstance(t, Resident) for t in tensors)
        target = kwargs.get("device") or (args[0].device if name == "copy_" else None)
        stays = uses_device if target is None else torch.device(target).type == "cuda"
        if not (uses_device or stays):
            return operation(*args, **kwargs)
        if uses_device and name not in _MAY_MIX:
            _check(operation, name, args, tensors)
        on_host = kwargs | ({"device": "cpu"} if kwargs.get("device") else {})
        result = operation(*_on_host(args), **{k: _on_host(v) for k, v in on_host.items()})
        self.memory.waits += uses_device and (not stays or name in _READ_BY_HOST)
        if not stays:
            return result
        self.memory.launches += 1
        result = _mapped(self.memory.place, torch.Tensor, result)
        return (
            return_and_correct_aliasing(operation, args, kwargs, result) if uses_device else result
        )


def _check(operation, name, args, tensors):
    indices = list(map(id, args[1])) if name in _TAKE_HOST_INDICES else []
    # A number on the host may be read, but not written to.
    written = _tensors(args[:1]) if name.endswith("_") else []
    strays = [t for t in tensors if t.ndim and id(t) not in indices] + written
    if not all(isinstance(t, Resident) for t in strays):
        raise RuntimeError(f"{operation} mixes tensors on cuda:0 and on the cpu")
    if torch.are_deterministic_algorithms_enabled() and operation.__name__ in _NOT_DETERMINISTIC:
        raise RuntimeError(f"{operation} does not have a deterministic implementation")


@contextlib.contextmanager
def stand_in(capacity):
    """Yields its `Memory`. Threads that start meanwhile see the device too."""
    memory, run = Memory(capacity), threading.Thread.run

    @contextlib.contextmanager
    def in_this_thread():
        # `torch.tensor(..., device=...)` has to make its values on the host, and then move them.
        before = torch._C._only_lift_cpu_tensors()
        torch._C._set_only_lift_cpu_tensors(True)
        try:
            with _Rules(memory):
                yield
        finally:
            torch._C._set_only_lift_cpu_tensors(before)

    def run_with_device(thread):
        with in_this_thread():
            run(thread)

    driver = mock.patch.multiple(
        torch.cuda,
        is_available=lambda: True,
        device_count=lambda: 1,
        current_device=lambda: 0,
        _lazy_init=lambda: None,
        synchronize=lambda device=None: None,
        is_bf16_supported=lambda *_: True,
        mem_get_info=lambda device=None: (capacity - memory.used, capacity),
        memory_allocated=lambda device=None: memory.used,
        memory_reserved=lambda device=None: memory.used,
    )
    torch._C._ensureCUDADeviceGuardSet()
    with driver, mock.patch.object(threading.Thread, "run", run_with_device), in_this_thread():
        yield memory
