"""The page's server, asked as the page asks it."""

import contextlib
import io
import json
import shlex
import socket
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from samples import captured, integers, photo, psnr
from scipy import ndimage
from simulation import exposed, mosaic

from tvrestore.model import solving
from tvrestore.psf.specs import disk, from_spec
from tvrestore.view.choices import Flags, Opened
from tvrestore.view.open_files import OpenFiles
from tvrestore.view.server import application, serving


@pytest.fixture
def opened(cli):
    """Gives a function that asks the server about a file."""
    with contextlib.ExitStack() as stack:

        def open_file(name=None, **flags):
            opened_files = stack.enter_context(OpenFiles(Flags(**flags)))
            if name:
                opened_files.open(Opened(Path(name)))
            client = application(opened_files, "token").test_client()

            def ask(path, method="POST", status=200, request=None, **sent):
                body = request or {"json": sent}
                response = client.open(f"/token/{path}", method=method, buffered=True, **body)
                assert response.status_code == status, response.data[:300]
                if response.mimetype.startswith("image/"):
                    return np.array(Image.open(io.BytesIO(response.data)))
                return response.json if response.is_json else response.data

            ask.client = client
            return ask

        yield open_file


def finished(ask):
    while (job := ask("save", "GET"))["state"] == "running":
        time.sleep(0.02)
    return job


def small_picture(name="a.png"):
    Image.fromarray(np.uint8(255 * captured(photo(70, 90), disk(2))[0].clip(0, 1))).save(name)
    return name


def test_it_answers_only_its_token_on_a_local_host_and_serves_no_other_file(opened):
    client = opened(small_picture()).client

    def status(path, **headers):
        return client.get(path, headers=headers, buffered=True).status_code

    assert status("/token/") == status("/token/leaflet/leaflet.js", Host="127.0.0.1:8000") == 200
    assert {
        status(path) for path in ("/", "/state", "/tokem/state", "/%C3%A9/", "/page/page.js")
    } == {403}
    assert {status("/token/state", Host=h) for h in ("example.test", "localhost.example.test")} == {
        403
    }
    assert status("/token/state", Origin="http://example.test") == 403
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
        ("plan", {"region": "1;2"}, "--region must be"),
        ("preview", {"psf": "disk:2", "weight": "nan", "box": [0, 0, 8, 8]}, "weight must be"),
        ("preview", {"psf": "disk:2", "box": [90, 0, 8, 8]}, "outside the picture"),
        ("save", {"psf": "disk:2", "output": "../b.png"}, "no folder"),
        ("save", {"psf": "disk:2", "output": "b.xyz"}, "extension is not one of"),
    ],
)
def test_a_bad_value_gets_the_commands_message(opened, path, sent, message):
    ask = opened(small_picture())
    assert message in ask(path, status=400, **sent)["error"]
    assert ask("plan", psf="disk:2")["weight"] > 0 and [p.name for p in Path().iterdir()] == [
        "a.png"
    ]


@pytest.mark.parametrize(("name", "spec"), [("a.png", "motion:15,30"), ("a.jpg", "disk:4")])
def test_a_preview_matches_the_saved_file(opened, name, spec):
    pixels = exposed((mosaic(500, 510) / 255) ** 2.2, from_spec(spec), None)[0]
    Image.fromarray(pixels).save(name, quality=92)
    ask, sent = opened(name), {"psf": spec, "weight": 0.001, "linearLight": True}
    preview = ask("preview", box=[160, 200, 160, 120], **sent)
    ask("save", **sent)
    saved = np.array(Image.open(finished(ask)["output"]))[200:320, 160:320]
    assert psnr(preview / 255, saved / 255) > 45 > psnr(pixels[200:320, 160:320] / 255, saved / 255)


