"""The command line: its outputs, many files, and that nothing is ever lost."""

import csv
import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from samples import BRIEF, integers, photo

from tvrestore.files import publishing
from tvrestore.jobs import tasks


def save(name, pixels=None):
    Path(name).parent.mkdir(exist_ok=True)
    Image.fromarray(integers((20, 24)) if pixels is None else pixels).save(name)


def listing():
    return sorted(path.as_posix() for path in Path().rglob("*") if path.is_file())


def rows_of(name):
    with Path(name).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "tvrestore", "deblur", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--psf" in done.stdout and " torch\n" not in done.stderr


def test_a_photograph_does_not_wait_for_what_only_planets_need():
    code = "import sys, tvrestore.cli.session; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = set(done.stdout.split())
    assert "tvrestore.blind.limb" in loaded and not loaded & {"scipy.signal", "scipy.stats"}


def test_blur_deblur_and_compare_agree(cli):
    save("sharp.png", (photo() * 255).astype(np.uint8))
    cli("blur", "sharp.png", "-o", "a.png", "--psf", "disk:3", "--sigma", 0.005)
    flags = ("--reference", "sharp.png", "--log", "run.csv", "--plot", "run.png", "--json")
    done = cli("deblur", "a.png", "--psf", "disk:3", *flags)
    record, rows = json.loads(done.stdout), rows_of("run.csv")
    before, after = (
        json.loads(cli("compare", n, "sharp.png", "--json").stdout)
        for n in ("a.png", "a_deblurred.png")
    )
    assert after["psnr"] > before["psnr"] + 4 and after["ssim"] > before["ssim"]
    assert float(rows[-1]["psnr"]) == pytest.approx(after["psnr"], abs=0.05)
    assert (
        len(rows) == record["iterations"] and f"disk:3, weight {record['weight']:g}" in done.stderr
    )
    with Image.open("run.png") as sheet:
        assert sheet.width > 1000


def test_a_sharp_picture_is_said_to_be_so(cli):
    save("a.png", (photo() * 255).astype(np.uint8))
    said = cli("deblur", "a.png", "--plot", "run.png", "--log", "run.csv").stderr
    assert "little or no blur" in said and len(rows_of("run.csv")) == 1
    assert cli("compare", "a.png", "a_deblurred.png").stdout == "PSNR inf dB, SSIM 1.0000\n"


def test_a_folder_is_batched_by_shape_and_bad_files_do_not_stop_it(cli, monkeypatch):
    batches, restore = [], tasks.restore_batch
    monkeypatch.setattr(
        tasks, "restore_batch", lambda s, images: batches.append(len(images)) or restore(s, images)
    )
    for name in ("in/a.png", "in/c.png"):
        save(name)
    save("in/b.png", integers((9, 9, 3)))
    Path("in/empty.png").touch()
    Path("in/text.jpg").write_text("not a picture")
    Path("in/notes.txt").write_text("passed over")
    said = cli("deblur", "in", "missing.png", *BRIEF, "--quiet", status=1).stderr.splitlines()
    assert [line.split(": ")[3][:12] for line in said] == [
        "no such file",
        "the file is ",
        "not an image",
    ]
    assert sorted(batches) == [1, 2]
    first = listing()
    cli("deblur", "in/*.png", *BRIEF, "--overwrite", status=1)
    cli("deblur", "in/a.png", "in/a_deblurred.png", *BRIEF, "--overwrite")
    assert listing() == first and sum("_deblurred" in name for name in first) == 3


def test_a_file_that_fails_in_a_batch_fails_alone(cli):
    np.save("a.npy", np.where(np.eye(8), np.nan, 50))
    np.save("b.npy", np.full((8, 8), 50.0))
    done = cli("deblur", "a.npy", "b.npy", "--dtype", "uint8", *BRIEF, status=1)
    assert "a.npy: the image holds NaN" in done.stderr
    assert listing() == ["a.npy", "b.npy", "b_deblurred.npy"]


def test_resume_redoes_what_other_flags_or_an_older_input_made(cli, monkeypatch):
    def resumed(*flags, status=0):
        job = ("deblur", "a.png", "b.png", "-o", "out", "--psf", "k.npy", "--max-iter", 2)
        done = cli(*job, "--resume", "--json", *flags, status=status)
        records = sorted(map(json.loads, done.stdout.splitlines()), key=lambda r: r["input"])
        return [record["status"] for record in records]

    save("a.png")
    save("b.png")
    np.save("k.npy", np.ones((3, 3)))
    assert resumed() == ["done"] * 2 and resumed("--device", "cpu") == ["skipped"] * 2
    save("b.png", integers((20, 25)))
    os.utime("b.png", (0, 0))
    assert resumed() == ["skipped", "done"]
    np.save("k.npy", np.ones((2, 3)))
    assert resumed() == ["done"] * 2
    Path("out/a.png").write_bytes(b"retouched")
    assert resumed("--weight", 1, status=1) == ["failed", "done"]
    assert Path("out/a.png").read_bytes() == b"retouched"

    monkeypatch.setenv("XDG_STATE_HOME", str(Path("another machine").absolute()))
    os.utime("out/a.png", (0, 0))
    assert resumed() == ["done", "skipped"]


