"""A job: small files go to workers in groups, and a large file is spread over all of them."""

import contextlib
import dataclasses
import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

from tvrestore.files import publishing
from tvrestore.files.document import Admission, TooLargeForOneTask
from tvrestore.files.storage import Scratch
from tvrestore.jobs import tasks
from tvrestore.jobs.devices import pick_device
from tvrestore.jobs.open_file import OpenFile
from tvrestore.jobs.outcome import Outcome, cause_of, killed_workers
from tvrestore.jobs.pipeline import overlapped
from tvrestore.jobs.pools import Pool, Task, Value
from tvrestore.jobs.tasks import Image, Job
from tvrestore.jobs.worklist import Item
from tvrestore.restore.execution import in_this_process, run_tiles
from tvrestore.restore.tiling import Region
from tvrestore.runtime.heap import release_freed, reused_buffers

# The samples that one task holds at a time; a file with more is large. A GPU wants bigger batches.
_TASK_SAMPLES = 4_300_000
_GPU_FACTOR = 8
_OVERLAPPED_SAMPLES = 150_000_000  # Three files of this size may be open at once.
# A group is also what an interruption loses, so it is about this much input.
_GROUP_BYTES = 1_000_000
_GROUP_FILES = 32
_TILES_BETWEEN_RELEASES = 16

Progress = Callable[[float], None]


