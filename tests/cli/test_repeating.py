"""What an instrument's output records and reports, and `--settings`."""

import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from samples import BRIEF, captured, noise, photo
from scipy import ndimage

from tvrestore.files import formats, provenance
from tvrestore.files.storage import mapped
from tvrestore.psf import specs


def star_field(seed=0, sigma=1.6, peak=1.0, gain=1.0):
    points, random = np.zeros((128, 128)), np.random.default_rng(seed)
    points[12::21, 12::21] = peak * random.uniform(2e4, 9e4, (6, 6))
    glow = 600 * np.exp(-(((np.arange(128) - 90) / 20) ** 2))
    return np.float32(gain * random.poisson(ndimage.gaussian_filter(points, sigma) + glow + 300))


def stack(seed=0):
    points = np.zeros((2, 8, 40, 40))
    points[:, 4, 10::18, 10::18] = [[[4e3]], [[9e4]]]
    light = ndimage.gaussian_filter(points, (0, 1, 1.5, 1.5))
    light += np.reshape([10, 80], (2, 1, 1, 1))
    return np.uint16(np.random.default_rng(seed).poisson(light))


def pixels(name):
    return np.array(mapped(formats.read_image(Path(name)).series[0].pixels))


@pytest.mark.parametrize("record", ["first.fits", "first.tif", "report.json"])
def test_a_run_is_repeated_to_the_same_values(cli, record):
    fits.writeto("a.fits", star_field())
    run = cli(
        "deblur",
        "a.fits",
        "-o",
        record.replace("report.json", "first.fits"),
        "--json",
        "--fwhm",
        2.2,
    )
    Path("report.json").write_text(run.stdout)
    first = next(Path().glob("first.*"))
    cli("deblur", "a.fits", "-o", f"again{first.suffix}", "--settings", record)
    np.testing.assert_array_equal(pixels(f"again{first.suffix}"), pixels(first))


def test_one_plan_serves_another_image_and_flags_override_it(cli):
    fits.writeto("a.fits", star_field())
    fits.writeto("b.fits", star_field(1, sigma=2.2, peak=4))
    first = json.loads(
        cli("deblur", "a.fits", "--json", "--save-psf", "a.npy", "--max-iter", 20).stdout
    )
    settings = "--settings", "a_deblurred.fits", "--json", "--overwrite"
    second = json.loads(cli("deblur", "b.fits", *settings, "--save-psf", "b.npy").stdout)
    assert [second["plan"][k] for k in ("weight", "scale", "fwhm", "max_iter")] == [
        first["plan"][k] for k in ("weight", "scale", "fwhm", "max_iter")
    ]
    np.testing.assert_allclose(np.load("a.npy"), np.load("b.npy"), atol=1e-8)
    third = json.loads(cli("deblur", "b.fits", *settings, "--weight", 0.01, "--max-iter", 7).stdout)
    assert (third["weight"], third["iterations"]) == (0.01, 7)


@pytest.mark.parametrize("output", ["out.ome.tif", "out.zarr"])
def test_each_channel_of_a_stack_keeps_its_own_weight(cli, output):
    for seed, name in enumerate(("a.ome.tif", "b.ome.tif")):
        tifffile.imwrite(name, stack(seed), metadata={"axes": "CZYX"})
    flags = "--psf", "confocal:1.2,520", "--spacing", "0.3,0.06,0.06", "--max-iter", 10
    first = json.loads(cli("deblur", "a.ome.tif", "-o", output, "--json", *flags).stdout)
    second = json.loads(cli("deblur", "b.ome.tif", "--settings", output, "--json").stdout)
    weights = [[plane["weight"] for plane in run["planes"]] for run in (first, second)]
    assert weights[0] == weights[1] and len(set(weights[0])) == 2
    assert first["resolution"]["measure"] == "Fourier ring correlation"
    assert 2 <= first["resolution"]["after"] <= first["resolution"]["before"] < 20
    tifffile.imwrite("c.ome.tif", np.tile(stack()[0], (3, 1, 1, 1)), metadata={"axes": "CZYX"})
    assert "3 channels" in cli("deblur", "c.ome.tif", "--settings", output, status=1).stderr