def test_namesakes_get_separate_outputs(cli):
    for name in ("x/a.png", "y/a.png", "y/b.png"):
        save(name)
    cli("deblur", "x", "y", "x/a.png", "-o", "out", *BRIEF)
    assert listing()[:3] == ["out/b.png", "out/x/a.png", "out/y/a.png"]


@pytest.mark.parametrize(
    "flags",
    [
        ("-o", "a.png"),
        ("-o", "."),
        ("-o", "taken.png"),
        ("--plot", "taken.png"),
        ("--log", "taken.png"),
        ("--save-psf", "taken.png"),
    ],
)
def test_nothing_is_replaced_without_overwrite(cli, flags, monkeypatch):
    save("a.png")
    Path("taken.png").write_text("mine")
    before = [Path(name).read_bytes() for name in listing()]
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "restore_batch", None)  # The check comes before the work.
        assert "--overwrite" in cli("deblur", "a.png", *flags, *BRIEF, status=1).stderr
    assert [Path(name).read_bytes() for name in listing()] == before
    cli("deblur", "a.png", *flags, *BRIEF, "--overwrite")


def test_an_output_that_appears_meanwhile_is_not_replaced(cli, monkeypatch):
    save("a.png")
    monkeypatch.setattr(publishing, "sync", lambda path: Path("b.png").write_text("mine"))
    cli("deblur", "a.png", "-o", "b.png", *BRIEF, status=1)
    assert Path("b.png").read_text() == "mine" and listing() == ["a.png", "b.png"]


@pytest.mark.parametrize(
    ("trouble", "status", "words"),
    [
        (OSError(errno.ENOSPC, "No space"), 1, "disk is full"),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
def test_a_failed_write_leaves_nothing_and_spares_the_old_output(
    cli, monkeypatch, trouble, status, words
):
    def fail(document, path):
        path.write_bytes(b"half")
        raise trouble

    save("a.png")
    Path("b.png").write_text("mine")
    monkeypatch.setattr("tvrestore.files.png.write", fail)
    assert (
        words in cli("deblur", "a.png", "-o", "b.png", "--overwrite", *BRIEF, status=status).stderr
    )
    assert Path("b.png").read_text() == "mine" and listing() == ["a.png", "b.png"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (("--psf", "gaussian:1e9"), "past the limit"),
        (("--psf", "motion:x"), "malformed"),
        (("--psf", "absent.tif"), "no such file"),
        (("--weight", "-1"), "weight"),
        (("--bounds", "3"), "bounds"),
        (("--tile", "3"), "tile"),
        (("--axes", "XX"), "--axes"),
        (("--device", "cuda:99"), "not available"),
        (("--device", "abacus"), "device"),
        (("-o", "b.xyz"), "extension"),
        (("--log", "a.png", "--overwrite"), "also uses"),
        (("--plot", "a.png", "--overwrite"), "also uses"),
        (("--workers", "0"), "--workers"),
    ],
)
def test_bad_usage_gets_one_line(cli, flags, words):
    save("a.png")
    (line,) = cli("deblur", "a.png", *flags, status=2).stderr.splitlines()
    assert words in line and listing() == ["a.png"]


def test_names_stay_text(cli):
    name = '=1+1 [red]$\\frac$ \x1b[2J 写真,".png'
    save(name)
    said = cli("deblur", name, *BRIEF, "--log", "run.csv", "--plot", "run.svg").stderr
    shown = name.replace("\x1b", "\\x1b")
    assert shown in said and rows_of("run.csv")[0]["file"] == f"'{shown}"
    assert "$\\frac$" in Path("run.svg").read_text(encoding="utf-8")


def test_resume_skips_finished_files_and_completes_the_log(cli):
    for name in ("in/a.png", "in/b.png"):
        save(name)
    job = ("deblur", "in", "-o", "out", "--log", "run.csv", "--json", *BRIEF)
    cli(*job)
    rows, output = rows_of("run.csv"), Path("out/b.png").read_bytes()
    Path("out/b.png").rename(publishing.partial_path(Path("out/b.png")))
    Path("run.csv").write_bytes(Path("run.csv").read_bytes()[:-9])
    said = cli(*job, "--resume").stdout.splitlines()
    assert [json.loads(line)["status"] for line in said] == ["skipped", "done"]
    assert [row["file"] for row in rows_of("run.csv")] == [row["file"] for row in rows]
    assert Path("out/b.png").read_bytes() == output and len(listing()) == 5
