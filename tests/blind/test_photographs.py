"""Blind mode on what cameras make: tone curves, JPEG, lamps and large frames."""

import functools
import json

import dask.array
import make_assets
import numpy as np
import pytest
import torch
from evaluate import shifted_psnr
from PIL import Image
from samples import psnr
from scipy import ndimage
from simulation import as_jpeg, exposed, trail
from skimage import data

import tvrestore
from tvrestore.blind import Photograph, ringing
from tvrestore.files.psfs import read_psf
from tvrestore.imaging.tone import STRAIGHT
from tvrestore.psf.specs import disk, gaussian, motion
from tvrestore.restore import sampling


@functools.cache
def scene(side=250):
    return (data.astronaut()[20 : 20 + side, 100 : 100 + side] / 255) ** 2.2


def restore(pixels, *arguments, **options):
    result = tvrestore.Restorer(*arguments, **options)(torch.tensor(pixels).permute(2, 0, 1))
    return result.image.permute(1, 2, 0).numpy(), (result.estimates or [None])[0]


def estimate(pixels, **options):
    return tvrestore.estimate_psf(np.moveaxis(np.atleast_3d(pixels), -1, 0), **options)[0]


def gain(restored, seen, truth):
    after, before = (shifted_psnr(p.mean(2) / 255, truth.mean(2) / 255) for p in (restored, seen))
    return after - before


@pytest.mark.parametrize(
    ("kernel", "quality", "kind", "least"),
    [
        (gaussian(1.6), 70, "gaussian", 1.5),
        (disk(5), 80, "disk", 3),
        (trail(15, 1), 85, "shake", 4),
    ],
    ids=["gaussian", "disk", "shake"],
)
def test_a_cameras_jpeg_is_restored_in_linear_light(kernel, quality, kind, least):
    seen, truth = exposed(scene(), kernel, quality)
    restored, found = restore(seen)
    assert (found.kind, found.verdict) == (kind, "found") and found.curve.gamma > 1.5
    assert gain(restored, seen, truth) > least

    def blockiness(pixels):
        steps = abs(np.diff(pixels.mean(2), axis=1)).mean(0)
        return steps[7::8].mean() / steps.mean()

    assert blockiness(restored) < blockiness(seen)


def test_the_shake_on_the_astronauts_corner_is_found_with_no_curve():
    kernel = make_assets.shake()
    seen = ndimage.convolve(data.astronaut(), kernel[..., None], mode="wrap")[:255, :255]
    restored, found = restore(seen)
    assert found.kind == "shake" and found.curve.gamma == 1
    assert gain(restored, seen, data.astronaut()[:255, :255]) > 5


@pytest.mark.parametrize(("name", "quality"), [("brick", 75), ("page", 92), ("text", 85)])
def test_brickwork_and_print_do_not_pass_for_a_streak(name, quality):
    found = estimate(as_jpeg(getattr(data, name)()[:256, :300], quality))
    assert found.kind == "none"


def test_a_blur_that_is_not_found_is_not_called_sharp(cli):
    soft = data.camera()[60:160, 160:260]
    Image.fromarray(soft).save("sharp.png")
    # No one kernel fits: each band of the picture has a streak of its own.
    bands = [ndimage.convolve(soft, motion(13, 60 * i))[33 * i : 33 * i + 33] for i in range(3)]
    Image.fromarray(ndimage.gaussian_filter(np.vstack(bands), 0.7)).save("soft.png")
    sharp, missed = (
        json.loads(cli("deblur", name, "--json", "--psf-size", 3).stdout)
        for name in ("sharp.png", "soft.png")
    )
    assert (sharp["verdict"], sharp["notes"]) == ("sharp", [])
    assert missed["verdict"] == "not_found" and "--region" in missed["notes"][0]
    assert np.array_equal(Image.open("soft_deblurred.png"), Image.open("soft.png"))


@pytest.mark.parametrize(
    ("family", "kinds"), [("shake", "shake motion"), ("defocus", "disk gaussian")]
)
def test_a_named_family_is_used_however_weak(family, kinds):
    found = estimate(data.camera()[60:160, 160:260], psf=family)
    assert found.kind in kinds.split() and found.doubtful


def test_the_region_is_in_pixels_of_the_upright_picture(cli):
    sharp = data.camera()[60:200, 160:300]
    upright = np.hstack([sharp, ndimage.convolve(sharp, disk(4))])
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(upright)).save("a.png", exif=exif)
    left, right = (
        json.loads(cli("psf", "a.png", "--json", "--region", f"{x},0,140,140").stdout)
        for x in (0, 140)
    )
    assert left["verdict"] == "sharp" and right["kind"] == "disk"
    assert "280 wide" in cli("deblur", "a.png", "--region", "200,0,100,100", status=1).stderr


@pytest.mark.parametrize(
    "options",
    [
        {"region": (0, 0, 50)},
        {"region": (-1, 0, 50, 50)},
        {"region": (0, 0, 50, 8)},
        {"region": (0, 0.5, 50, 50)},
        {"region": (0, 0, 50, 50), "psf": "disk:2"},
        {"linear_light": "yes"},
    ],
    ids=str,
)
def test_a_bad_hint_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        tvrestore.Restorer(**options)


