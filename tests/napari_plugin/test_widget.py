"""Runs `in_napari.py` in a process of its own: Mesa and torch's Triton each bring an LLVM."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest


def test_the_widget_in_napari():
    command = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name("in_napari.py")]
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        if not shutil.which("xvfb-run"):
            pytest.skip("the napari plug-in was NOT tested: there is no screen, and no Xvfb")
        command = ["xvfb-run", "--auto-servernum", *command]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-4000:] + run.stderr[-2000:]
