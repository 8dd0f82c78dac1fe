"""PSFs from optics and from stars or beads, and photon counts in a camera's units."""

import functools
import json

import numpy as np
import pytest
import tifffile
import torch
from samples import noise, photo, psnr
from scipy import ndimage, signal
from simulation import star_field, star_profile

import tvrestore
from tvrestore.files.psfs import read_psf
from tvrestore.psf.optics import Optics
from tvrestore.psf.specs import from_spec, gaussian

STARS = functools.cache(star_field)


def width(line):
    half = line[len(line) // 2 :] / line.max()
    end = np.argmax(half < 0.5)
    return 2 * np.interp(0.5, half[[end, end - 1]], [end, end - 1])


def widths(kernel):
    middle = [n // 2 for n in kernel.shape]
    return [width(kernel[*middle[:a], :, *middle[a + 1 :]]) for a in range(kernel.ndim)]


@pytest.mark.parametrize(
    ("spec", "lateral", "axial"),
    [
        ("widefield:1.45,461,1.512", 0.51, 0.88),
        ("widefield:0.3,600", 0.51, 0.88),
        ("confocal:1.2,520,1.333,0.1", 0.37, 0.64),
        ("confocal:1.4,520,1.515,8", 0.51, 0.88),
    ],
)
def test_widths_are_the_textbooks(spec, lateral, axial):
    lens = Optics.from_spec(spec).completed()
    depth = axial * lens.emission / (lens.index - np.sqrt(lens.index**2 - lens.aperture**2))
    across = lateral * lens.emission / lens.aperture
    kernel = lens.psf((depth / 4, across / 4, across / 5), (9, 30, 30))
    assert widths(kernel) == pytest.approx([4, 4, 5], rel=0.08)


@pytest.mark.parametrize("spec", ["moffat:5,2.5", "airy:5"])
def test_star_shapes_have_their_width(spec):
    assert widths(from_spec(spec)) == pytest.approx([5, 5], rel=0.02)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("widefield:1.4", "malformed"),
        ("widefield:1.4,520,1.33", "under the immersion"),
        ("confocal:1.4,0.52", "nanometres"),
        ("moffat:3,1", "BETA"),
        ("widefield:1.4,520", "voxel size along Y, X"),
        ("optics", "numerical aperture; the emission wavelength"),
    ],
)
def test_what_is_wrong_or_missing_is_named(spec, message):
    with pytest.raises(ValueError, match=message):
        tvrestore.Restorer(spec)


def test_optics_restore_a_volume_and_coarse_voxels_are_warned_of(cli):
    spacing, spec = (0.3, 0.13, 0.13), "widefield:1.45,461,1.512"
    sharp = np.zeros((12, 28, 28))
    sharp[4:7, 8:12, 6:22] = sharp[7:9, 18:21, 10:14] = 1000
    kernel = Optics.from_spec(spec).completed().psf(spacing, sharp.shape)
    seen = np.float32(signal.fftconvolve(sharp, kernel, "same") + 50 + noise(sharp.shape))
    tifffile.imwrite("a.tif", seen)
    done = cli("deblur", "a.tif", "--psf", spec, "--spacing", "0.3,0.13,0.13", "--max-iter", 30)
    restored = tifffile.imread("a_deblurred.tif")
    assert "undersample" in done.stderr and psnr(restored - 50, sharp) > psnr(seen - 50, sharp) + 6
    np.testing.assert_array_equal(
        restored, tvrestore.deblur(seen, spec, spacing=spacing, max_iter=30)
    )
    tifffile.imwrite("b.tif", seen[:2], metadata={"axes": "ZYX"})
    assert "for 3-D give --psf" in cli("deblur", "b.tif").stderr


def correlation(kernel, truth):
    return (kernel * truth).sum() / np.linalg.norm(kernel) / np.linalg.norm(truth)


