"""The page's server, asked as the page asks it."""

import ast
import contextlib
import io
import re
import shlex
import socket
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from pages import soft_picture
from PIL import Image
from samples import integers, psnr
from scipy import ndimage
from simulation import exposed, mosaic

import tvrestore
from tvrestore.model import in_place
from tvrestore.psf.specs import from_spec
from tvrestore.view.choices import Flags
from tvrestore.view.open_files import OpenFiles
from tvrestore.view.server import application, serving
from tvrestore.view.wording import for_page


@pytest.fixture
def opened(cli):
    """Gives a function that asks the server about a file."""
    with contextlib.ExitStack() as stack:

        def open_file(name=None, **flags):
            opened_files = stack.enter_context(OpenFiles(name and Path(name), Flags(**flags)))
            client = application(opened_files, "token").test_client()

            def ask(path, method="POST", status=200, request=None, **sent):
                path = path if path.startswith("/") else f"/file/{ask.key}/{path}".rstrip("/")
                body = request or {"json": sent | {"tab": sent.get("tab", "one")}}
                response = client.open(f"/token{path}", method=method, buffered=True, **body)
                assert response.status_code == status, response.data[:300]
                if response.mimetype.startswith("image/"):
                    return np.array(Image.open(io.BytesIO(response.data)))
                return response.json if response.is_json else response.data

            ask.client, ask.key = client, opened_files.start()["file"]
            return ask

        yield open_file


def finished(ask):
    while (job := ask("save/one", "GET"))["state"] == "running":
        time.sleep(0.02)
    return job


def test_it_answers_only_its_token_on_a_local_host_and_serves_no_other_file(opened):
    client = opened(soft_picture()).client

    def status(path, **headers):
        return client.get(path, headers=headers, buffered=True).status_code

    assert status("/token/") == status("/token/leaflet/leaflet.js", Host="127.0.0.1:8000") == 200
    assert {
        status(path) for path in ("/", "/start", "/tokem/start", "/%C3%A9/", "/page/page.js")
    } == {403}
    assert {status("/token/start", Host=h) for h in ("example.test", "localhost.example.test")} == {
        403
    }
    assert status("/token/start", Origin="http://example.test") == 403
    assert {
        status(f"/token/{p}") for p in ("a.png", "page/../server.py", "page/..%2Fserver.py")
    } == {404}


def test_it_listens_on_loopback_and_says_when_its_port_is_taken(cli):
    with serving(None, Flags()) as server:
        assert server.url.startswith("http://127.0.0.1:")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "in use" in cli("view", "--port", taken.getsockname()[1], status=1).stderr
    assert "no such file" in cli("view", "absent.png", status=1).stderr
    assert "malformed" in cli("view", "--psf", "disk:x", status=2).stderr


@pytest.mark.parametrize(
    ("path", "sent", "message"),
    [
        ("plan", {"psf": "disk:-1"}, "above zero"),
        ("plan", {"psf": "a.png"}, "malformed"),
        ("plan", {"psf": "file"}, "choose a PSF file"),
        ("plan", {"region": "0,0,500,500"}, "reaches outside"),
        ("plan", {"region": "1;2"}, "the box must be"),
        ("after", {"psf": "disk:2", "strength": "nan", "box": [0, 0, 8, 8]}, "Strength must be"),
        ("after", {"psf": "disk:2", "box": [90, 0, 8, 8]}, "outside the picture"),
        ("save", {"psf": "disk:2", "output": "../b.png"}, "no folder"),
        ("save", {"psf": "disk:2", "output": "b.xyz"}, "extension is not one of"),
    ],
)
def test_a_bad_value_gets_the_commands_message(opened, path, sent, message):
    ask = opened(soft_picture())
    assert message in ask(path, status=400, **sent)["error"]
    assert ask("plan", psf="disk:2")["weight"] > 0 and [p.name for p in Path().iterdir()] == [
        "a.png"
    ]


@pytest.mark.parametrize(("name", "spec"), [("a.png", "motion:15,30"), ("a.jpg", "disk:4")])
def test_a_preview_matches_the_saved_file(opened, name, spec):
    pixels = exposed((mosaic(500, 510) / 255) ** 2.2, from_spec(spec), None)[0]
    Image.fromarray(pixels).save(name, quality=92)
    ask, sent = opened(name), {"psf": spec, "strength": -1, "linearLight": True}
    preview = ask("after", box=[160, 200, 160, 120], **sent)
    ask("save", **sent)
    saved = np.array(Image.open(finished(ask)["output"]))[200:320, 160:320]
    assert psnr(preview / 255, saved / 255) > 45 > psnr(pixels[200:320, 160:320] / 255, saved / 255)


