"""What can be open: one file for `deblur`, or several shots for `fuse`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Protocol

from tvrestore.cli.reporter import Reporter
from tvrestore.cli.session import Session
from tvrestore.files import formats
from tvrestore.files.document import Admission, Document
from tvrestore.files.storage import Scratch
from tvrestore.fusion import shots
from tvrestore.jobs import worklist
from tvrestore.jobs.bursts import Frames
from tvrestore.jobs.pools import ThisProcess
from tvrestore.jobs.records import Records
from tvrestore.jobs.tasks import Job
from tvrestore.restore.options import DEFAULT_KEEP, Options, check_fusing
from tvrestore.restore.settings import Settings
from tvrestore.runtime.threads import checkpoint
from tvrestore.view.choices import Choices, Opened
from tvrestore.view.previews import BurstPreviews, FilePreviews, Previews

# It is given where to report and to show progress, and says whether the file was written.
Writer = Callable[[Reporter, Callable[[float], None]], bool]


class Subject(Protocol):
    verb: str  # the command
    document: Document  # what is shown as "before"
    output_name: str

    def previews(self, document: Document, job: Job, choices: Choices) -> Previews: ...

    def writer(self, job: Job, choices: Choices, work: worklist.Worklist, replace: bool) -> Writer:
        """The full job, through the command's own session."""


class OneFile:
    verb = "deblur"

    def __init__(self, source: Opened, scratch: Scratch) -> None:
        self.document = formats.read_image(source.path, Admission(), scratch)
        self.output_name = worklist.output_name(source.path)

    def previews(self, document: Document, job: Job, choices: Choices) -> Previews:
        return FilePreviews(document, job, Path(choices.psf_to_load).name)

    def writer(self, job: Job, choices: Choices, work: worklist.Worklist, replace: bool) -> Writer:
        weight = job.settings.weight
        assert isinstance(weight, str | float)
        records = Records.of(choices.psf_to_load, weight, job.axes, job.settings.options)

        def write(reporter: Reporter, advance: Callable[[float], None]) -> bool:
            session = Session(job, reporter, None, records, replace, False)
            return not session.run(work, ThisProcess(), advance)

        return write


class Shots:
    verb = "fuse"

    def __init__(self, sources: Sequence[Opened], scratch: Scratch) -> None:
        self._paths = [source.path for source in sources]
        self._frames = Frames(self._paths, Job(Settings.of("auto", "auto", Options())), scratch)
        burst = shots.choose(self._frames.sources, None, DEFAULT_KEEP, checkpoint)
        self.document = self._frames[burst.shots[0].place].alone()
        self.output_name = worklist.fused_name(self._paths[0])

    def previews(self, document: Document, job: Job, choices: Choices) -> Previews:
        check_fusing(choices.psf, DEFAULT_KEEP)
        return BurstPreviews(self._frames, job)

    def writer(self, job: Job, choices: Choices, work: worklist.Worklist, replace: bool) -> Writer:
        def write(reporter: Reporter, advance: Callable[[float], None]) -> bool:
            session = Session.for_fusing(job, reporter, None, replace)
            session.fuse(self._paths, work.items[0], None, DEFAULT_KEEP, advance)
            return True

        return write