def test_ninety_stars_give_their_profile_despite_clipped_double_and_hot_ones(cli):
    frame = STARS(400, 90)[0]
    assert (frame == 65535).any()
    tifffile.imwrite("a.tif", frame)
    record = json.loads(cli("psf", "a.tif", "--psf", "points", "-o", "psf.tif", "--json").stdout)
    kernel = read_psf("psf.tif").kernel
    truth = star_profile(*(np.indices(kernel.shape) - np.reshape(kernel.shape, (2, 1, 1)) // 2))
    assert correlation(kernel, truth) > 0.999 and "points, FWHM 3.6" in record["psf"]
    assert kernel.max() == pytest.approx(truth.max(), rel=0.04)


def test_a_star_field_uses_its_stars_unasked_and_keeps_their_light():
    frame, places, fluxes = STARS(256, 30)
    result = tvrestore.Restorer(dtype="float32")(torch.tensor(frame))
    assert result.estimates[0].kind == "points"
    rows, columns = np.ogrid[:256, :256]
    gaps = np.sort(np.linalg.norm(places[:, None] - places, axis=2))[:, 1]
    chosen = (gaps > 24) & (fluxes > 4e4) & (fluxes < 8e5) & (abs(places - 128).max(1) < 112)
    assert chosen.sum() >= 3
    for (y, x), flux in zip(places[chosen], fluxes[chosen], strict=True):
        aperture = np.hypot(rows - y, columns - x) < 11
        before, after = ((i - 0.2 * columns - 800)[aperture] for i in (frame, result.image.numpy()))
        assert after.sum() == pytest.approx(before.sum(), rel=0.02) and after.max() > 0.1 * flux


def test_beads_give_a_psf_in_three_dimensions():
    random, sigmas = np.random.default_rng(0), np.reshape([2.2, 1.3, 1.3], (3, 1, 1, 1))
    grid, places = np.indices((28, 80, 80)), random.uniform([10, 0, 0], [18, 4, 4], (9, 3))
    places[:, 1:] += 12 + 25 * np.array(list(np.ndindex(3, 3)))

    def bead(offsets):
        return np.exp(-0.5 * ((offsets / sigmas) ** 2).sum(0))

    stack = random.poisson(100 + 2000 * sum(bead(grid - p.reshape(3, 1, 1, 1)) for p in places))
    (found,) = tvrestore.estimate_psf(np.uint16(stack)[None, None], psf="points")
    offsets = np.indices(found.kernel.shape) - np.reshape(found.kernel.shape, (3, 1, 1, 1)) // 2
    assert (
        correlation(found.kernel.numpy(), bead(offsets)) > 0.999 and "9 points" in found.description
    )


def test_an_image_without_points_says_so():
    with pytest.raises(ValueError, match="no stars or beads"):
        tvrestore.deblur(noise((64, 64)), "points")


@pytest.mark.parametrize(("gain", "offset", "read_noise"), [(4, 1000, 3), (0.5, 100, 1), (3, 0, 9)])
def test_a_cameras_units_are_restored_as_well_as_its_photons(cli, gain, offset, read_noise):
    sharp = 200 * photo(128, 128) ** 2 + 1
    photons = np.float32(np.random.default_rng(0).poisson(ndimage.convolve(sharp, gaussian(1.5))))
    np.save("a.npy", np.float32(gain * photons + offset + read_noise * noise(sharp.shape)))
    done = cli("deblur", "a.npy", "--psf", "gaussian:1.5", "--noise", "poisson")
    ideal = tvrestore.deblur(photons, "gaussian:1.5", noise="poisson")
    assert psnr((np.load("a_deblurred.npy") - offset) / gain, sharp) > psnr(ideal, sharp) - 0.3
    assert float(done.stderr.split("gain ")[1].split()[0]) == pytest.approx(gain, rel=0.12)


def test_faint_wide_stars_are_found_beside_a_clusters_glow():
    rows, columns = np.ogrid[:300, :300]
    places = 30 + 60 * np.array(list(np.ndindex(5, 5))) + noise((25, 2))
    stars = sum(np.exp(-((rows - y) ** 2 + (columns - x) ** 2) / 32) for y, x in places)
    glow = 4 * np.exp(-((rows - 150) ** 2 + (columns - 150) ** 2) / 3000)
    (found,) = tvrestore.estimate_psf(
        np.float32(2 * stars + glow + noise((300, 300))), psf="points"
    )
    assert widths(found.kernel.numpy()) == pytest.approx([9.4, 9.4], rel=0.15)
