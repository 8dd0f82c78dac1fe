"""The command line. Torch is imported only once a command needs it."""

import atexit
import contextlib
import gc
import os
import signal
import sys
from types import FrameType

import typer

from tvrestore import __version__
from tvrestore.cli import deblur, flags, fuse, small_commands, view
from tvrestore.files import isolation

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command(cls=flags.Command)(deblur.deblur)
app.command(cls=flags.Command)(fuse.fuse)
app.command()(view.view)
app.command(cls=flags.Command)(small_commands.psf)
app.command()(small_commands.blur)
app.command()(small_commands.compare)


@app.callback(invoke_without_command=True)
def _start(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    """Deblur images by total variation, with no trained weights."""
    if version:
        print(f"tvrestore {__version__}")
        raise typer.Exit


def _interrupt(number: int, frame: FrameType | None) -> None:
    raise KeyboardInterrupt


def _allow_more_open_files() -> None:
    """Each output that is being worked on holds a lock, and a large cluster has thousands."""
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 2**16)), hard))


def main() -> None:
    signal.signal(signal.SIGTERM, _interrupt)  # so that partial files are cleared away
    os.environ.setdefault("TVRESTORE_REUSE_BUFFERS", "1")  # The process is ours, and its workers.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # Torch then asks Linux for huge pages.
    os.environ.setdefault("GOMP_SPINCOUNT", "3000")  # A thread that waits soon gives up its core.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # Importing torch makes a few hundred thousand objects that live to the end. Sweeping them
    # again and again, and once more at exit, would cost a small image more than its solve.
    gc.set_threshold(100_000)
    if sys.platform != "win32":
        _allow_more_open_files()
    if len(sys.argv) > 2 and not {"-h", "--help"} & set(sys.argv):
        isolation.start()
    try:
        app(prog_name="tvrestore")
    finally:
        gc.freeze()


def program() -> None:
    """`main`, in a process that ends with it. Unloading torch would take a quarter of a second."""
    status = None

    @atexit.register  # It is registered before torch's handlers and ours, so it runs after them.
    def leave() -> None:
        if isinstance(status, int):
            with contextlib.suppress(OSError, ValueError, AttributeError):  # Python will say why.
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(status)

    try:
        main()
    except SystemExit as ending:
        status = ending.code
        raise
