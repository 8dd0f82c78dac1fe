"""What a release promised still holds. The files in `released/` were written by version 0.1.0."""

import inspect
import json
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest
from samples import psnr
from scipy import ndimage
from skimage import data

import tvrestore

FILES = Path(__file__).parent / "released"
RELEASED = json.loads((FILES / "released.json").read_text())
SHARP = data.camera()[60:160, 160:260]


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_arguments_keep_their_names_and_places(name):
    """A star marks an argument that was keyword-only."""
    now = inspect.signature(pkgutil.resolve_name(name)).parameters
    then = RELEASED["calls"][name].split()
    positional = [word for word in then if not word.startswith("*")]
    assert [word for word in now if word in positional] == positional
    assert {word.lstrip("*") for word in then} <= set(now)
    for word, parameter in now.items():
        is_new = not {word, f"*{word}"} & set(then) and not word.startswith("_")
        assert not is_new or parameter.default is not parameter.empty


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags_remain(cli, command):
    now = set(re.findall(r"--[a-z-]+", cli(command, "--help").stdout))
    assert set(RELEASED["flags"][command].split()) <= now


def test_json_keys_and_log_columns_remain(cli):
    np.save("a.npy", SHARP[:30, :30])
    extras = {"deblur": ["--log", "log.csv", "--reference", "a.npy"], "compare": ["a.npy"]}
    for command, keys in RELEASED["json"].items():
        record = json.loads(cli(command, "a.npy", *extras.get(command, ()), "--json").stdout)
        assert set(keys.split()) <= set(record)
    assert Path("log.csv").read_text().splitlines()[0] == RELEASED["log"]


def test_a_saved_estimate_of_format_one_still_restores():
    blurred = ndimage.gaussian_filter(SHARP, 1.2)
    restored = tvrestore.deblur(blurred, FILES / "version1_psf.tif")
    assert psnr(restored / 255, SHARP / 255) > psnr(blurred / 255, SHARP / 255) + 3
