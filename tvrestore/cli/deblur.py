"""`tvrestore deblur`: its flags, and the checks that come before any work."""

import dataclasses
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Exit, Option

from tvrestore.cli import flags
from tvrestore.cli.messages import BAD_USAGE, FAILED, failing
from tvrestore.jobs import recipes
from tvrestore.restore.options import CHOICES, DEFAULT_MAX_ITER, Options


def _one_of(name: str) -> str:
    return "|".join(CHOICES[name])


def _recall(context: Context, path: Path | None) -> Path | None:
    """The flags in a record become the defaults, so that those on the command line win."""
    if path is not None:
        with failing(BAD_USAGE, f"--settings {path}"):
            context.obj = recipes.recall(path)
        context.default_map = context.obj.flags
    return path


def _choices(context: Context) -> tuple[recipes.Choice, ...]:
    """What the recorded run chose, but for whatever a flag now says, or would make wrong."""

    def is_typed(*names: str) -> bool:
        sources = map(context.get_parameter_source, names)
        return any(source and source.name == "COMMANDLINE" for source in sources)

    choices = context.obj.choices if context.obj and not context.params["per_plane"] else ()
    if is_typed("psf", "psf_size", "region", "varying", "linear_light"):
        choices = tuple(dataclasses.replace(one, psf=None) for one in choices)
    if is_typed("weight", "noise"):
        choices = tuple(dataclasses.replace(one, weight=None) for one in choices)
    return choices


