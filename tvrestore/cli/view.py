"""`tvrestore view`: a local page that calls the same plan, apply and writer as `deblur`."""

import webbrowser
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tvrestore.cli import flags
from tvrestore.cli.messages import BAD_USAGE, FAILED, failing, say
from tvrestore.restore.options import CHOICES


def view(
    source: Annotated[Path | None, Argument(metavar="[INPUT]", help="The file to open.")] = None,
    port: Annotated[
        int, Option(metavar="N", help="On this machine. [default: a free one]", show_default=False)
    ] = 0,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the address.")] = False,
    psf: Annotated[str, Option(metavar="SPEC", help="To start with, as for deblur.")] = "auto",
    noise: Annotated[
        str, Option(metavar="|".join(CHOICES["noise"]), help="The noise model.")
    ] = "auto",
    spacing: flags.Spacing = None,
    axes: flags.Axes = None,
    device: Annotated[str, Option(metavar="NAME", help="auto, cpu, cuda, cuda:N or mps.")] = "auto",
) -> None:
    """See and steer the result in a browser, and save it."""
    from tvrestore.view.choices import Flags

    with failing(BAD_USAGE):
        if not 0 <= port < 2**16:
            raise ValueError(f"--port must be from 0 to 65535; got {port}")
        given = Flags.of(psf, noise, spacing, axes, device)
        try:
            from tvrestore.view.server import serving
        except ImportError as error:
            raise ValueError(
                f"view needs the extra tvrestore[view] ({error}): "
                "run pip install '.[view]' in tvrestore's folder"
            ) from None
    if source is not None and not source.exists():
        with failing(FAILED, source):
            raise ValueError("no such file")
    with failing(FAILED), serving(source, given, port) as server:
        print(server.url, flush=True)
        say("Open that address in a browser on this machine. Press Ctrl+C to stop.")
        if not no_browser:
            webbrowser.open(server.url)
        server.wait()
