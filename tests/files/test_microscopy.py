"""Microscopes' files against their makers' layouts, and OME against its schema."""

import json
from pathlib import Path

import dask.array
import numpy as np
import ome_types
import pytest
import tifffile
import zarr
from pylibCZIrw import czi
from samples import BRIEF, UNTOUCHED, briefly, integers, photo
from scipy import ndimage
from vendors import pose_as_nd2, write_lif, write_zarr

import tvrestore
from tvrestore.files import formats
from tvrestore.jobs.worklist import output_name

OPTICS = ("--psf", "optics", "--max-iter", 1)


def description(mode="LaserScanningConfocalMicroscopy", pinhole=30, maker="Acme"):
    return (
        '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
        f'<Instrument ID="Instrument:0"><Objective ID="Objective:0" Manufacturer="{maker}" '
        'LensNA="1.4" NominalMagnification="63"/></Instrument><Image ID="Image:0">'
        '<Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="20" SizeY="16" '
        'SizeZ="1" SizeC="1" SizeT="1" PhysicalSizeX="0.1" PhysicalSizeY="0.1">'
        f'<Channel ID="Channel:0:0" AcquisitionMode="{mode}" EmissionWavelength="580" '
        f'PinholeSize="{pinhole}"/><TiffData/></Pixels></Image></OME>'
    )


def write_ome(**facts):
    tifffile.imwrite("a.tif", integers((16, 20)), description=description(**facts), metadata=None)


def test_colour_nd2_is_stored_blue_first(cli, monkeypatch):
    pixels = integers((8, 9, 3))
    pose_as_nd2(monkeypatch, pixels[..., ::-1], "YXS")
    cli("deblur", "a.nd2", *UNTOUCHED)
    np.testing.assert_array_equal(tifffile.imread("a_deblurred.ome.tif"), pixels)


def test_a_gap_in_a_mosaic_is_missing_data_and_a_black_pixel_is_not(cli):
    pixels, recorded = np.uint16(photo(32, 32) * 9000 + 9000), np.ones((32, 32), bool)
    pixels[16:, 16:] = recorded[16:, 16:] = pixels[3, 3] = 0
    with czi.create_czi("a.czi") as file:
        for y, x in (0, 0), (0, 16), (16, 0):
            file.write(pixels[y : y + 16, x : x + 16].copy(), location=(x, y), scene=0)
    cli("deblur", "a.czi", *BRIEF)
    expected = briefly(pixels, mask=recorded)
    np.testing.assert_array_equal(tifffile.imread("a_deblurred.ome.tif"), expected)


@pytest.mark.parametrize("order", ["CYZX", "YCZX", "ZCYX"])
@pytest.mark.parametrize("depth", [4, 10])
def test_a_lif_is_read_in_any_scan_order(cli, order, depth):
    write_lif("a.lif", integers((2, depth, 10, 12)), order)
    (series,) = formats.read_image(Path("a.lif")).series
    assert series.axes == "CZYX" and series.microns == pytest.approx((0.2, 0.05, 0.05))
    np.testing.assert_array_equal(series.pixels, integers((2, depth, 10, 12)))


@pytest.mark.parametrize(
    ("source", "mode", "kind"),
    [
        ("a.tif", "STED", "STED"),
        ("a.tif", "StructuredIllumination", "SIM"),
        ("a.tif", "SpectralImaging", "spectral"),
        ("a.nd2", "SIM", "SIM"),
        ("a.nd2", "laserScanConfocal spectral", "spectral"),
        ("a.lif", 'IsSTEDActive="1"', "STED"),
    ],
)
def test_optics_that_have_no_model_are_refused_with_advice(cli, monkeypatch, source, mode, kind):
    if source == "a.nd2":
        pose_as_nd2(monkeypatch, integers((2, 8, 9)), "CYX", mode)
    elif source == "a.lif":
        write_lif(source, integers((2, 4, 10, 12)), settings=mode)
    else:
        write_ome(mode=mode)
    cli("deblur", source, "-o", "b.ome.tif", *BRIEF)
    for name in (source, "b.ome.tif"):
        said = cli("deblur", name, *OPTICS, status=1).stderr
        assert f"a model for {kind} microscopes" in said and "--psf FILE" in said


@pytest.mark.parametrize(
    ("maker", "pinhole", "words"),
    [
        ("Leica Microsystems", 95.5, "pinhole 1 AU"),
        ("Acme", 47.7, "pinhole 1.5 AU"),
        ("Acme", 95.5, "pinhole 1 AU (assumed, since the file's 3 AU is implausible)"),
    ],
)
def test_a_pinhole_is_checked_and_printed_in_airy_units(cli, maker, pinhole, words):
    write_ome(maker=maker, pinhole=pinhole)
    assert json.loads(cli("deblur", "a.tif", *OPTICS, "--json").stdout)["psf"].endswith(words)


