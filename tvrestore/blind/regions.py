"""Which part of a picture says most about its blur."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

_CELL = 16

Place = tuple[slice, slice]


class EdgeMap:
    """How strong the edges of a grey image are, cell by cell and in four directions."""

    def __init__(self, image: Tensor, clipped: Tensor) -> None:
        self.shape = tuple(image.shape)
        # At a quarter of the size, noise is gone and a blurred edge is still an edge.
        small = avg_pool2d(image[None], 4, ceil_mode=True)[0]
        down, right = small.diff(dim=0)[:, :-1], small.diff(dim=1)[:-1]
        slopes = torch.stack([down, right, (down + right) * 0.5**0.5, (down - right) * 0.5**0.5])
        strength = avg_pool2d(slopes.square(), _CELL // 4, ceil_mode=True)
        # The edge of a clipped highlight is sharp whatever the blur.
        spoilt = _any_in_cells(clipped)[: strength.shape[1], : strength.shape[2]]
        self.strength = strength * (1 - 0.9 * spoilt.to(image.dtype))

    def best(self, side: int) -> tuple[float, Place]:
        """The score and place of the best square of `side`: rich even in its poorest direction."""
        sizes = [min(side, n) for n in self.shape]
        cells = [
            min(max(s // _CELL, 1), n) for s, n in zip(sizes, self.strength.shape[1:], strict=True)
        ]
        scores = avg_pool2d(self.strength.sqrt(), cells, stride=1).amin(0)
        corner = divmod(int(scores.argmax()), scores.shape[1])
        top, left = (
            min(c * _CELL, n - s) for c, n, s in zip(corner, self.shape, sizes, strict=True)
        )
        return float(scores.max()), (slice(top, top + sizes[0]), slice(left, left + sizes[1]))


def _any_in_cells(marks: Tensor) -> Tensor:
    """Max pooling would take five times as long."""
    below, beside = (-n % _CELL for n in marks.shape)
    strips = pad(marks, (0, beside, 0, below)).unflatten(0, (-1, _CELL)).view(torch.uint8).amax(1)
    return strips.unflatten(1, (-1, _CELL)).amax(2)
