"""From a vendor's planes, on axes of any kind, to series on T, C, Z, Y, X and S."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from tvrestore.files import storage
from tvrestore.files.document import Admission, Document, Series
from tvrestore.files.storage import Scratch
from tvrestore.psf.optics import Channel

Place = dict[str, int]


@dataclass(frozen=True)
class Stack:
    """One image of a vendor's file. `plane` reads `frame` and S, at a place on the other axes.

    It gives a masked array where nothing was recorded.
    """

    name: str
    sizes: Mapping[str, int]
    dtype: np.dtype
    plane: Callable[[Place], np.ndarray]
    spacing: dict[str, float] = field(default_factory=dict)  # in micrometres
    channels: Sequence[Channel] = ()
    frame: tuple[str, ...] = ("Y", "X")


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
    extents = [(list(s.sizes.values()), "".join(a[0] for a in s.sizes), s.dtype) for s in stacks]
    total = admission.check_all(extents, in_memory=scratch is None)
    for stack in stacks:
        Admission().check([stack.sizes.get(axis, 1) for axis in "YXS"], "YXS", stack.dtype)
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
        mask = None
        for target, plane in _planes(stack, axes, fixed):
            storage.mapped(pixels, "r+")[target] = np.ma.getdata(plane)
            if mask is None and np.ma.is_masked(plane):
                mask = storage.blank(pixels.shape, bool, scratch, always=True)
                storage.fill(mask, True)
            if mask is not None:
                storage.mapped(mask, "r+")[target] = ~np.ma.getmaskarray(plane)
        yield Series(
            pixels,
            axes,
            "rgb" if sizes.get("S") == 3 else "grey",
            spacing={
                axis: size for axis, size in stack.spacing.items() if axis in axes and size > 0
            },
            mask=mask,
            name=" ".join(
                [stack.name, *(f"{axis}={index}" for axis, index in fixed.items())]
            ).strip(),
            channels=tuple(stack.channels)
            if len(stack.channels) == sizes.get("C", 1)
            else (Channel(),) * sizes.get("C", 1),
        )


def _planes(
    stack: Stack, axes: str, fixed: Place
) -> Iterator[tuple[tuple[int | slice, ...], np.ndarray]]:
    """Each plane that the file stores, and its index in an array on `axes`."""
    stepped = [axis for axis in axes if axis not in (*stack.frame, "S")]
    stored = [axis for axis in (*stack.frame, "S") if axis in axes or axis in fixed]
    left = [axis for axis in stored if axis in axes]
    for indices in itertools.product(*(range(stack.sizes[axis]) for axis in stepped)):
        place = fixed | dict(zip(stepped, indices, strict=True))
        plane = stack.plane({axis: i for axis, i in place.items() if axis not in stored})
        plane = plane.reshape([stack.sizes[axis] for axis in stored])
        plane = plane[tuple(fixed.get(axis, slice(None)) for axis in stored)]
        order = [left.index(axis) for axis in axes if axis in left]
        yield tuple(place.get(axis, slice(None)) for axis in axes), plane.transpose(order)