def test_a_saved_estimate_remembers_its_curve(cli):
    Image.fromarray(exposed(scene(180), disk(4), None)[0]).save("a.jpg", quality=80)
    first = json.loads(
        cli("deblur", "a.jpg", "-o", "1.png", "--save-psf", "k.npy", "--json").stdout
    )
    assert first["gamma"] == read_psf("k.npy").cameras[0][0] > 1
    cli("deblur", "a.jpg", "-o", "2.png", "--psf", "k.npy")
    assert np.array_equal(Image.open("1.png"), Image.open("2.png"))
    for flags in (["--psf", "k.npy", "--no-linear-light"], ["--psf", "disk:4"]):
        assert (
            json.loads(cli("deblur", "a.jpg", *flags, "--json", "--overwrite").stdout)["gamma"] == 1
        )


def night():
    light = 0.04 * scene(240) + 0.01
    random = np.random.default_rng(0)
    for row, column in np.mgrid[40:220:52, 40:220:52].reshape(2, -1).T + random.integers(
        -6, 6, (16, 2)
    ):
        light[row : row + 2, column : column + 2] = 25
    return exposed(light, trail(19, 4), None)


def test_lamps_shrink_and_get_no_halos_or_fringes():
    seen, truth = night()
    restored, found = restore(seen)
    assert found.kind == "shake"
    assert (restored.min(2) > 200).sum() < 0.6 * (seen.min(2) > 200).sum()
    near = ndimage.binary_dilation(seen.min(2) > 250, iterations=6)
    assert np.quantile(restored.mean(2)[near], 0.01) > 0.8 * truth.mean(2).min()
    assert np.ptp(restored, axis=2)[near].max() < np.ptp(truth, axis=2).max() + 20


def test_one_clear_disk_is_not_taken_for_depth(monkeypatch):
    monkeypatch.setattr("tvrestore.blind.depth.DepthMap.changes", lambda *_, **__: True)
    blurred = ndimage.convolve(data.camera()[40:220, 140:320], disk(3))
    (found,) = tvrestore.estimate_psf(blurred)
    assert found.field is None and found.kind == "disk"
    assert [other.kind for other in found.runners_up] == ["gaussian"]


def test_a_wrong_kernel_rings_and_the_right_one_does_not():
    kernel = trail(17, 1)
    values = torch.tensor(exposed(scene(), kernel, None, 1)[0]).permute(2, 0, 1) / 255
    picture = Photograph(values, 1, (0, 0), values.shape[1:], None, 0.99, 0, False).picture(
        values, STRAIGHT
    )
    assert ringing.ripple(picture, kernel) < ringing.NOTICEABLE
    assert ringing.ripple(picture, trail(25, 3)) > 1.5 * ringing.NOTICEABLE


def test_a_trial_that_rings_makes_the_restoration_gentler_or_stops_it(cli, monkeypatch):
    np.save("a.npy", ndimage.convolve(data.camera()[60:200, 160:300], disk(4)))
    records = []
    for ripple in (0, 0.2, 1):
        monkeypatch.setattr(ringing, "ripple", lambda *_, ripple=ripple: ripple)
        records.append(json.loads(cli("deblur", "a.npy", "--json", "--overwrite").stdout))
    plain, gentle, stopped = records
    assert gentle["weight"] > 1.5 * plain["weight"] and "rang" in gentle["notes"][0]
    assert stopped["verdict"] == "rings"
    assert np.array_equal(np.load("a_deblurred.npy"), np.load("a.npy"))


def test_a_large_picture_is_searched_small_and_refined_at_full_size(monkeypatch):
    monkeypatch.setattr(sampling, "_USUAL_SIDE", 250)
    grey = np.pad(data.camera(), 35, "reflect")[..., None] / 255
    kernel = trail(41, 1)
    seen, truth = exposed(grey, kernel, None, 1)
    assert sampling.Sampling.of(seen.shape[:2], None).factor == 2
    restored, found = restore(seen, max_iter=40)
    assert max(found.kernel.shape) > 35 and gain(restored, seen, truth) > 4


def test_a_lazy_array_is_sampled_like_one_in_memory(monkeypatch):
    monkeypatch.setattr(sampling, "_USUAL_SIDE", 250)
    seen = ndimage.convolve(np.pad(data.camera(), (0, 9), "reflect"), disk(8))
    options = {"tile": 150, "max_iter": 3, "region": (5, 3, 515, 512)}
    lazy = tvrestore.deblur(dask.array.from_array(seen, 200), **options)
    whole = tvrestore.deblur(seen, **options)
    assert np.array_equal(lazy.compute(scheduler="synchronous"), whole)
    assert not np.array_equal(whole, seen)


@pytest.mark.parametrize("kernel", [disk(4), gaussian(1.6)], ids=["disk", "gaussian"])
def test_a_night_scene_that_is_much_clipped_gains(kernel):
    light = (data.coffee()[50:350, 150:450] / 255) ** 2.2
    grey = light.mean(2, keepdims=True)
    light *= 0.15 + 6 * ((grey - np.quantile(grey, 0.8)) / 0.05).clip(0, 1)
    seen, truth = exposed(light, kernel, 90)
    restored = tvrestore.deblur(seen, channel_axis=-1)
    assert (seen > 242).any(2).mean() > 0.1
    assert psnr(restored / 255, truth / 255) > psnr(seen / 255, truth / 255) + 0.5
