import gc
import os

# Tests run side by side, and torch's threads spin when they share a core. Children inherit this.
os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"
os.environ["TVRESTORE_REUSE_BUFFERS"] = "1"

import pytest
from hypothesis import settings
from typer.testing import CliRunner

from tvrestore.cli import app

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    # The libraries hold millions of objects, which each full collection would walk through.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def _own_records(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / "state"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Runs the command in an empty folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def always_encoded(monkeypatch):
    """A file that was left alone goes through its writer all the same, and is not copied."""
    monkeypatch.setattr("tvrestore.jobs.open_file.OpenFile._is_unchanged", False)
