"""Between an image's own dtype and units and the [0, 1] scale on which it is solved."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from tvrestore.optim.blocks import median, per_row
from tvrestore.runtime.tracing import is_opaque

# An absent bound, where others in the batch have one. Infinity would make gradients NaN.
FAR = 1e6
_WIDE = (torch.float64, torch.int32, torch.uint32, torch.int64, torch.uint64)


def from_numpy(array: np.ndarray) -> Tensor:
    """A tensor from an array of any byte order, strides or writability."""
    if array.dtype.kind not in "biuf":
        raise TypeError(f"the image must hold real numbers; got dtype {array.dtype}")
    native = np.dtype(f"{array.dtype.kind}{min(array.dtype.itemsize, 8)}")
    return torch.from_numpy(np.array(array, dtype=native, order="C"))


def working_dtype(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Single precision, unless that would lose digits and the device has better."""
    return torch.float64 if dtype in _WIDE and device.type != "mps" else torch.float32


def to_working(images: Tensor) -> Tensor:
    return images.to(working_dtype(images.dtype, images.device))


def integer_range(dtype: torch.dtype) -> tuple[int, int]:
    return (0, 1) if dtype == torch.bool else (torch.iinfo(dtype).min, torch.iinfo(dtype).max)


def value_range(dtype: torch.dtype) -> tuple[float, float]:
    if dtype.is_floating_point:
        return torch.finfo(dtype).min, torch.finfo(dtype).max
    return integer_range(dtype)


def equal_to(pixels: Tensor, value: float) -> Tensor:
    """With `value` rounded as the pixels' own dtype would store it."""
    if pixels.is_floating_point():
        low, high = value_range(pixels.dtype)
        return pixels == pixels.new_tensor(min(max(value, low), high))
    return to_working(pixels) == value


def converted(pixels: Tensor, dtype: torch.dtype) -> Tensor:
    """The same values in another dtype, as near as it can hold them."""
    if pixels.dtype == dtype:
        return pixels
    values = to_working(pixels)
    if dtype.is_floating_point:
        return values.to(dtype)
    if not is_opaque(values) and not values.isfinite().all():
        name = str(dtype).removeprefix("torch.")
        raise ValueError(f"the image holds NaN or infinite values, which dtype {name} cannot")
    return to_dtype(values, dtype)


def apart_from(pixels: Tensor, value: float) -> Tensor:
    """Move any pixel that equals `value` by the least step, so that it does not read as missing."""
    if pixels.is_floating_point():
        moved = pixels.detach().nextafter(pixels.new_tensor(-1.0 if value > 0 else 1.0))
    else:
        step = -1 if value >= integer_range(pixels.dtype)[1] else 1
        moved = to_dtype(to_working(pixels) + step, pixels.dtype)
    return choose(equal_to(pixels, value), moved, pixels)


def to_dtype(values: Tensor, dtype: torch.dtype) -> Tensor:
    """Round and saturate, where a plain cast would truncate, wrap or overflow."""
    if dtype == values.dtype:
        return values
    if dtype.is_floating_point:
        most = min(torch.finfo(dtype).max, torch.finfo(values.dtype).max)
        return values.clamp(-most, most).to(dtype)
    low, high = integer_range(dtype)
    # The largest integers round up when they become floats, and would then overflow.
    top = (
        high
        if high < 1 / torch.finfo(values.dtype).eps
        else high * (1 - torch.finfo(values.dtype).eps)
    )
    return values.round().clamp(float(low), float(top)).to(dtype)


def without_outliers(image: Tensor) -> Tensor:
    """The 3 x 3 median of each plane."""
    height, width = image.shape[-2:]
    padded = functional.pad(image.reshape(-1, 1, height, width), (1, 1, 1, 1), mode="replicate")
    shifts = [padded[..., i : i + height, j : j + width] for i in range(3) for j in range(3)]
    return median(torch.stack(shifts, -1)).reshape(image.shape)


def choose(condition: Tensor, yes: Tensor, no: Tensor) -> Tensor:
    """`torch.where`, which the wide unsigned types lack."""
    signed = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}
    stand_in = signed.get(yes.dtype)
    if stand_in is None:
        return torch.where(condition, yes, no)
    return torch.where(condition, yes.view(stand_in), no.view(stand_in)).view(yes.dtype)


def on_unit_scale(reference: Tensor, images_are_float: bool, scale: Tensor) -> Tensor:
    """The reference for images of this `scale`, though it may be stored in another dtype."""
    values = reference.detach().to(scale)
    return values / per_row(divisor_of(reference, images_are_float, scale), values)


def divisor_of(reference: Tensor, images_are_float: bool, scale: Tensor) -> Tensor:
    """What `on_unit_scale` divides each image of the reference by."""
    scale = scale.detach()
    if not reference.is_floating_point():
        own = torch.full_like(scale, float(integer_range(reference.dtype)[1]))
        return torch.where(scale == 1, own, scale) if images_are_float else own
    if images_are_float:
        return scale
    return torch.where(reference.detach().to(scale).flatten(1).amax(1) <= 2, 1, scale)


def psnr_peak(reference: Tensor, divisor: Tensor, data_range: float | None = None) -> Tensor:
    """For each image, PSNR's peak on the scale of `reference / divisor`."""
    if data_range is not None:
        return data_range / divisor
    if not reference.is_floating_point():
        return torch.ones_like(divisor)
    values = reference.detach().to(divisor).nan_to_num().flatten(1)
    return torch.where(values.abs().amax(1) <= 1, (1 + (values.amin(1) < 0)) / divisor, 1)
