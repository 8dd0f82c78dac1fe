"""The page, in a browser. What it shows, what it saves and what its command makes are the same."""

import os
import random
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from pages import soft_picture
from PIL import Image, ImageDraw, ImageFont
from playwright.sync_api import expect
from samples import captured, integers, photo, psnr
from scipy import ndimage

from tvrestore.psf.specs import disk, from_spec

only_chromium = pytest.mark.skipif(
    os.environ.get("TVRESTORE_BROWSER") == "firefox", reason="a folder is dropped through CDP"
)


def rgb(path):
    return np.array(Image.open(path).convert("RGB"))


def two_channels(name="a.tif"):
    stack = ndimage.gaussian_filter(integers((4, 2, 32, 40), "u2"), (0, 0, 1, 1)) // [[[1]], [[9]]]
    tifffile.imwrite(name, stack.astype("u2"), imagej=True, metadata={"axes": "ZCYX"})
    return name


def test_each_tab_saves_its_own_file_with_its_own_psf(visit):
    name = "it's <b>&.png" if os.name != "nt" else "it's &.png"
    first = visit(soft_picture(name), psf="disk:2").settled()
    second = visit(beside=first).settled().open(soft_picture("b.png", (40, 50)))
    Path("k.csv").write_text("1,2,1\n2,4,2\n1,2,1")
    second.set("kind", "file")["psf-file"].set_input_files("k.csv")
    expect(second["verdict"]).to_have_text("Using k.csv.")
    expect(first["name"]).to_have_text(name)
    for page, shape in ((first, (66, 86, 3)), (second, (36, 46, 3))):
        saved = page.save()
        assert rgb(saved).shape == shape
        np.testing.assert_array_equal(page.half("after"), rgb(saved))


@pytest.mark.parametrize("density", [1, 2])
def test_both_halves_are_drawn_alike_so_an_unchanged_picture_shows_no_sharpening(visit, density):
    Image.fromarray(integers((1300, 1500), "u1")).save("a.png", compress_level=0)
    page = visit("a.png", width=760, density=density)
    expect(page["verdict"]).to_contain_text("looks sharp")
    before, after = page.on_screen(100), page.on_screen(0)
    assert page.half("after").shape == (650 * density, 750 * density, 3) and before.std() > 5
    np.testing.assert_array_equal(before, after)


def test_no_coarse_part_stays_after_zooming_out_and_in(visit):
    page = visit(soft_picture(size=(100, 500)), width=730, psf="disk:2").settled()
    page["actual"].click()
    page.set("strength", 2)
    detail = page.half("after")
    for button in ("zoom-out", "zoom-out", "fit", "actual"):
        page.settled()[button].click()
    np.testing.assert_array_equal(page.half("after"), detail)


def test_settings_outlive_a_reload_and_can_be_undone_and_end_the_claim_to_be_saved(visit):
    page = visit(soft_picture(), psf="disk:2").settled()
    first = page.words
    page.set("radius", 2.5).set("strength", -1).set("output", "b.tif").set("dtype", "float32")
    words, after = page.words, page.half("after")
    assert tifffile.imread(page.save()).dtype == np.float32
    page.tab.reload()
    assert page.words == words and np.array_equal(page.half("after"), after)
    expect(page["saved"]).to_contain_text("Saved")
    page["undo"].click()
    expect(page["saved"]).to_be_empty()
    for _ in range(3):
        page["undo"].click()
    assert page.words == first and page["undo"].is_disabled()
    page.tab.keyboard.press("Control+Shift+Z")
    assert page.flag("--psf") == "disk:2.5"


def test_a_box_restores_a_number_plate_and_a_slip_or_a_sharp_box_keeps_the_result(visit):
    plate = Image.new("L", (170, 70), 225)
    ImageDraw.Draw(plate).text((12, 14), "KX 4072", 20, ImageFont.load_default(36))
    truth = photo(200, 330)
    truth[110:180, 20:190] = np.asarray(plate) / 255
    seen = truth.copy()
    seen[110:180, 20:190] = ndimage.convolve(truth, disk(3.5))[110:180, 20:190]
    Image.fromarray(np.uint8(255 * seen.clip(0, 1) + 0.5)).save("a.png")
    page = visit("a.png").settled()
    page.draw(18 / 330, 108 / 200, 192 / 330, 182 / 200)
    expect(page["command"]).to_contain_text("--region")
    words, after, text = page.words, page.half("after"), np.s_[120:170, 30:180]
    assert psnr(after[..., 0][text] / 255, truth[text]) > psnr(seen[text], truth[text]) + 2
    for box, message in (((0.7, 0.2, 0.72, 0.23), "at least"), ((0.1, 0.02, 0.9, 0.5), "is kept")):
        page.draw(*box)
        expect(page["error"]).to_contain_text(message)
        assert page.words == words and np.array_equal(page.half("after"), after)


