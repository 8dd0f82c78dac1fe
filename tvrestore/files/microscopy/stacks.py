"""From a vendor's planes, on axes of any kind, to series on T, C, Z, Y, X and S."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from tvrestore.files import storage
from tvrestore.files.document import Admission, Document, Metadata, Series
from tvrestore.files.storage import Scratch
from tvrestore.kernels.optics import Channel

Place = dict[str, int]


@dataclass(frozen=True)
class Stack:
    """One image of a vendor's file. `plane` gives `(Y, X[, S])` at a place on the other axes."""

    name: str
    sizes: Mapping[str, int]
    dtype: np.dtype
    plane: Callable[[Place], np.ndarray]
    spacing: dict[str, float] = field(default_factory=dict)  # in micrometres
    channels: Sequence[Channel] = ()


def document_of(
    name: str,
    stacks: Sequence[Stack],
    admission: Admission,
    scratch: Scratch | None,
    notes: Sequence[str] = (),
) -> Document:
    """Sizes are checked before any plane is read. Large stacks go to `scratch`, plane by plane."""
    if not stacks:
        raise ValueError(f"the {name} file holds no image")
    for stack in stacks:
        shape, axes = list(stack.sizes.values()), "".join(axis[0] for axis in stack.sizes)
        Admission().check(shape, axes, stack.dtype, in_memory=scratch is None)
        Admission().check([stack.sizes.get(axis, 1) for axis in "YXS"], "YXS", stack.dtype)
    total = sum(math.prod(stack.sizes.values()) for stack in stacks)
    admission.check((total,), "Q", np.uint8, in_memory=False)
    # Many small stacks would fill the memory as surely as one large one.
    spill = scratch if total > storage.LARGE_BYTES else None
    series = tuple(one for stack in stacks for one in _series_of(stack, spill))
    kept = f"of the {name} metadata, the voxel size, the channels and the optics are kept"
    return Document(name, series, (*notes, kept))


def _series_of(stack: Stack, scratch: Scratch | None) -> Iterator[Series]:
    """One for each place on the axes that OME lacks, such as the stage's positions."""
    sizes = {axis: n for axis, n in stack.sizes.items() if n > 1 or axis in "YX"}
    inner = [axis for axis in "TCZ" if axis in sizes]
    outer = [axis for axis in sizes if axis not in tuple("TCZYXS")]
    axes = "".join(inner) + "YX" + "S" * ("S" in sizes)
    for position in itertools.product(*(range(sizes[axis]) for axis in outer)):
        fixed = dict(zip(outer, position, strict=True))
        pixels = storage.blank([sizes[axis] for axis in axes], stack.dtype, scratch, always=True)
        for place in itertools.product(*(range(sizes[axis]) for axis in inner)):
            plane = stack.plane(fixed | dict(zip(inner, place, strict=True)))
            storage.mapped(pixels, "r+")[place] = plane.reshape(pixels.shape[len(place) :])
        yield Series(
            pixels,
            axes,
            "rgb" if sizes.get("S") == 3 else "grey",
            spacing={
                axis: size for axis, size in stack.spacing.items() if axis in axes and size > 0
            },
            metadata=Metadata(),
            name=" ".join(
                [stack.name, *(f"{axis}={index}" for axis, index in fixed.items())]
            ).strip(),
            channels=tuple(stack.channels)
            if len(stack.channels) == sizes.get("C", 1)
            else (Channel(),) * sizes.get("C", 1),
        )
