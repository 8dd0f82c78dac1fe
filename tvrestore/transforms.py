"""Deblurring as a torchvision transform."""

from typing import Any

import torch
from PIL import Image
from torchvision import tv_tensors
from torchvision.transforms import v2

from tvrestore.restoring.restorer import Restorer, settings_of


class Deblur(v2.Transform):
    """Deblurs the images and videos of a sample; masks, boxes and labels pass through.

    Takes the arguments of `Restorer`.
    """

    def __init__(self, psf: Any = "auto", **options: Any) -> None:
        super().__init__()
        self.restorer = Restorer(psf, **options)

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, Image.Image):
            return self._picture(inpt)
        if not isinstance(inpt, tv_tensors.TVTensor):
            return self._tensor(inpt)
        if isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return tv_tensors.wrap(self._tensor(inpt), like=inpt)
        return inpt

    def _tensor(self, images: torch.Tensor) -> torch.Tensor:
        extra = images.ndim - settings_of(self.restorer).source.rank - 2
        batch = images.flatten(0, extra) if extra > 0 else images
        return self.restorer(batch).image.reshape(images.shape)

    def _picture(self, picture: Image.Image) -> Image.Image:
        if picture.mode in ("P", "1"):
            picture = picture.convert("RGBA" if picture.has_transparency_data else "RGB")
        pixels = v2.functional.pil_to_tensor(picture)
        with torch.no_grad():
            if picture.mode in ("LA", "RGBA"):
                pixels[:-1] = self.restorer(pixels[:-1], mask=pixels[-1]).image
            else:
                pixels = self.restorer(pixels).image
        return Image.frombytes(
            picture.mode, picture.size, pixels.permute(1, 2, 0).numpy().tobytes()
        )