def test_a_stack_is_shown_by_plane_and_section_and_saved_as_the_command_would(opened, cli):
    stack = ndimage.gaussian_filter(integers((6, 2, 24, 30), "u2"), (1, 0, 1, 1))
    metadata = {"axes": "ZCYX", "spacing": 0.3, "unit": "um"}
    tifffile.imwrite("a b.tif", stack, imagej=True, resolution=(10, 10), metadata=metadata)
    ask, sent = opened("a b.tif"), {"psf": "confocal:1.4,520", "strength": 1}
    (series,) = ask("", "GET")["series"]
    assert [axis["name"] for axis in series["axes"]] == ["Plane", "Channel"]
    shown = {"position": {"0": 4, "1": 1}, "levels": {"low": 0, "high": 65535}}
    tile = ask("before", box=[0, 0, 30, 24], **shown)
    np.testing.assert_allclose(tile, stack[4, 1] / 257, atol=0.51)
    ask("save", output="page.tif", **sent)
    saved = tifffile.imread(finished(ask)["output"])
    np.testing.assert_allclose(
        ask("after", box=[0, 0, 30, 24], **shown, **sent), saved[4, 1] / 257, atol=0.6
    )
    section = ask("after", box=[0, 0, 30, 18], row=7, **shown, **sent)
    np.testing.assert_allclose(section, saved[:, 1, 7].repeat(3, 0) / 257, atol=0.6)
    cli(*shlex.split(ask("plan", output="it's.tif", **sent)["command"])[1:])
    assert Path("it's.tif").read_bytes() == Path("page.tif").read_bytes()


def test_nothing_is_replaced_unasked(opened):
    ask, sent = opened(soft_picture()), {"psf": "disk:2", "output": "b.png"}
    Path("b.png").write_text("mine")
    assert ask("save", status=400, **sent)["exists"] and Path("b.png").read_text() == "mine"
    assert "is open" in ask("save", status=400, output="a.png", replacing=True)["error"]
    ask("save", replacing=True, **sent)
    assert finished(ask)["state"] == "done" and b"PNG" in Path("b.png").read_bytes()


@pytest.fixture
def endless(monkeypatch):
    """The next solve does not end by itself. The event is set once it has begun."""
    begun, solve = threading.Event(), in_place.solve

    def slow(*arguments, **options):
        forever = {} if begun.is_set() else {"max_iter": 50_000, "tol": 0}
        begun.set()
        return solve(*arguments, **options | forever)

    monkeypatch.setattr(in_place, "solve", slow)
    return begun


def test_a_cancelled_save_leaves_nothing(opened, endless):
    ask = opened(soft_picture())
    ask("save", psf="disk:2")
    assert endless.wait(20) and ask("save/one", "DELETE")["state"] == "cancelled"
    assert [path.name for path in Path().iterdir()] == ["a.png"]


def test_a_newer_preview_cancels_an_older_one(opened, endless):
    ask, sent, answers = opened(soft_picture()), {"psf": "disk:2", "box": [0, 0, 40, 40]}, []
    older = threading.Thread(target=lambda: answers.append(ask("after", status=409, **sent)))
    older.start()
    assert endless.wait(20) and ask("after", strength=1, **sent).shape == (40, 40)
    older.join()
    assert "newer" in answers[0]["error"]


def test_dropped_files_are_known_by_their_names_alone(opened):
    def drop(name, data, status=200):
        return ask("/copy", "PUT", status, {"query_string": {"name": name}, "data": data})

    ask = opened()
    assert ask.key is None and "not a file's name" in drop("../c.png", b"", 400)["error"]
    ask.key = ask("/open", files=[drop("b.png", b"no picture")])
    assert ask("", "GET", 400)["error"].startswith("b.png: ")
    ask.key = ask("/open", files=[drop("--dtype.png", Path(soft_picture()).read_bytes())])
    bad, good = drop("k.csv", b"0,0\n0,0"), drop("k.csv", b"1,2,1\n2,4,2\n1,2,1")
    assert "tvrestore-" not in ask("plan", status=400, psf="file", psfFile=bad)["error"]
    plan, output = ask("plan", psf="file", psfFile=good), Path("--dtype_deblurred.png").absolute()
    assert plan["verdict"] == "Using k.csv."
    assert shlex.split(plan["command"])[2:] == [
        "./--dtype.png",
        "-o",
        str(output),
        "--psf",
        "k.csv",
    ]
    ask("save", psf="file", psfFile=good)
    assert finished(ask)["lines"][0].startswith(f"--dtype.png -> {output}: ")


def test_a_file_that_made_way_for_others_is_read_again(opened):
    ask = opened(soft_picture())
    first, weight = ask.key, ask("plan", psf="disk:2")["weight"]
    for _ in range(5):
        ask.key = ask("axes", axes="YX")
        ask("", "GET")
    ask.key = first
    assert ask("plan", psf="disk:2")["weight"] == weight


def test_three_planes_that_are_saved_as_a_picture_are_shown_as_that_picture(opened):
    fits.writeto("a.fits", np.stack([np.array(Image.open(soft_picture())) // n for n in (1, 2, 3)]))
    ask, sent = opened("a.fits"), {"psf": "disk:2", "output": "b.png", "asColour": True}
    ask("save", **sent)
    saved = np.array(Image.open(finished(ask)["output"]))
    np.testing.assert_array_equal(ask("after", box=[0, 0, 90, 70], **sent), saved)


def test_no_message_of_the_package_names_a_flag_on_the_page():
    root = Path(tvrestore.__file__).parent
    for path in (p for p in root.rglob("*.py") if p.parent.name not in ("cli", "view")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                assert not re.search(r"(?<!\S)--[a-z]", for_page(node.value)), path