def deblur(
    context: Context,
    inputs: Annotated[list[str], Argument(metavar="INPUT...", help="Files, folders or globs.")],
    output: Annotated[
        str | None,
        Option("--output", "-o", metavar="FILE_OR_DIR", help="[default: NAME_deblurred.EXT]"),
    ] = None,
    psf: Annotated[
        str,
        Option(
            metavar="SPEC",
            help="auto, shake, defocus, points, optics, gaussian:S, disk:R, motion:L,A, "
            "moffat:FWHM,BETA, airy:FWHM, widefield:NA,NM, confocal:NA,NM, twophoton:NA,NM, "
            "lightsheet:NA,NM,THICKNESS or a file.",
        ),
    ] = "auto",
    weight: Annotated[
        str, Option(metavar="W", help="auto, or a number: larger is smoother.")
    ] = "auto",
    regularizer: Annotated[
        str, Option(metavar=_one_of("regularizer"), help="auto is tv2: TV plus second-order TV.")
    ] = "auto",
    noise: Annotated[
        str, Option(metavar=_one_of("noise"), help="auto is shot plus read noise for instruments.")
    ] = "auto",
    boundary: Annotated[
        str, Option(metavar=_one_of("boundary"), help="What lies outside.")
    ] = "unknown",
    bounds: Annotated[
        str, Option(metavar="LOW,HIGH", help="In the file's units; either may be none.")
    ] = "auto",
    method: Annotated[str, Option(metavar="NAME", help=", ".join(CHOICES["method"]))] = "auto",
    max_iter: Annotated[int, Option(metavar="N", help="The most iterations.")] = DEFAULT_MAX_ITER,
    tol: Annotated[
        str, Option(metavar="T", help="auto or a number; 0 runs all the iterations.")
    ] = "auto",
    compile: Annotated[str, Option(metavar="auto|true|false", help="Use torch.compile.")] = "auto",
    psf_size: flags.PsfSize = None,
    region: flags.Region = None,
    linear_light: flags.LinearLight = None,
    varying: flags.Varying = None,
    texture: Annotated[
        bool | None,
        Option(
            "--texture/--no-texture",
            help="Give fine texture back, slowly and well, or not at all. "
            "[default: quickly, for a photograph whose blur is estimated]",
            show_default=False,
        ),
    ] = None,
    fwhm: Annotated[
        str, Option(metavar="PIXELS", help="The width that stars are restored to, or auto.")
    ] = "auto",
    sample_index: flags.SampleIndex = None,
    depth: flags.Depth = None,
    background: Annotated[
        str, Option(metavar="LEVEL", help="Of sky or camera offset: auto, none or a number.")
    ] = "auto",
    nodata: Annotated[
        float | None, Option(metavar="VALUE", help="This value is missing data, as NaN is.")
    ] = None,
    mask: Annotated[
        Path | None, Option(metavar="FILE", help="An image that is 0 where data are missing.")
    ] = None,
    dtype: Annotated[
        str | None,
        Option(metavar="TYPE", help="Of the output, such as float32. [default: the input's]"),
    ] = None,
    per_plane: Annotated[
        bool, Option("--per-plane", help="Choose the PSF and weight anew for each plane.")
    ] = False,
    spacing: flags.Spacing = None,
    axes: flags.Axes = None,
    recorded: Annotated[
        Path | None,
        Option(
            "--settings",
            metavar="FILE",
            help="Repeat the run that an output or a JSON report records. Flags override it.",
            callback=_recall,
            is_eager=True,
        ),
    ] = None,
    reference: Annotated[
        Path | None, Option(metavar="TRUTH", help="The sharp image, or a folder of them, for PSNR.")
    ] = None,
    log: Annotated[Path | None, Option(metavar="CSV", help="Write the history.")] = None,
    plot: Annotated[
        Path | None, Option(metavar="PNG", help="Draw result, residual and curves.")
    ] = None,
    save_psf: Annotated[Path | None, Option(metavar="FILE", help="Write the PSF used.")] = None,
    json: flags.Json = False,
    overwrite: flags.Overwrite = False,
    resume: Annotated[bool, Option("--resume", help="Skip files that are done.")] = False,
    device: Annotated[str, Option(metavar="NAME", help="auto, cpu, cuda, cuda:N or mps.")] = "auto",
    tile: Annotated[str, Option(metavar="N", help="The side of a tile, auto or none.")] = "auto",
    workers: Annotated[int | None, Option(metavar="N", help="Start a local Dask cluster.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Join a Dask cluster.")] = None,
    quiet: flags.Quiet = False,
) -> None:
    """Restore blurred images. With no flags, the blur and the weight are found from each image."""
    from tvrestore.cli import csv_log, warming
    from tvrestore.cli.reporter import Reporter
    from tvrestore.jobs import pools, worklist
    from tvrestore.jobs.records import Records

    with failing(BAD_USAGE):
        options = Options(
            regularizer=regularizer,
            noise=noise,
            boundary=boundary,
            bounds=flags.bounds(bounds),
            method=method,
            max_iter=max_iter,
            tol=flags.auto_or_number("--tol", tol),
            compile=flags.compile_mode(compile),
            psf_size=psf_size,
            spacing=flags.spacing(spacing),
            tile=flags.tile(tile),
            linear_light=flags.switch(linear_light),
            varying=flags.switch(varying),
            texture=flags.switch(texture),
            region=flags.region(region),
            background=None
            if background.lower() == "none"
            else flags.auto_or_number("--background", background),
            nodata=nodata,
            dtype=dtype,
            fwhm=flags.auto_or_number("--fwhm", fwhm),
            sample_index=sample_index,
            depth=depth,
        )
        if workers is not None and (scheduler or not 1 <= workers <= pools.MOST_WORKERS):
            raise ValueError(
                f"--workers takes 1 to {pools.MOST_WORKERS}, and no --scheduler beside it"
            )
        if workers or scheduler:
            pools.require_dask()
        kernel, notes = flags.load_psf(psf)
        for flag, value in (("--psf-size", psf_size), ("--region", region), ("--varying", varying)):
            if value and not isinstance(kernel, str):
                raise ValueError(f"{flag} is for an estimated PSF, but --psf gives one")
        for flag, path in (("--reference", reference), ("--mask", mask)):
            if path is not None and not path.exists():
                raise ValueError(f"{flag} {path}: no such file")
        chosen_weight, file_axes = flags.auto_or_number("--weight", weight), flags.axes(axes)
        records = Records.of(psf, chosen_weight, file_axes, options, mask, per_plane, recorded)
        flags.check_suffix("--plot", plot, (".png", ".pdf", ".svg", ".jpg", ".jpeg"))
        flags.check_suffix("--save-psf", save_psf, flags.PSF_SUFFIXES)
        sidecars = {kind: path for kind, path in (("plot", plot), ("psf", save_psf)) if path}
        work = worklist.list_work(
            inputs,
            output,
            reference=reference,
            sidecars=sidecars,
            psf=Path(psf),
            log=log,
            overwrite=overwrite,
            mask=mask,
            resume=records if resume else None,
        )
        reporter = Reporter(psf, json, quiet)
    with failing(FAILED):
        history = csv_log.CsvLog(log, work, overwrite, resume) if log else None
    reporter.announce(work, notes)
    for note in context.obj.notes if recorded else ():
        reporter.tell(f"{recorded}: {note}")
    if not work.items:
        raise Exit(FAILED if work.refused else 0)

    if workers:
        pools.start_importing()
    elif not scheduler and device in ("auto", "cpu"):
        context.with_resource(warming.heap_for(work.items[0].source))
    with failing(BAD_USAGE):
        from tvrestore.cli import session
        from tvrestore.jobs import devices, tasks
        from tvrestore.restore.settings import Settings

        if device != "auto":
            # The machine that talks to a cluster need not have the workers' GPUs.
            (devices.parse_device if scheduler else devices.pick_device)(device)
        settings = Settings.of(kernel, chosen_weight, options)
        job = tasks.Job(
            settings,
            device,
            file_axes,
            bool(log or plot),
            bool(plot),
            mask and mask.absolute(),
            per_plane,
            recipes.flags_of(
                psf, chosen_weight, options, file_axes, mask and mask.absolute(), per_plane
            ),
            _choices(context),
            assess=json or bool(plot),
        )
    with failing(FAILED), pools.open_pool(workers, scheduler) as pool:
        failures = session.Session(job, reporter, history, records, overwrite, resume).run(
            work, pool
        )
    raise Exit(FAILED if failures or work.refused else 0)
