"""What each release promised still holds. It wrote the files under its commit in `released/`."""

import csv
import hashlib
import inspect
import json
import os
import pkgutil
import re
import shutil
from pathlib import Path

import numpy as np
import platformdirs
import pytest
import torch
from samples import psnr
from scipy import ndimage
from skimage import data

import tvrestore

FILES = Path(__file__).parent / "released"
SURFACES = [json.loads(path.read_text()) for path in sorted(FILES.glob("*/surface.json"))]
SHARP = data.camera()[60:160, 160:260]
FLAGS = (
    "--psf",
    "gaussian:1.2",
    "--weight",
    0.001,
    "--max-iter",
    3,
    "--tol",
    0,
    "--boundary",
    "periodic",
)


def released(part):
    return [pair for surface in SURFACES for pair in surface.get(part, {}).items()]


@pytest.mark.parametrize(("name", "arguments"), released("calls"))
def test_arguments_keep_their_names_and_places(name, arguments):
    """A star marks an argument that was keyword-only."""
    now = inspect.signature(pkgutil.resolve_name(name)).parameters
    then = arguments.split()
    positional = [word for word in then if not word.startswith("*")]
    assert [word for word in now if word in positional] == positional
    assert {word.lstrip("*") for word in then} <= set(now)
    for word, parameter in now.items():
        is_new = not {word, f"*{word}"} & set(then) and not word.startswith("_")
        assert not is_new or parameter.default is not parameter.empty


@pytest.mark.parametrize(("command", "flags"), released("flags"))
def test_flags_remain(cli, command, flags):
    now = set(re.findall(r"--[a-z-]+", cli(command, "--help").stdout))
    assert set(flags.split()) <= now


def test_json_keys_and_log_columns_remain(cli):
    np.save("a.npy", SHARP[:30, :30])
    extras = {"deblur": ["--log", "log.csv", "--reference", "a.npy"], "compare": ["a.npy"]}
    extras["deblur"].append("--overwrite")
    for command, keys in released("json"):
        record = json.loads(cli(command, "a.npy", *extras.get(command, ()), "--json").stdout)
        assert set(keys.split()) <= set(record)
    assert {Path("log.csv").read_text().splitlines()[0]} == {one["log"] for one in SURFACES}


@pytest.mark.parametrize(("name", "members"), released("members"))
def test_attributes_remain(name, members):
    assert set(members.split()) <= set(dir(pkgutil.resolve_name(name)))


@pytest.mark.parametrize(
    ("name", "gamma", "varies"),
    [
        ("6459afe/kernel.tif", 1, False),
        ("98654d8/kernel.tif", 2.2, False),
        ("98654d8/field.npy", 1, True),
    ],
)
def test_a_saved_estimate_still_restores(name, gamma, varies):
    blurred = np.uint8(
        ndimage.gaussian_filter((SHARP / 255) ** gamma, 1.2) ** (1 / gamma) * 255 + 0.5
    )
    result = tvrestore.Restorer(FILES / name)(torch.from_numpy(blurred))
    assert (result.plan[0]["gamma"], result.plan[0]["varying"]) == (gamma, varies)
    assert psnr(result.image / 255, SHARP / 255) > psnr(blurred / 255, SHARP / 255) + 2


def test_a_job_resumes_from_its_records_and_its_log(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    saved = FILES / "98654d8"
    record = json.loads((saved / "records.jsonl").read_text())
    for name in ("a.npy", "a_deblurred.npy", "log.csv"):
        shutil.copyfile(saved / name, name)
    for name, role in (("a.npy", "input"), ("a_deblurred.npy", "output")):
        os.utime(name, ns=(record[role][1],) * 2)
    folder = hashlib.sha256(os.fsencode(Path.cwd().resolve())).hexdigest()[:24]
    store = platformdirs.user_state_path("tvrestore", appauthor=False) / f"outputs/{folder}.jsonl"
    store.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(saved / "records.jsonl", store)
    shutil.copyfile("a.npy", "b.npy")
    done = cli("deblur", "a.npy", "b.npy", *FLAGS, "--resume", "--log", "log.csv")
    assert "skipped 1 finished" in done.stderr and "no record" not in done.stderr
    old, new = (
        list(csv.reader(p.read_text().splitlines())) for p in (saved / "log.csv", Path("log.csv"))
    )
    assert new[: len(old)] == old and len(new) == 2 * len(old) - 1
    assert "skipped" not in cli("deblur", "a.npy", *FLAGS[:-2], "--resume").stderr
