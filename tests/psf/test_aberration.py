"""PSFs deep in a specimen, and of the other kinds of microscope."""

import dataclasses

import numpy as np
import pytest
import tifffile
import torch
from samples import noise
from scipy import integrate, signal, special

import tvrestore
from tvrestore.files.psfs import read_psf
from tvrestore.model.canvas import Canvas
from tvrestore.model.forward import ForwardModel
from tvrestore.psf.optics import Optics
from tvrestore.psf.placement import half_widths


def lens(spec, **changes):
    return dataclasses.replace(Optics.from_spec(spec).completed(), **changes)


@pytest.mark.parametrize("aperture", [1.2, 1.4])
def test_the_psf_is_gibson_and_lannis_integral(aperture):
    oil, water, depth, k = 1.515, 1.33, 6.0, 2 * np.pi / 0.52
    rho = np.linspace(0, 1, 6001)
    in_oil, in_water = (np.sqrt(n**2 - (aperture * rho) ** 2 + 0j) for n in (oil, water))

    def intensity(focus, radius):
        phase = np.exp(1j * k * (depth * in_water - np.multiply.outer(focus, in_oil)))
        ray = special.j0(k * aperture * rho * radius) * rho / np.sqrt(in_oil)
        return abs(integrate.simpson(phase * ray, x=rho)) ** 2

    tried = np.linspace(5, 10, 1001)
    planes = tried[intensity(tried, 0).argmax()] + 0.1 * np.arange(-15, 16)
    expected = np.array([intensity(planes, 0.03 * n) for n in range(12)]).T
    ours = lens(f"widefield:{aperture},520,{oil}", sample_index=water, depth=depth)
    kernel = ours.psf((0.1, 0.03, 0.03), (200, 64, 64))
    z, y, x = np.array(kernel.shape) // 2
    section = kernel[z - 15 : z + 16, y, x : x + 12]
    np.testing.assert_allclose(section / section.max(), expected / expected.max(), atol=0.02)
    assert abs(section[:, 0] - section[::-1, 0]).max() > 0.1 * section.max()


def test_two_photons_narrow_the_psf_and_a_sheet_shortens_it():
    def widths(spec):
        return half_widths(lens(spec).psf((0.1, 0.05, 0.05), (200, 80, 80)))

    plain = widths("widefield:0.8,900,1.333")
    np.testing.assert_allclose(widths("twophoton:0.8,900,1.333"), plain / 2**0.5, rtol=0.04)
    thin = widths("lightsheet:0.8,900,0.8,1.333")
    assert thin[0] == pytest.approx(8, rel=0.05) and thin[1] == pytest.approx(plain[1], rel=0.01)


def test_each_plane_gives_out_light_through_its_own_psf():
    layers = torch.tensor(abs(noise((1, 1, 3, 3, 3, 3))))
    canvas = Canvas.around((9, 6, 7), (3, 3, 3))
    block = ForwardModel.of_layers(layers, 17, slice(4, 13), canvas).block
    point = torch.zeros(1, 1, *canvas.shape, dtype=torch.float64)
    point[..., 6, 2, 3] = 1  # Plane 10 is a quarter of the way from the second PSF to the third.
    expected = 0.75 * layers[:, :, 1] + 0.25 * layers[:, :, 2]
    torch.testing.assert_close(block.blurred(point)[..., 5:8, 1:4, 2:5], expected)
    x, y = torch.tensor(noise(point.shape)), torch.tensor(noise((1, 1, 9, 6, 7), 1))
    assert (block.blurred(x) * y).sum() == pytest.approx((x * block.transposed(y)).sum())


@pytest.mark.parametrize("options", [{}, {"noise": "gaussian", "max_iter": 40}])
def test_deep_beads_are_tighter_with_the_specimens_index(options):
    spec, voxel, shape = "confocal:1.3,520,1.515", (0.25, 0.08, 0.08), (40, 20, 20)
    light = np.zeros(shape)
    for plane in (8, 30):
        point = np.zeros(shape)
        point[plane, 10, 10] = 3e4
        own = lens(spec, sample_index=1.33, depth=5 + plane * 0.25 * 1.33 / 1.515)
        light += signal.fftconvolve(point, own.psf(voxel, shape), "same")
    seen = np.float32(np.random.default_rng(0).poisson(light.clip(0) + 5))
    plain, deep = (
        tvrestore.deblur(seen, spec, spacing=voxel, **options, **more)[29:32, 9:12, 9:12].sum()
        for more in ({}, {"sample_index": 1.33, "depth": 5})
    )
    assert deep > 1.2 * plain


def test_an_index_needs_optics_and_a_depth_needs_an_index():
    with pytest.raises(ValueError, match="computed from optics"):
        tvrestore.deblur(noise((30, 30)), "gaussian:1", sample_index=1.33)
    with pytest.raises(ValueError, match="depth needs sample_index"):
        tvrestore.Restorer(depth=3)


@pytest.mark.parametrize("name", ["psf.tif", "psf.npy"])
def test_a_saved_psf_keeps_its_voxel_and_wavelength(cli, name):
    tifffile.imwrite("a.tif", np.uint16(100 + noise((6, 20, 20))), photometric="minisblack")
    cli("psf", "a.tif", "--psf", "confocal:1.4,520", "--spacing", "0.2,0.05,0.05", "-o", name)
    assert (read_psf(name).voxel, read_psf(name).wavelengths) == ((0.2, 0.05, 0.05), (520,))
    sizes = {f"PhysicalSize{axis}": size for axis, size in zip("ZYX", (0.2, 0.1, 0.1), strict=True)}
    facts = {"axes": "ZYX", "Channel": {"EmissionWavelength": 670}, **sizes}
    tifffile.imwrite(
        "b.ome.tif", tifffile.imread("a.tif"), metadata=facts, photometric="minisblack"
    )
    said = cli("deblur", "b.ome.tif", "--psf", name, "--max-iter", 2).stderr
    assert "resampled" in said and "for 520 nm, but is used on light of 670 nm" in said