def test_strength_and_levels_stay_when_the_channel_or_the_blur_changes(visit):
    page = visit(two_channels(), psf="disk:2").settled()
    page.set("strength", 1.5).settled().set("low", 100).set("high", 9000)
    words = page.words
    page.tab.get_by_label("Channel").press("End")
    assert page.words == words
    page.set("radius", 3).settled()
    assert [page[n].input_value() for n in ("strength", "low", "high")] == ["1.5", "100", "9000"]
    shown, lift = page.half("after")[..., 0], float(page["lift"].input_value())
    shares = ((tifffile.imread(page.save())[2, 1] - 100.0) / 8900).clip(0, 1)
    np.testing.assert_allclose(shown, 255 * shares / (shares + (1 - shares) / 2**lift), atol=1)


def test_the_flags_that_it_was_started_with_are_for_the_first_file_alone(visit):
    page = visit(two_channels(), psf="disk:2", spacing="0.1,0.1", noise="gaussian")
    assert page.flag("--spacing") == "0.1,0.1"
    assert page.open(soft_picture()).words[5:] == []


def test_the_original_is_replaced_only_after_a_question_and_two_clicks_save_once(visit):
    original = Path(soft_picture()).read_bytes()
    page = visit().open("a.png").set("output", "a.png").settled()
    page["save"].dblclick()
    expect(page["saved"]).to_contain_text("is your original")
    page.set("output", "b.png").settled()
    expect(page["replace"]).to_be_hidden()
    page["save"].dblclick()
    expect(page["saved"]).to_contain_text("Saved")
    assert Path("a.png").read_bytes() == original and Path("b.png").exists()
    page.set("output", "a.png").settled()["save"].click()
    page["replace"].click()
    expect(page["saved"]).to_contain_text("Saved")
    assert Path("a.png").read_bytes() == Path("b.png").read_bytes()


@only_chromium
def test_a_dropped_folder_offers_its_pictures(visit):
    Path("shots").mkdir(), Path("none").mkdir(), Path("shots/notes.md").write_text("")
    soft_picture("shots/1.png"), soft_picture("shots/2.png")
    page = visit()
    expect(page["empty"]).to_be_visible()
    page.drop("none")
    expect(page["error"]).to_have_text("There are no pictures in the folder none.")
    page.drop("shots")
    expect(page["folder-files"].locator("option")).to_have_text(["1.png", "2.png"])
    page.set("folder-files", "1")["open-one"].click()
    expect(page["name"]).to_have_text("2.png")


def test_several_shots_are_fused(visit):
    for n, spec in enumerate(("motion:7,0", "motion:7,90")):
        seen = captured(photo(130, 150), from_spec(spec))[0]
        Image.fromarray(np.uint8(255 * seen.clip(0, 1))).save(f"{n}.png")
    page = visit().open("0.png", "1.png").set("strength", 1)
    expect(page["verdict"]).to_contain_text("Fusing 2 shots")
    assert page.words[:4] == ["tvrestore", "fuse", "0.png", "1.png"]
    np.testing.assert_array_equal(page.half("after"), rgb(page.save()))


def test_each_guess_gives_what_its_thumbnail_showed(visit):
    Image.fromarray(
        np.uint8(255 * captured(photo(110, 120), from_spec("gaussian:1.5"))[0].clip(0, 1))
    ).save("a.png")
    page = visit("a.png").settled()
    guesses = page["guesses"].get_by_role("button")
    expect(guesses.locator("img:not([src])")).to_have_count(0)
    assert "Shake" in page["guesses"].inner_text()
    for guess in guesses.all():
        expect(guess.locator("img")).to_have_attribute("src", re.compile("data:"))
        thumbnail = guess.locator("img").get_attribute("src")
        guess.click()
        assert page.settled()["kernel"].get_attribute("src") == thumbnail
        page["undo"].click()
        page.settled()


def test_a_fluorescence_stack_is_readable_in_both_halves_by_plane_and_section(visit):
    rng = np.random.default_rng(0)
    spots = ndimage.gaussian_filter(2e5 * (rng.random((10, 40, 48)) < 0.002), (1.5, 2, 2))
    tifffile.imwrite("a.tif", np.uint16(rng.poisson(spots) + 100), metadata={"axes": "ZYX"})
    page = visit("a.tif").settled().set("voxel-z", 0.4).set("voxel-x", 0.05)
    page.set("kind", "microscope").set("microscope", "confocal").set("aperture", 1.0)
    assert (page.flag("--psf"), page.flag("--spacing")) == ("confocal:1.0,520", "0.4,1,0.05")
    page.set("voxel-y", 0.05)
    before, after = page.half("before"), page.half("after")
    assert (after == 255).mean() < 0.005 and np.quantile(before, 0.99) > 100
    assert after.max() > before.max()
    page["section"].check()
    assert page.half("after").shape == (80, 48, 3)


