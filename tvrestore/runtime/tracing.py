"""What can be known of a tensor while torch traces, maps or differentiates the code.

Torch has no public way to ask some of this, so its private names are all used here.
"""

import contextlib
import warnings
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch._C import _functorch
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad

_WORTH_A_DEVICE = 2**18  # values


def _layers(tensor: Tensor) -> Iterator[Tensor]:
    """The tensor, and what each of `torch.func`'s wrappers holds."""
    yield tensor
    while _functorch.is_functorch_wrapped_tensor(tensor):
        yield (tensor := _functorch.get_unwrapped(tensor))


def is_opaque(tensor: Tensor) -> bool:
    """Whether Python cannot branch on its values: it is meta, being traced, or under `vmap`."""
    is_traced = torch._C._len_torch_dispatch_stack() or torch._guards.TracingContext.try_get()
    if tensor.is_meta or (is_traced and torch._guards.detect_fake_mode() is not None):
        return True
    if type(tensor) is Tensor and not (is_traced or _functorch.is_functorch_wrapped_tensor(tensor)):
        return False  # The usual case is asked about often, and the full test is slow.
    return any(_functorch.is_batchedtensor(one) or is_fake(one) for one in _layers(tensor))


def is_transformed() -> bool:
    """Whether this runs inside `torch.func` or forward-mode differentiation."""
    return _functorch.peek_interpreter_stack() is not None or forward_ad._current_level >= 0


def may_write_into(tensor: Tensor) -> bool:
    """Whether an operation on it may take `out=`, which no kind of tracing follows."""
    if torch.compiler.is_compiling() or (tensor.requires_grad and torch.is_grad_enabled()):
        return False
    return not is_transformed() and (type(tensor) is Tensor or not is_fake(tensor))


def constant(tensor: Tensor) -> Tensor:
    """Its values on the host, outside every kind of differentiation."""
    *_, innermost = _layers(tensor)
    with suspended():
        return innermost.detach().cpu()


def host_for(like: Tensor) -> torch.device:
    """Where to work out a short table that will be used beside this tensor."""
    return like.device if like.is_cpu or is_opaque(like) else torch.device("cpu")


def where_quickest(tensor: Tensor) -> Tensor:
    """On the host if it is small, for a fit of many steps that would each wait for a launch."""
    is_small = tensor.numel() <= _WORTH_A_DEVICE
    return tensor.cpu() if is_small and not is_opaque(tensor) else tensor


def to_numpy(tensor: Tensor) -> np.ndarray:
    with suspended():
        return constant(tensor).numpy()


@contextlib.contextmanager
def suspended() -> Iterator[None]:
    """For work on `constant` tensors, which `torch.func` would otherwise wrap again."""
    with torch._C._DisableFuncTorch():
        yield


@contextlib.contextmanager
def without_vmap_remarks(tensor: Tensor) -> Iterator[None]:
    """Under `vmap` torch loops over a few in-place operations, and would warn of each."""
    with contextlib.ExitStack() as stack:
        if any(map(_functorch.is_batchedtensor, _layers(tensor))):
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", "There is a performance drop")
        yield
