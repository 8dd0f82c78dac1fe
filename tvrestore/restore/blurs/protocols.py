"""The two ideas behind `psf`: a source, which the user names, and the blur that it yields."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from torch import Tensor

from tvrestore.blind import BlurEstimate
from tvrestore.imaging.tone import STRAIGHT, ToneCurve
from tvrestore.model.canvas import Canvas
from tvrestore.model.forward import ForwardModel
from tvrestore.operators.scaling import reduced_side
from tvrestore.psf.optics import Channel
from tvrestore.psf.stored import StoredPsf
from tvrestore.restore.batches import select_rows, with_tensors
from tvrestore.restore.options import Options
from tvrestore.restore.sampling import Sampling
from tvrestore.restore.survey import Survey
from tvrestore.restore.tiling import Region
from tvrestore.runtime import tracing


@dataclass(frozen=True)
class PsfError:
    """How far one image's estimated PSF can be trusted, and for which tone curve.

    It is saved with the kernel.
    """

    level: float  # as in `BlurEstimate.psf_error`
    curve: ToneCurve = STRAIGHT
    glare: bool = False

    @classmethod
    def of(cls, estimate: BlurEstimate) -> "PsfError":
        return cls(estimate.psf_error, estimate.curve, estimate.glare)


@dataclass(frozen=True)
class Instrument:
    """What a file, or the user, says of how an image was recorded."""

    microns: tuple[float | None, ...] = (None,) * 3  # the voxel's depth, height and width
    has_depth: bool = False
    may_have_depth: bool = False  # It has one axis beside Y and X, of unknown meaning.
    channels: tuple[Channel, ...] = ()
    is_overruled: bool = False  # The voxel's size is the user's, and in any unit.
    sample_index: float | None = None
    depth: float = 0.0  # of the first plane, in micrometres

    def with_options(self, options: Options) -> "Instrument":
        """What the user says overrules the file."""
        known = replace(self, sample_index=options.sample_index, depth=options.depth or 0.0)
        if (spacing := options.spacing) is None:
            return known
        microns, has_depth = (None, *spacing)[-3:], len(spacing) == 3
        return replace(
            known, microns=microns, has_depth=has_depth, may_have_depth=False, is_overruled=True
        )

    @property
    def names(self) -> list[str]:
        return [f"channel {c.name or index}" for index, c in enumerate(self.channels)]


@dataclass(frozen=True, kw_only=True)
class Blur(ABC):
    """The blur of a batch. Tuples have an entry per image, and tensors a row each or one row."""

    sides: tuple[tuple[int, ...], ...]  # of the frame that holds the PSF, which is its reach
    spans: tuple[int, ...]  # the length of the PSF without its faint tails
    errors: tuple[PsfError, ...] = ()  # empty for a blur that was never estimated
    estimates: tuple[BlurEstimate, ...] = ()  # empty unless it was estimated just now

    is_divisible: ClassVar[bool] = True  # into tiles, and into parts of the batch

    @property
    def psf(self) -> Tensor | None:
        """What a result reports."""
        return None

    @property
    def felt_sides(self) -> tuple[int, ...]:
        """The sides by which tiles overlap, for images that have one `likeness`.

        An estimated field's own errors outweigh what a shorter overlap adds.
        """
        sides, is_rough = self.sides[0], any(error.level for error in self.errors) and self.varies
        return tuple(max(n // 3, min(n, 15)) for n in sides) if is_rough else sides

    @property
    def varies(self) -> bool:
        """Whether it changes across the frame of any image."""
        return False

    @property
    def differs_by_channel(self) -> bool:
        psf = self.psf
        return psf is not None and psf.shape[1] > 1 and bool((psf != psf[:, :1]).any())

    @abstractmethod
    def typical_kernels(self, shape: Sequence[int], like: Tensor) -> Tensor:
        """`(B or 1, count, ...)`: kernels whose mean gain is the blur's on images of `shape`."""

    @abstractmethod
    def for_solver(self, canvas: Canvas, window: Region, image: Tensor) -> ForwardModel:
        """The part that acts on one tile's `window`, for images that have one `likeness`."""

    def in_focus(self, window: Region) -> Tensor | None:
        """From 0 to 1, how far each pixel was found to be sharp already, and is to stay."""
        return None

    def reduced(self, step: int) -> "Blur":
        """As it acts on an image `step` times smaller. Only a blur with `errors` is asked."""
        raise NotImplementedError

    def _with_reduced_sizes(self, step: int) -> Self:
        sides = tuple(tuple(reduced_side(n, step) for n in one) for one in self.sides)
        return replace(self, sides=sides, spans=tuple(span // step + 1 for span in self.spans))

    def likeness(self, row: int) -> Hashable:
        """Equal for images that can be solved together."""
        return self.sides[row], self.spans[row]

    def is_identity(self, row: int) -> bool:
        return False

    def rows(self, rows: Sequence[int]) -> Self:
        return select_rows(self, rows)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> Self:
        """With `function` applied to each of its own tensors."""
        return with_tensors(self, function)


class Source(ABC):
    """A blur that was given, or a way to find one. Subclasses are frozen dataclasses."""

    @classmethod
    @abstractmethod
    def parse(cls, psf: object) -> "Source | None":
        """None if `psf` is not of this kind. One of this kind that is unusable raises an error."""

    @abstractmethod
    def blur_for(self, survey: Survey, options: Options) -> Blur: ...

    @abstractmethod
    def largest_sides(self, shape: Sequence[int], options: Options) -> tuple[int, ...] | None:
        """A bound on `Blur.sides` before any pixel is seen, or None if it cannot be tiled."""

    @property
    def value(self) -> object:
        """What a restorer shows as its `psf`: None if the blur is still to be found."""
        return None

    def holding(self, value: object) -> "Source | None":
        """After a restorer's `psf` was moved or replaced. None if it has to be parsed anew."""
        return None

    @property
    def rank(self) -> int:
        """How many of an image's last axes are blurred."""
        return 2

    @property
    def is_from_optics(self) -> bool:
        return False

    @property
    def is_estimate(self) -> bool:
        """Whether the blur will be estimated, or was."""
        return False

    def sampling(self, frame: Sequence[int], options: Options) -> Sampling | None:
        """What the survey has to read for it, beyond the usual windows."""
        return None

    @property
    def counts(self) -> tuple[int, int]:
        """For how many images, and how many channels, it has a blur of their own."""
        return 1, 1

    def part(self, image: int, channel: int | None) -> "Source":
        """The source for one of those images, and for one channel or all."""
        return self

    def first_alike(self, image: int) -> int:
        """The first of those images to have the same blur as this one."""
        return 0

    def for_instrument(self, instrument: Instrument) -> tuple["Source", list[str]]:
        """The source for images from there, with notes for the user on what was made of it."""
        return self, []

    def estimates(self, survey: Survey, options: Options) -> tuple[BlurEstimate, ...]:
        """For a survey that was made with this source's `sampling`. None, if the blur is known."""
        return ()

    def constant_estimates(self, survey: Survey, options: Options) -> tuple[BlurEstimate, ...]:
        """The same inside `torch.func`, which is not to follow the estimator."""
        if tracing.is_opaque(survey.windows):
            raise ValueError("a blur cannot be estimated under vmap, compile or export; give psf")
        if not tracing.is_transformed():
            return self.estimates(survey, options)
        with tracing.suspended():
            sample = survey.sample and with_tensors(survey.sample, tracing.constant)
            plain = replace(with_tensors(survey, tracing.constant), sample=sample)
            return self.estimates(plain, options)

    @property
    def description(self) -> str | None:
        """For a report, where the user's own words for it do not say enough."""
        return None

    def blurred(self, images: Tensor) -> Tensor:
        """A batch as this blur would show it, with mirrored surroundings."""
        raise ValueError("only a kernel or a field of kernels can blur a file")

    def stored(self, frame: Sequence[int]) -> StoredPsf | None:
        """What `--save-psf` writes for images of `frame`, if the blur is known without them."""
        return None
