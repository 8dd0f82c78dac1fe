"""The small commands: `psf`, `blur` and `compare`."""

import math
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tvrestore.cli import flags
from tvrestore.cli.messages import BAD_USAGE, FAILED, failing, print_json, printable, say
from tvrestore.restore.options import Options

Input = Annotated[Path, Argument(metavar="INPUT")]


def psf(
    source: Input,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="Where to save the PSF.")
    ] = None,
    family: Annotated[
        str,
        Option(
            "--psf",
            metavar="KIND",
            help="auto, shake, defocus, points, optics, or a microscope's spec.",
        ),
    ] = "auto",
    psf_size: flags.PsfSize = None,
    region: flags.Region = None,
    linear_light: flags.LinearLight = None,
    varying: flags.Varying = None,
    spacing: flags.Spacing = None,
    sample_index: flags.SampleIndex = None,
    depth: flags.Depth = None,
    axes: flags.Axes = None,
    json: flags.Json = False,
    overwrite: flags.Overwrite = False,
) -> None:
    """Estimate an image's blur, without restoring it."""
    from tvrestore.cli.reporter import ADVICE
    from tvrestore.psf import optics
    from tvrestore.psf.arguments import FOUND

    with failing(BAD_USAGE):
        if family not in FOUND and family.partition(":")[0] not in optics.KINDS:
            raise ValueError(f"--psf must be {', '.join(FOUND)}, {optics.FORMS}; got {family!r}")
        kind = family if family in FOUND else optics.Optics.from_spec(family)
        options = Options(
            psf_size=psf_size,
            linear_light=flags.switch(linear_light),
            varying=flags.switch(varying),
            region=flags.region(region),
            spacing=flags.spacing(spacing),
            sample_index=sample_index,
            depth=depth,
        )
        file_axes = flags.axes(axes)
        flags.check_suffix("-o", output, flags.PSF_SUFFIXES)
    with failing(FAILED, source):
        _check_writable(output, overwrite)
        from tvrestore.files.psfs import write_psf
        from tvrestore.files.publishing import atomically
        from tvrestore.jobs import single_files
        from tvrestore.jobs.tasks import Job
        from tvrestore.restore.settings import Settings

        job = Job(Settings.of(kind, "auto", options), axes=file_axes)
        estimates, stored, notes = single_files.psf_of_file(source, job)
        if output:
            with atomically(output, overwrite) as partial:
                for loss in write_psf(stored, output.suffix, partial):
                    say(f"{output}: {loss}")
    for note in dict.fromkeys(notes):
        say(f"{source}: {note}")
    if json and not estimates:
        names = {"input": str(source), "output": output and str(output), "plane": 0}
        print_json(names | {"psf": family, "kind": "optics", "shape": list(stored.kernel.shape)})
    for plane, estimate in enumerate(estimates):
        if json:
            names = {"input": str(source), "output": output and str(output), "plane": plane}
            facts = {
                "psf": estimate.description,
                "kind": estimate.kind,
                "doubtful": estimate.doubtful,
                "verdict": estimate.verdict,
                "gamma": estimate.curve.gamma,
                "varying": estimate.field is not None,
            }
            print_json(names | facts | {"shape": list(estimate.kernel.shape)})
        else:
            doubt = " (doubtful)" * (estimate.doubtful and estimate.verdict == "found")
            print(printable(f"{source}: {estimate.description}{doubt}"))
            if estimate.verdict in ("not_found", "rings"):
                say(f"{source}: {ADVICE}")


def blur(
    source: Input,
    output: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The blurred image.")],
    psf: Annotated[str, Option(metavar="SPEC", help="gaussian:S, disk:R, motion:L,A or a file.")],
    sigma: Annotated[float, Option(help="The noise, as a share of the full range.")] = 0.01,
    seed: Annotated[int, Option(help="For the noise.")] = 0,
    axes: flags.Axes = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Make a test image: blur, with mirrored edges, then add Gaussian noise."""
    from tvrestore.jobs import worklist

    with failing(BAD_USAGE):
        if not 0 <= sigma < math.inf or seed < 0:
            raise ValueError("--sigma and --seed must be finite and not negative")
        if output.suffix.lower() != source.suffix.lower():
            worklist.check_output_name(output)
        (kernel, notes), file_axes = flags.load_psf(psf), flags.axes(axes)
        if isinstance(kernel, str) and kernel != "optics":
            raise ValueError(f"--psf {kernel} has no meaning for blur; name a kernel")
    with failing(FAILED, source):
        _check_writable(output, overwrite)
        from tvrestore.jobs import single_files

        item = worklist.Item(source, output)
        losses = single_files.blur_file(item, kernel, sigma, seed, file_axes, overwrite)
    for note in (*notes, *losses):
        say(f"{source}: {note}")


def compare(
    first: Annotated[Path, Argument(metavar="A")],
    second: Annotated[Path, Argument(metavar="B")],
    axes: flags.Axes = None,
    json: flags.Json = False,
) -> None:
    """Print the PSNR and SSIM between two images."""
    with failing(BAD_USAGE):
        file_axes = flags.axes(axes)
    with failing(FAILED):
        from tvrestore.jobs import single_files

        psnr, ssim = single_files.compare_files(first, second, file_axes)
    if json:
        print_json({"a": str(first), "b": str(second), "psnr": psnr, "ssim": ssim})
    else:
        print(f"PSNR {psnr:.2f} dB, SSIM {ssim:.4f}")


def _check_writable(output: Path | None, overwrite: bool) -> None:
    from tvrestore.files.publishing import clear_leftovers
    from tvrestore.jobs.worklist import obstacle_to

    clear_leftovers([output] if output else [])
    if output and (problem := obstacle_to(output, overwrite)):
        raise FileExistsError(problem)
