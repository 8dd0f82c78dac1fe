"""`tvrestore fuse`: its flags, and the checks that come before any work."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit, Option

from tvrestore.cli import flags
from tvrestore.cli.messages import BAD_USAGE, FAILED, failing
from tvrestore.restore.options import DEFAULT_KEEP, DEFAULT_MAX_ITER, check_fusing


def fuse(
    context: Context,
    inputs: Annotated[
        list[str],
        Argument(metavar="FRAME...", help="Files, a folder, a glob, or one file of many frames."),
    ],
    output: Annotated[
        str | None, Option("--output", "-o", metavar="FILE", help="[default: FIRST_fused.EXT]")
    ] = None,
    base: Annotated[
        str | None,
        Option(
            metavar="FRAME",
            help="The file, or the number from 0, whose geometry and metadata to keep. "
            "[default: the sharpest]",
        ),
    ] = None,
    keep: Annotated[int, Option(metavar="N", help="The most frames to use.")] = DEFAULT_KEEP,
    psf: Annotated[str, Option(metavar="KIND", help="auto, shake or defocus.")] = "auto",
    weight: flags.Weight = "auto",
    regularizer: flags.Regularizer = "auto",
    method: flags.Method = "auto",
    max_iter: flags.MaxIter = DEFAULT_MAX_ITER,
    tol: flags.Tol = "auto",
    psf_size: flags.PsfSize = None,
    region: flags.Region = None,
    linear_light: flags.LinearLight = None,
    varying: flags.Varying = None,
    texture: flags.Texture = None,
    nodata: flags.Nodata = None,
    dtype: flags.Dtype = None,
    axes: flags.Axes = None,
    reference: Annotated[
        Path | None, Option(metavar="TRUTH", help="The sharp image as the base sees it, for PSNR.")
    ] = None,
    log: flags.Log = None,
    plot: flags.Plot = None,
    save_psf: flags.SavePsf = None,
    json: flags.Json = False,
    overwrite: flags.Overwrite = False,
    device: flags.Device = "auto",
    tile: flags.Tile = "auto",
    quiet: flags.Quiet = False,
) -> None:
    """Make one sharp picture from several blurred shots of a scene."""
    from tvrestore.cli import csv_log
    from tvrestore.cli.reporter import Reporter
    from tvrestore.jobs import worklist

    with failing(BAD_USAGE):
        options = flags.options(context.params)
        check_fusing(psf, keep)
        chosen_weight, file_axes = flags.auto_or_number("--weight", weight), flags.axes(axes)
        flags.check_exist({"--reference": reference})
        sidecars = flags.sidecars(plot, save_psf)
        written = [path for path in (output and Path(output), log, *sidecars.values()) if path]
        not_frames = [*written, reference] if reference else written
        paths = worklist.list_frames(inputs, not_frames)
        first = _place_of(base, paths)
        name = worklist.fused_name(paths[0])
        target = Path(output) if output else paths[0].with_name(name)
        target = target / name if output and worklist.names_folder(output) else target
        work = worklist.list_work(
            [str(paths[0].absolute())],
            str(target),
            reference=reference,
            sidecars=sidecars,
            log=log,
            overwrite=overwrite,
        )
        worklist.check_not_among([target, *written], paths)
    reporter = Reporter(psf, json, quiet)
    with failing(FAILED):
        history = csv_log.CsvLog(log, work, overwrite, False) if log else None
    reporter.announce(work, ())
    if not work.items:
        raise Exit(FAILED)
    with failing(BAD_USAGE):
        from tvrestore.cli.session import Session
        from tvrestore.jobs import devices, tasks
        from tvrestore.restore.settings import Settings

        devices.pick_device(device)
        settings = Settings.of(psf, chosen_weight, options)
        job = tasks.Job(settings, device, file_axes, bool(log or plot), bool(plot))
    with failing(FAILED):
        Session.for_fusing(job, reporter, history, overwrite).fuse(
            paths, work.items[0], first, keep
        )


def _place_of(base: str | None, paths: Sequence[Path]) -> int | None:
    if base is None:
        return None
    places = [n for n, path in enumerate(paths) if Path(base).resolve() == path.resolve()]
    places = places or [n for n, path in enumerate(paths) if path.name == base]
    if places and len(paths) > 1:
        return places[0]
    if not base.isdecimal():
        raise ValueError(f"--base {base}: it is not one of the frames, nor a number")
    return int(base)