def run_job(
    items: Sequence[Item], job: Job, pool: Pool, advance: Progress
) -> Generator[Outcome, None, None]:
    """The outcome of each item, as it finishes. `advance` is told of progress, in files.

    An item's output is reserved from when its work starts until the caller has taken its outcome.
    """
    scale = 1 if pool.remote or pick_device(job.device).type == "cpu" else _GPU_FACTOR
    large, refused = [], []
    job = dataclasses.replace(job, bytes_per_worker=sum(map(_size, items)) // pool.workers)
    with contextlib.closing(_Claims()) as claims:

        def free_items() -> Iterator[Item]:
            for item in items:
                try:
                    claims.take(item.output)
                except OSError as error:
                    refused.append(Outcome(item, cause_of(error)))
                else:
                    yield item

        groups = _groups(free_items(), len(items), job, pool, scale)
        restored = _on_workers(pool, job, groups) if pool.remote else _here(job, groups)
        with contextlib.closing(restored):
            for outcome in restored:
                if outcome.too_large:
                    large.append(outcome.item)
                else:
                    advance(1)
                    yield outcome
                claims.release(outcome.item.output, outcome.partial)
        yield from refused
        with contextlib.closing(_large_files(large, job, pool, advance, claims)) as outcomes:
            for outcome in outcomes:
                yield outcome
                claims.release(outcome.item.output, outcome.partial)


class _Claims:
    """The outputs that this job has reserved. Each holds a file open, so they come and go."""

    def __init__(self) -> None:
        self._held: dict[Path, contextlib.ExitStack] = {}

    def close(self) -> None:
        for output in list(self._held):
            self.release(output)

    def take(self, output: Path) -> None:
        stack = contextlib.ExitStack()
        stack.enter_context(publishing.claimed(output))
        self._held[output] = stack

    def scratch(self, output: Path) -> Scratch:
        """Space beside an output that is held, until that is released."""
        return self._held[output].enter_context(Scratch(output))

    def release(self, output: Path, unpublished: Path | None = None) -> None:
        with self._held.pop(output, contextlib.ExitStack()):
            if unpublished:
                publishing.remove(unpublished)


def _size(item: Item) -> int:
    with contextlib.suppress(OSError):
        return item.source.stat().st_size * item.source.is_file()
    return 0


def _here(job: Job, groups: Iterator[list[Item]]) -> Generator[Outcome, None, None]:
    loads = (load for group in groups for load in _loads(job, group))
    with contextlib.closing(overlapped(loads, functools.partial(_solved, job))) as written:
        for outcomes in written:
            yield from outcomes


def _on_workers(
    pool: Pool, job: Job, groups: Iterator[list[Item]]
) -> Generator[Outcome, None, None]:
    task = functools.partial(restore_files, job, Path.cwd())
    for group, outcomes in _isolating(pool, task, groups):
        if isinstance(outcomes, Exception):
            outcomes = [Outcome(item, cause_of(outcomes)) for item in group]
        for item, outcome in zip(group, outcomes, strict=True):
            yield dataclasses.replace(outcome, item=item)


def _isolating(
    pool: Pool, task: Callable[[list[Item]], list[Outcome]], groups: Iterator[list[Item]]
) -> Iterator[tuple[list[Item], list[Outcome] | Exception]]:
    """Dask blames whatever a dying worker had in hand, so each suspect is tried again alone."""
    suspects: list[Item] = []
    for group, outcomes in pool.run(task, groups):
        if killed_workers(outcomes):
            suspects += group
        else:
            yield group, outcomes
    for item in suspects:
        yield from pool.run(task, [[item]])


def _groups(
    items: Iterable[Item], count: int, job: Job, pool: Pool, scale: int
) -> Iterator[list[Item]]:
    # Estimating a blur takes seconds and is not batched, so such files go one by one.
    most = 1 if job.settings.source.value is None else _GROUP_FILES * scale
    group: list[Item] = []
    size = 0
    for item in items:
        if not group:  # Workers may have joined meanwhile.
            share = math.ceil(count / (2 * pool.workers)) if pool.remote else most
        group.append(item)
        size += _size(item)
        if len(group) >= min(most, share) or size >= _GROUP_BYTES * scale:
            yield group
            group, size = [], 0
    if group:
        yield group


def restore_files(job: Job, folder: Path, items: Sequence[Item]) -> list[Outcome]:
    """One worker's task: read, restore and write some small files.

    Relative paths start from `folder`, since a worker has a working directory of its own.
    """
    loads = _loads(job, [item.within(folder) for item in items])
    return [outcome for load in loads for outcome in _solved(job, load)()]


def _loads(job: Job, items: Sequence[Item]) -> Iterator[list[OpenFile | Outcome]]:
    """The files in order, opened a few at a time. One that did not open has its outcome."""
    budget = _TASK_SAMPLES * (1 if pick_device(job.device).type == "cpu" else _GPU_FACTOR)
    load: list[OpenFile | Outcome] = []
    for item in items:
        load.append(_opened(item, lambda one: OpenFile.of(one, job, Admission(_TASK_SAMPLES))))
        held = sum(file.samples for file in load if isinstance(file, OpenFile))
        if item is items[-1] or held >= budget:
            yield load
            load = []


def _opened(item: Item, open_file: Callable[[Item], OpenFile]) -> OpenFile | Outcome:
    try:
        return open_file(item)
    except TooLargeForOneTask:
        return Outcome(item, too_large=True)
    except Exception as error:
        return Outcome(item, cause_of(error))


def _solved(job: Job, load: list[OpenFile | Outcome]) -> Callable[[], list[Outcome]]:
    """Restores the files, and returns what writes them."""
    errors = iter(_restore_together(job, [file for file in load if isinstance(file, OpenFile)]))
    ready = [
        Outcome(file.item, error)
        if isinstance(file, OpenFile) and (error := next(errors))
        else file
        for file in load
    ]
    return lambda: list(map(_finished, ready))


def _restore_together(job: Job, files: list[OpenFile]) -> list[str | None]:
    """Images that are alike share a batch. Returns each file's error, if it has one."""
    try:
        batches = defaultdict(list)
        for file in files:
            for planes in tasks.series_among(job, file.images):
                file.share(planes, tasks.plan_series(job, planes))
            for image in file.images:
                batches[image.likeness].append((file, image))
        for batch in batches.values():
            results = tasks.restore_batch(job, [image for _, image in batch])
            for (file, image), (colours, report) in zip(batch, results, strict=True):
                file.put(image, colours)
                file.reports[image.number] = report
    except Exception as error:
        if len(files) == 1:
            return [cause_of(error)]
        # One bad file must not fail its batch-mates.
        return [cause for file in files for cause in _restore_together(job, [file])]
    return [None] * len(files)


def _finished(file: OpenFile | Outcome) -> Outcome:
    if isinstance(file, Outcome):
        return file
    try:
        return file.finish()
    except Exception as error:
        return Outcome(file.item, f"cannot write {file.item.output.name}: {cause_of(error)}")


def _large_files(
    items: Sequence[Item], job: Job, pool: Pool, advance: Progress, claims: _Claims
) -> Generator[Outcome, None, None]:
    """One after another, each spread over the pool."""

    def opened(item: Item, admission: Admission) -> OpenFile:
        claims.take(item.output)
        file = OpenFile.of(item, job, admission, claims.scratch(item.output), pool.remote)
        first, *others = file.images
        if not (others or pool.remote) and file.samples > _TASK_SAMPLES:
            # Like the reading, this is done while the file before is solved.
            file.images[0] = dataclasses.replace(first, survey=tasks.survey_image(job, first))
        return file

    def solved(file: OpenFile | Outcome) -> Callable[[], Outcome]:
        try:
            if isinstance(file, OpenFile):
                _spread_out(file, job, pool, advance)
        except ConnectionError:
            raise
        except Exception as error:
            file = Outcome(file.item, cause_of(error))
        return functools.partial(_finished, file)

    huge, ahead = [], functools.partial(opened, admission=Admission(_OVERLAPPED_SAMPLES))
    outcomes = overlapped((_opened(item, ahead) for item in items), solved)
    with reused_buffers() if items else contextlib.nullcontext(), contextlib.closing(outcomes):
        for outcome in outcomes:
            if outcome.too_large:
                huge.append(outcome.item)
                claims.release(outcome.item.output)
            else:
                yield outcome
        for item in huge:
            yield solved(_opened(item, functools.partial(opened, admission=Admission())))()


def _spread_out(file: OpenFile, job: Job, pool: Pool, advance: Progress) -> None:
    """Workers read pixels by path and hand back results. Only this process writes."""
    share, series = 1 / len(file.images), tasks.series_among(job, file.images)
    for planes, planned in _checked(pool.run(functools.partial(tasks.plan_series, job), series)):
        file.share(planes, planned)
    batches = _batches(file.images, job)
    for images, results in _checked(pool.run(functools.partial(tasks.restore_batch, job), batches)):
        for image, (colours, report) in zip(images, results, strict=True):
            file.put(image, colours)
            file.reports[image.number] = report
            advance(share)
    for image in file.images:
        if image.number not in file.reports:
            _restore_in_tiles(file, image, job, pool, lambda part: advance(part * share))


def _batches(images: Sequence[Image], job: Job) -> Iterator[list[Image]]:
    """The images that are small enough to be restored several at a time."""
    alike = defaultdict(list)
    for image in images:
        alike[image.likeness].append(image)
    for group in alike.values():
        at_once = _TASK_SAMPLES // math.prod(group[0].planes.shape)
        if group[0].source.is_estimate and not group[0].shared:
            at_once = min(at_once, 1)
        if at_once:
            yield from (group[start : start + at_once] for start in range(0, len(group), at_once))


def _restore_in_tiles(
    file: OpenFile, image: Image, job: Job, pool: Pool, advance: Progress
) -> None:
    ((_, planned),) = _checked(pool.run(functools.partial(tasks.plan_image, job), [image]))
    tiles, finished = planned.tiles(), itertools.count(1)

    def put(core: Region, colours: np.ndarray | None) -> None:
        file.put(image, colours, core)
        advance(1 / len(tiles))
        if next(finished) % _TILES_BETWEEN_RELEASES == 0:
            release_freed()

    task = functools.partial(tasks.restore_tile, job, image, planned)
    with torch.no_grad():
        if pool.remote:
            convergence = run_tiles(tiles, task, lambda *work: _checked(pool.run(*work)), put)
        else:
            convergence = run_tiles(tiles, task, in_this_process(planned, image.device(job)), put)
    file.reports[image.number] = tasks.report(job, image, planned, 0, convergence)


def _checked(results: Iterator[tuple[Task, Value | Exception]]) -> Iterator[tuple[Task, Value]]:
    for task, result in results:
        if isinstance(result, Exception):
            raise result
        yield task, result