def test_a_stack_is_shown_by_plane_and_section_and_saved_as_the_command_would(opened, cli):
    stack = ndimage.gaussian_filter(integers((6, 2, 24, 30), "u2"), (1, 0, 1, 1))
    metadata = {"axes": "ZCYX", "spacing": 0.3, "unit": "um"}
    tifffile.imwrite("a b.tif", stack, imagej=True, resolution=(10, 10), metadata=metadata)
    ask, sent = opened("a b.tif"), {"psf": "confocal:1.4,520", "weight": 0.01}
    (series,) = ask("state", "GET")["file"]["series"]
    assert [axis["name"] for axis in series["axes"]] == ["Plane", "Channel"]
    shown = {"position": {"0": 4, "1": 1}, "low": 0, "high": 65535}
    tile = ask(
        "tile", "GET", request={"query_string": {"look": json.dumps(shown | {"x": 0, "y": 0})}}
    )
    np.testing.assert_allclose(tile, stack[4, 1] / 257, atol=0.51)
    ask("save", output="page.tif", **sent)
    saved = tifffile.imread(finished(ask)["output"])
    np.testing.assert_allclose(
        ask("preview", box=[0, 0, 30, 24], **shown, **sent), saved[4, 1] / 257, atol=0.6
    )
    section = ask("preview", box=[0, 0, 30, series["sectionHeight"]], row=7, **shown, **sent)
    np.testing.assert_allclose(section, saved[:, 1, 7].repeat(3, 0) / 257, atol=0.6)
    cli(*shlex.split(ask("command", output="it's.tif", **sent))[1:])
    assert Path("it's.tif").read_bytes() == Path("page.tif").read_bytes()


def test_nothing_is_replaced_unasked(opened):
    ask, sent = opened(small_picture()), {"psf": "disk:2", "output": "b.png"}
    Path("b.png").write_text("mine")
    assert ask("save", status=400, **sent)["exists"] and Path("b.png").read_text() == "mine"
    assert "is open" in ask("save", status=400, output="a.png", overwrite=True)["error"]
    ask("save", overwrite=True, **sent)
    assert finished(ask)["state"] == "done" and b"PNG" in Path("b.png").read_bytes()


@pytest.fixture
def endless(monkeypatch):
    """The next solve does not end by itself. The event is set once it has begun."""
    begun, solve = threading.Event(), solving.optim.solve

    def slow(*arguments, **options):
        forever = {} if begun.is_set() else {"max_iter": 50_000, "tol": 0}
        begun.set()
        return solve(*arguments, **options | forever)

    monkeypatch.setattr(solving.optim, "solve", slow)
    return begun


def test_a_cancelled_save_leaves_nothing(opened, endless):
    ask = opened(small_picture())
    ask("save", psf="disk:2")
    assert endless.wait(20) and ask("save", "DELETE")["state"] == "cancelled"
    assert [path.name for path in Path().iterdir()] == ["a.png"]


def test_a_newer_preview_cancels_an_older_one(opened, endless):
    ask, sent, answers = opened(small_picture()), {"psf": "disk:2", "box": [0, 0, 40, 40]}, []
    older = threading.Thread(target=lambda: answers.append(ask("preview", status=409, **sent)))
    older.start()
    assert endless.wait(20) and ask("preview", weight=0.01, **sent).shape == (40, 40)
    older.join()
    assert "newer" in answers[0]["error"]


def test_dropped_files_open_and_a_bad_one_leaves_the_last_open(opened):
    def drop(role, name, data, status=200):
        return ask(role, "PUT", status, {"query_string": {"name": name}, "data": data})

    ask = opened()
    assert ask("state", "GET")["file"] is None
    assert drop("picture", "-a.png", Path(small_picture()).read_bytes())["file"]["name"] == "-a.png"
    assert drop("picture", "b.png", b"no picture", 400)["error"].startswith("b.png: ")
    assert "not a file's name" in drop("picture", "../c.png", b"", 400)["error"]
    assert "tvrestore-" not in drop("psf", "k.csv", b"0,0\n0,0", 400)["error"]
    drop("psf", "k.csv", b"1,2,1\n2,4,2\n1,2,1")
    assert ask("plan", psf="file")["verdict"] == "Using k.csv."
    words = shlex.split(ask("command", psf="file"))
    assert words[2:] == [
        "./-a.png",
        "-o",
        str(Path("-a_deblurred.png").absolute()),
        "--psf",
        "k.csv",
    ]
