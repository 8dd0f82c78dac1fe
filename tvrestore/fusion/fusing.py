"""A burst from start to finish, for the function and for the command alike."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tvrestore.fusion import planning, shots, solving
from tvrestore.fusion.planning import Fusion
from tvrestore.fusion.shots import Burst, Source
from tvrestore.restore import execution, splitting
from tvrestore.restore.applying import Recording
from tvrestore.restore.convergence import Convergence, Restored
from tvrestore.restore.settings import Settings
from tvrestore.restore.tiling import Region, Tile
from tvrestore.runtime.threads import plain_torch

Progress = Callable[[float], None]  # It is told of shares of the whole job.
_CHOOSING, _PLANNING = 0.1, 0.55  # of that
_CANVASES_PER_SHOT = 0.5  # as a share of what one data term's solve holds


@dataclass(frozen=True)
class Planned:
    burst: Burst
    fusion: Fusion

    @property
    def notes(self) -> list[str]:
        """On the frames that were not used, and why."""
        burst, used = self.burst, self.fusion.shots
        notes = [f"left out {name}: {cause}" for name, cause in burst.left_out.items()]
        if burst.spare:
            count = len(burst.shots) + len(burst.left_out) + burst.spare
            notes.append(f"kept the sharpest {len(burst.shots)} of {count} frames")
        if not self.fusion.fields:
            others = f"{len(used) - 1} other{'s' * (len(used) > 2)}"
            what = f"averaged with {others} as sharp" if len(used) > 1 else "kept as it is"
            notes.append(f"{used[0].name} is sharp already, so it is {what}")
        return notes


@torch.no_grad()
def plan(
    sources: Sequence[Source], settings: Settings, base: int | None, keep: int, advance: Progress
) -> Planned:
    """This part runs on the CPU, as the estimator does."""
    with plain_torch(torch.device("cpu")):
        burst = shots.choose(sources, base, keep, lambda part: advance(_CHOOSING * part))
        return Planned(
            burst, planning.plan(burst.shots, settings, lambda part: advance(_PLANNING * part))
        )


@torch.no_grad()
def run(
    fusion: Fusion,
    device: torch.device,
    put: Callable[[Region, Tensor], None],
    advance: Progress,
    recording: Callable[[Region], Recording | None] = lambda _: None,
) -> Convergence:
    """Hand each finished core `(1, C, h, w)` to `put`."""
    channels = 1 if fusion.colour_step > 1 else fusion.shots[0].opened.shape[0]
    per_pixel = 4 * channels * (1 + _CANVASES_PER_SHOT * len(fusion.shots))
    tiles = fusion.tiling.tiles()

    def canvas_bytes(sides: Sequence[int]) -> int:
        return int(per_pixel * sides[0] * sides[1])

    def solve(tile: Tile) -> Restored:
        return solving.solve(fusion, tile, device, recording(tile.core))

    def task(tile: Tile) -> Restored:
        return splitting.within_memory(
            solve, tile, fusion.tiling, lambda own: canvas_bytes(own.sides), device
        )

    def finished(core: Region, pixels: Tensor) -> None:
        put(core, pixels)
        advance((1 - _CHOOSING - _PLANNING) / len(tiles))

    with plain_torch(device):
        execute = execution.on_own_cores(canvas_bytes, device)
        return execution.run_tiles(tiles, task, execute, finished)
