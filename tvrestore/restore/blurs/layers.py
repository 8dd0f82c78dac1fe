"""A volume's blur that changes with depth, as a specimen of another refractive index makes it."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from tvrestore.model.canvas import Canvas
from tvrestore.model.forward import ForwardModel
from tvrestore.restore.blurs.kernel import KernelBlur
from tvrestore.restore.tiling import Region


@dataclass(frozen=True, kw_only=True)
class LayeredBlur(KernelBlur):
    """`kernels` is the PSF at the middle depth."""

    layers: Tensor  # (1, C or 1, count, d, h, w): spread evenly from the first plane to the last
    planes: int

    @property
    def varies(self) -> bool:
        return True

    def typical_kernels(self, shape: Sequence[int], like: Tensor) -> Tensor:
        return self.layers.flatten(1, 2)

    def for_solver(self, canvas: Canvas, window: Region, image: Tensor) -> ForwardModel:
        return ForwardModel.of_layers(self.layers, self.planes, window[0], canvas)