@pytest.mark.parametrize("colours", [(), (3,)])
def test_a_fits_is_upright_stretched_and_in_colour(visit, colours):
    sky = np.random.default_rng(0).normal(1000, 5, (*colours, 64, 60)).astype("f4")
    (sky[0] if colours else sky)[2:10, 4:12] += 5000  # red, at the bottom left
    fits.writeto("a.fits", sky)
    page = visit("a.fits", psf="gaussian:1")
    for half in map(page.half, ("before", "after")):
        assert half[58, 8, 0] > 200 > half[6, 8, 0] and 15 < np.median(half) < 80
        assert (half[58, 8, 2] < 100) == bool(colours)
    page.set("kind", "defocus").set("region", "0,0,40,32")
    outline = page.tab.locator(".leaflet-overlay-pane path").bounding_box()
    picture = page.tab.locator(".leaflet-before-pane canvas").bounding_box()
    assert outline["y"] > picture["y"] + 0.45 * picture["height"]


def test_what_was_left_alone_can_be_marked(visit):
    seen = np.pad(captured(photo(130, 150), disk(3))[0].clip(0, 1), 30, constant_values=1)
    Image.fromarray(np.uint8(255 * seen)).save("a.png")
    page = visit("a.png").settled()
    page["more"].locator("summary").click()
    page["unchanged"].check()
    is_tinted = np.ptp(page.half("after"), axis=2) > 0
    assert is_tinted[:20].all() and not is_tinted[50:-50, 50:-50].any()


def test_a_narrow_page_goes_on_after_bad_files_and_values_and_names_no_flag(visit):
    Path("b.png").write_text("no picture")
    np.save("c.npy", integers((24, 30, 5), "u2"))
    page = visit(width=380)
    page["picture-file"].set_input_files("b.png")
    expect(page["error"]).to_contain_text("b.png: ")
    page["picture-file"].set_input_files("c.npy")
    expect(page["error"]).to_contain_text("name its axes")
    page["axis-names"].fill("YXC")
    page["axis-names"].press("Enter")
    assert page.flag("--axes") == "YXC"
    page.open(two_channels())
    expect(page.set("kind", "optics")["error"]).to_contain_text("choose Microscope under Kind")
    assert not re.search("--[a-z]", page["error"].inner_text())
    page.set("kind", "disk").set("radius", -1)
    expect(page["error"]).to_contain_text("above zero")
    expect(page.set("radius", 3)["verdict"]).to_have_text("Using disk:3.")
    assert page.tab.evaluate("document.documentElement.scrollWidth") == 380


def test_after_any_walk_over_the_controls_screen_file_and_command_agree(visit):
    rng, page = random.Random(1), visit(soft_picture(size=(64, 72))).settled()
    shutil.copy(soft_picture("b.png", (56, 60), 3), "c.png")
    numbers = {"radius": (1.5, 3), "length": (3, 6), "angle": (20, 90), "sigma": (1, 1.6)}
    names = iter(range(1000))

    def click(*buttons):
        if usable := [b for b in buttons if page[b].is_visible() and page[b].is_enabled()]:
            page[rng.choice(usable)].click()

    def type_a_number():
        if usable := [name for name in numbers if page[name].is_visible()]:
            page.set(name := rng.choice(usable), rng.choice(numbers[name]))

    def slide():
        if page.settled()["strength"].is_enabled():
            page.set("strength", rng.choice([-2, -0.5, 1, 3]))

    steps = [
        lambda: page.set("kind", rng.choice(["auto", "defocus", "disk", "motion", "gaussian"])),
        lambda: page.set("texture", rng.choice(["", "off"])),
        lambda: page.settled().set("noise", rng.choice(["", "gaussian"])),
        lambda: click("undo", "redo", "linear"),
        lambda: click("zoom-out", "actual", "fit"),
        lambda: page.open(rng.choice(["b.png", "c.png"])) if rng.random() < 0.3 else None,
        lambda: (page.settled().tab.reload(), page.settled()),
        *[type_a_number, slide] * 2,
    ]
    for _ in range(2):
        for step in rng.choices(steps, k=8):
            step()
        page.set("output", f"{next(names)}.png")["fit"].click()
        np.testing.assert_array_equal(page.half("after"), rgb(page.save()))