def test_the_optics_of_a_bioformats2raw_store_are_read_and_kept_true(cli):
    zarr.create_group("a.zarr", zarr_format=2, attributes={"bioformats2raw.layout": 3})
    write_zarr("a.zarr/0", "0.4", integers((1, 16, 20)))
    Path("a.zarr/OME").mkdir()
    Path("a.zarr/OME/METADATA.ome.xml").write_text(description())
    assert (
        "confocal, NA 1.4, 580 nm" in cli("deblur", "a.zarr", *OPTICS, "--dtype", "float32").stderr
    )
    assert 'Type="float"' in Path("a_deblurred.zarr/OME/METADATA.ome.xml").read_text()


@pytest.mark.parametrize("dtype", ["uint16", "float64"])
@pytest.mark.parametrize("source", ["imagej", "plain", "npy", "ome"])
def test_a_stack_written_as_ome_is_ome_and_states_the_spacing(cli, source, dtype):
    pixels, name = integers((5, 12, 14), "u2"), "a.npy" if source == "npy" else "a.tif"
    if source == "npy":
        np.save(name, pixels)
    else:
        labels = None if source == "plain" else {"axes": "ZYX"}
        tifffile.imwrite(
            name, pixels, imagej=source == "imagej", ome=source == "ome", metadata=labels
        )
    np.save("psf.npy", np.ones((3, 3, 3)))
    flags = ("--psf", "psf.npy", "--spacing", "0.3,0.1,0.1", "--dtype", dtype, "--max-iter", 1)
    cli("deblur", name, "-o", "b.ome.tif", *flags)
    cli("deblur", name, "-o", "b.tif", *flags)
    with tifffile.TiffFile("b.ome.tif") as file:
        described = ome_types.from_xml(file.ome_metadata).images[0].pixels
        assert file.series[0].axes == "ZYX" and file.series[0].dtype == dtype
        np.testing.assert_array_equal(file.asarray(), tifffile.imread("b.tif"))
    assert (described.physical_size_z, described.physical_size_x) == (0.3, 0.1)


@pytest.mark.parametrize("suffix", [".ome.tif", ".OME.TIFF", ".ome.btf"])
def test_the_mark_goes_before_both_extensions(cli, suffix):
    tifffile.imwrite(f"n{suffix}", integers((12, 14)), ome=True)
    assert output_name(Path(f"n{suffix}")) == f"n_deblurred{suffix}"
    for source in (f"n{suffix}", ".", "*"):
        cli("deblur", source, *BRIEF, "--overwrite")
        assert {path.name for path in Path().iterdir()} == {f"n{suffix}", f"n_deblurred{suffix}"}


def test_blank_frames_have_no_say_and_stay_blank(cli):
    frames = np.zeros((30, 40, 40), "u2")
    light = ndimage.gaussian_filter(photo(40, 40) * 2000, 1.5) + 100
    frames[:2] = np.random.default_rng(0).poisson(light, (2, 40, 40))
    tifffile.imwrite("a.tif", frames, imagej=True, metadata={"axes": "TYX"})
    cli("deblur", "a.tif", "--psf", "gaussian:1.5")
    lazy = tvrestore.deblur(dask.array.from_array(frames), "gaussian:1.5").compute(scheduler="sync")
    alone = tvrestore.deblur(frames[:2], "gaussian:1.5")
    for out in (tifffile.imread("a_deblurred.tif"), tvrestore.deblur(frames, "gaussian:1.5"), lazy):
        np.testing.assert_allclose(out[:2], alone, atol=1)
        assert not out[2:].any()


def test_planes_that_a_stack_never_reached_are_missing_data(cli):
    stack, recorded = integers((6, 12, 14), "u2") // 8 + 1000, np.arange(6)[:, None, None] < 4
    np.save("a.npy", stack * recorded)
    np.save("psf.npy", np.ones((3, 3, 3)))
    cli("deblur", "a.npy", "--psf", "psf.npy", "--max-iter", 3)
    expected = tvrestore.deblur(stack * recorded, "psf.npy", mask=recorded, max_iter=3)
    for out in (
        np.load("a_deblurred.npy"),
        tvrestore.deblur(stack * recorded, "psf.npy", max_iter=3),
    ):
        np.testing.assert_array_equal(out, expected)
