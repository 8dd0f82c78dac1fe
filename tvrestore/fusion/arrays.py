"""`tvrestore.fuse`: a burst as arrays or tensors."""

from collections.abc import Sequence
from typing import Literal, TypeVar

import numpy as np
import torch
from torch import Tensor

from tvrestore.fusion import fusing
from tvrestore.fusion.shots import Opened, Source
from tvrestore.jobs.devices import device_for
from tvrestore.model.priors import Priors
from tvrestore.notices import notify
from tvrestore.optim import Rule
from tvrestore.restore.arrays import Layout, like_input, piece_of, warn_of_clipping
from tvrestore.restore.options import (
    DEFAULT_KEEP,
    DEFAULT_MAX_ITER,
    Auto,
    Method,
    Options,
    RegularizerName,
    check_fusing,
)
from tvrestore.restore.pieces import Piece
from tvrestore.restore.settings import Settings
from tvrestore.restore.tiling import Region

Frame = TypeVar("Frame", np.ndarray, Tensor)


def fuse(
    frames: Sequence[Frame] | Frame,
    channel_axis: int | None = None,
    *,
    base: int | None = None,
    keep: int = DEFAULT_KEEP,
    psf: Literal["auto", "shake", "defocus"] = "auto",
    weight: float | Auto = "auto",
    regularizer: RegularizerName | Priors = "auto",
    method: Method | Rule = "auto",
    max_iter: int = DEFAULT_MAX_ITER,
    tol: float | Auto = "auto",
    psf_size: int | None = None,
    region: Sequence[int] | None = None,
    linear_light: bool | Auto = "auto",
    varying: bool | Auto = "auto",
    texture: bool | Auto = "auto",
    tile: int | Auto | None = "auto",
    nodata: float | None = None,
    dtype: object = None,
    device: str | torch.device | None = None,
) -> Frame:
    """One sharp picture from several blurred shots of a scene, which need not be registered.

    The result is like one frame: an array or a tensor, of its shape, dtype and units. A frame that
    is left out is named in a `RestorationWarning`. No gradients flow.

    Args:
        frames: A list of frames of one size, or a stack of them along its first axis.
        channel_axis: The axis of the colours in one frame, or None for grey.
        base: The index of the frame whose geometry and exposure to keep. By default the sharpest.
        keep: The most frames to use. The sharpest are taken.
        psf: `"auto"`, `"shake"` or `"defocus"`: the kind of blur to look for in each frame.
        device: Where to solve. By default a tensor's own device, or the CPU.

    The other arguments are those of `Restorer`.
    """
    given = locals()
    options = Options(**{name: given[name] for name in vars(Options()) if name in given})
    check_fusing(psf, keep)
    settings = Settings.of(psf, weight, options)
    if getattr(frames, "ndim", 3) < 3 or not hasattr(frames, "__len__") or isinstance(frames, str):
        raise ValueError("frames must be a list of images, or a stack of them along its first axis")
    if base is not None and not (hasattr(base, "__index__") and -len(frames) <= base < len(frames)):
        raise ValueError(f"base must be the index of one of the {len(frames)} frames; got {base!r}")

    def source(place: int) -> Source:
        return Source(
            f"frame {place}", lambda: _opened(frames[place], place, channel_axis, settings)
        )

    first = None if base is None else base % len(frames)
    planned = fusing.plan(list(map(source, range(len(frames)))), settings, first, keep, _quietly)
    for note in planned.notes[: len(planned.burst.left_out) + bool(planned.burst.spare)]:
        notify(note)
    shot, chosen = planned.fusion.shots[0], frames[planned.fusion.shots[0].place]
    home = chosen.device if isinstance(chosen, Tensor) else torch.device("cpu")
    image = torch.empty(shot.opened.shape, dtype=planned.fusion.dtype, device=home)

    def put(core: Region, pixels: Tensor) -> None:
        image[:, *core] = pixels[0].to(home)

    place = home if device is None else device_for(str(device), np.dtype("f4"), None)
    warn_of_clipping(fusing.run(planned.fusion, place, put, _quietly))
    image = image[0] if channel_axis is None else image.movedim(0, channel_axis)
    if isinstance(chosen, Tensor):
        return image.contiguous()  # type: ignore[return-value]
    return like_input(image.numpy(), np.asanyarray(chosen), settings)


def _quietly(share: float) -> None:
    """A function shows no progress."""


def _opened(
    frame: np.ndarray | Tensor, place: int, channel_axis: int | None, settings: Settings
) -> Opened:
    frame = frame.detach() if isinstance(frame, Tensor) else np.asanyarray(frame)
    if frame.ndim != 2 + (channel_axis is not None):
        advice = "; for colour, pass channel_axis" * (channel_axis is None and frame.ndim == 3)
        shape = tuple(frame.shape)
        raise ValueError(f"frame {place} has shape {shape}, with {channel_axis=}{advice}")
    layout = Layout(tuple(frame.shape), channel_axis, 2)
    if isinstance(frame, Tensor):
        planes = frame[None] if channel_axis is None else frame.movedim(channel_axis, 0)
        piece = Piece.of(planes[None], None, [settings.options.nodata])
    else:
        piece = piece_of(layout.to_planes(frame)[None], settings)
    return Opened(piece.crop, tuple(piece.pixels.shape[1:]))
