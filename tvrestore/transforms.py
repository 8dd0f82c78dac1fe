"""Deblurring as a torchvision transform."""

from typing import Any

import torch
from PIL import Image
from torchvision import tv_tensors
from torchvision.transforms import v2

from tvrestore.restore.blurs import Instrument
from tvrestore.restore.pieces import Piece
from tvrestore.restore.restorer import Restorer, settings_of
from tvrestore.restore.series import restore_series
from tvrestore.restore.settings import Settings
from tvrestore.runtime.threads import plain_torch


class Deblur(v2.Transform):
    """Deblurs the images and videos of a sample; masks, boxes and labels pass through.

    Takes the arguments of `Restorer`.
    """

    def __init__(self, psf: object = "auto", **options: Any) -> None:
        super().__init__()
        self.restorer = Restorer(psf, **options)

    def transform(self, inpt: object, params: dict[str, object]) -> object:
        if isinstance(inpt, Image.Image):
            return self._picture(inpt)
        if isinstance(inpt, torch.Tensor) and not isinstance(inpt, tv_tensors.TVTensor):
            return self._tensor(inpt)
        if isinstance(inpt, tv_tensors.Video):
            return tv_tensors.wrap(self._video(inpt.as_subclass(torch.Tensor)), like=inpt)
        if isinstance(inpt, tv_tensors.Image):
            return tv_tensors.wrap(self._tensor(inpt), like=inpt)
        return inpt

    def _settings(self) -> Settings:
        return settings_of(self.restorer).for_instrument(Instrument())[0]

    def _video(self, frames: torch.Tensor) -> torch.Tensor:
        """One blur and one weight serve each clip, or it would flicker."""
        settings = self._settings()
        if settings.source.rank != 2 or settings.source.counts[0] > 1:
            return self._tensor(frames)
        with plain_torch(frames.device):
            clips = [
                restore_series(Piece.of(clip, None, [settings.options.nodata]), settings).pixels
                for clip in frames.reshape(-1, *frames.shape[-4:])
            ]
        return torch.stack(clips).reshape(frames.shape)

    def _tensor(self, images: torch.Tensor) -> torch.Tensor:
        extra = images.ndim - self._settings().source.rank - 2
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