def test_a_photographs_report_repeats_it(cli):
    np.save("a.npy", np.uint8(255 * captured(photo(160, 160), specs.disk(3))[0]))
    Path("r.json").write_text(
        cli("deblur", "a.npy", "--json", "--bounds", "0,none").stdout, "utf-16"
    )
    cli("deblur", "a.npy", "-o", "b.npy", "--settings", "r.json")
    np.testing.assert_array_equal(np.load("b.npy"), np.load("a_deblurred.npy"))


def test_a_name_stays_text_in_cards_and_in_xml(cli):
    name = "p<Value>&  ü'\n.npy"
    np.save(name, specs.gaussian(1))
    fits.writeto("a.fits", star_field())
    for output in ("b.fits", "b.ome.tif"):
        cli("deblur", "a.fits", "-o", output, "--psf", name, "--max-iter", 2)
        assert provenance.read(Path(output))["flags"]["psf"] == str(Path(name).absolute())
    history = str(fits.getheader("b.fits")["HISTORY"])
    assert all(word in history for word in ("PSF:", "shot and read", "weight:", "schedule:"))
    root = ElementTree.fromstring(tifffile.tiffcomment("b.ome.tif"))
    assert root.find("{*}Image/{*}AnnotationRef").get("ID") == root.find(
        ".//{*}CommentAnnotation"
    ).get("ID")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("hello", "neither an output nor a JSON report"),
        ('{"status": "done"}', "records no settings"),
        ('{"settings": {"format": 9}}', "newer tvrestore"),
        ('{"settings": {"format": 1, "flags": {"output": "x"}}}', "no flag 'output'"),
    ],
)
def test_bad_settings_are_refused_by_name(cli, text, cause):
    np.save("a.npy", photo())
    Path("s.json").write_text(text)
    said = cli("deblur", "a.npy", "--settings", "s.json", *BRIEF, status=2).stderr
    assert "--settings s.json" in said and cause in said and not Path("a_deblurred.npy").exists()


@pytest.mark.parametrize(
    ("card", "origin"), [(0.5, "the file's own"), (120, "the image's variance")]
)
def test_the_gain_and_the_stars_widths_are_told(cli, card, origin):
    fits.writeto("a.fits", star_field(gain=2), fits.Header({"GAIN": card}))
    run = cli("deblur", "a.fits", "--json", "--plot", "a.png", "--fwhm", 2.5)
    assert origin in run.stderr and "star FWHM: 3." in run.stderr
    assert float(run.stderr.split("gain ")[1].split()[0]) == pytest.approx(2, rel=0.15)
    assert json.loads(run.stdout)["resolution"]["after"] == pytest.approx(2.5, abs=0.2)


def test_an_instruments_file_is_never_called_sharp(cli):
    fits.writeto("a.fits", np.float32(100 + noise((90, 90))))
    tifffile.imwrite(
        "b.tif", np.uint16(100 + noise((5, 90, 90))), imagej=True, metadata={"axes": "ZYX"}
    )
    for name, flag in (("a.fits", "--psf moffat"), ("b.tif", "--psf widefield")):
        said = cli("deblur", name).stderr
        assert "no PSF" in said and flag in said and "sharp" not in said


def test_a_stack_of_beads_gives_its_own_psf(cli):
    tifffile.imwrite(
        "a.tif",
        np.pad(stack()[1], [(3, 3), (20, 20), (20, 20)], "edge"),
        imagej=True,
        metadata={"axes": "ZYX"},
    )
    assert "measured from its beads" in cli("deblur", "a.tif", "--max-iter", 5).stderr
