"""The page, in Chromium."""

import contextlib
import os
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from playwright.sync_api import expect, sync_playwright
from samples import captured, integers, photo

from tvrestore.psf.specs import disk
from tvrestore.view.choices import Flags
from tvrestore.view.server import serving

expect.set_options(timeout=30_000)


@pytest.fixture
def visit(cli):
    """Opens the page on a file. It may raise no error, and ask nothing of another host."""
    with sync_playwright() as playwright, contextlib.ExitStack() as stack:
        names = (
            "chromium",
            "chromium-browser",
            "google-chrome",
            playwright.chromium.executable_path,
        )
        if not (program := next(filter(None, map(shutil.which, names)), None)):
            pytest.skip("the page was NOT tested in a browser: Chromium is not installed")
        browser = playwright.chromium.launch(executable_path=program)
        stack.callback(browser.close)
        faults = []

        def open_page(name=None, width=1100, **flags):
            server = stack.enter_context(serving(name and Path(name), Flags(**flags)))
            own = (server.url, "blob:", "data:")
            page = browser.new_page(viewport={"width": width, "height": 800})
            stack.callback(page.close)
            page.on("pageerror", faults.append)
            page.on("request", lambda r: r.url.startswith(own) or faults.append(r.url))
            page.goto(server.url)
            return page

        yield open_page
        assert faults == []


def settled(page):
    expect(page.locator(".leaflet-after-pane img").last).to_be_attached()
    expect(page.locator("#busy")).to_be_hidden()
    return page.locator("#map").screenshot()


def test_draw_a_region_move_the_slider_and_save_what_the_command_would(visit, cli):
    name = "it's <b>&.png" if os.name != "nt" else "it's &.png"
    Image.fromarray(np.uint8(255 * captured(photo(150, 180), disk(3))[0].clip(0, 1))).save(name)
    page = visit(name)
    expect(page.locator("#verdict")).to_contain_text("Found missed focus")
    expect(page.locator("#name")).to_have_text(name)
    page.get_by_role("button", name="Draw a box").click()
    page.mouse.move(120, 200)
    page.mouse.down()
    page.mouse.move(640, 640, steps=3)
    page.mouse.up()
    expect(page.locator("#command")).to_contain_text(re.compile(r"--region \d+,\d+,1\d\d,1\d\d"))
    automatic = settled(page)
    page.get_by_label("Strength", exact=True).press("End")
    expect(page.locator("#command")).to_contain_text("--weight")
    assert settled(page) != automatic

    page.get_by_role("button", name="Save").press("Enter")
    expect(page.locator("#saved")).to_contain_text("Saved")
    words = shlex.split(page.locator("#command").inner_text())
    saved = Path(words[4]).read_bytes()
    cli(*words[1:], "--overwrite")
    assert Path(words[4]).read_bytes() == saved
    page.get_by_role("button", name="Save").click()
    expect(page.get_by_role("button", name="Replace that file")).to_be_visible()
    page.get_by_role("button", name="Try a soft blur").click()
    expect(page.locator("#verdict")).to_contain_text("Using gaussian:")


def test_a_narrow_page_opens_a_stack_and_goes_on_after_bad_files_and_values(visit):
    tifffile.imwrite(
        "a.tif", integers((5, 2, 40, 50), "u2"), imagej=True, metadata={"axes": "ZCYX"}
    )
    Path("b.png").write_text("no picture")
    page = visit(width=380, psf="disk:2")
    expect(page.get_by_text("Drop a blurred picture")).to_be_visible()
    page.locator("#picture-file").set_input_files("b.png")
    expect(page.get_by_role("alert")).to_contain_text("b.png: ")
    page.locator("#picture-file").set_input_files("a.tif")
    seen = [settled(page)]
    for label, key in (("Plane", "Home"), ("Channel", "End"), ("XZ view", "Space")):
        with page.expect_response("**/preview"):
            page.get_by_label(label).press(key)
        seen.append(settled(page))
    assert len(set(seen)) == len(seen)
    page.get_by_label("Radius").fill("-1")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("above zero")
    page.get_by_label("Radius").fill("3")
    page.keyboard.press("Enter")
    expect(page.locator("#verdict")).to_have_text("Using disk:3.")
    assert page.evaluate("document.documentElement.scrollWidth") == 380
