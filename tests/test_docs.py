"""The docs' Python examples run, and the docs name only what exists."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")), ROOT / "CONTRIBUTING.md"]
EXAMPLES = {
    p.name: code
    for p in PAGES
    if (code := re.findall(r"```python\n(.*?)```", p.read_text("utf-8"), re.DOTALL))
}


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for code in EXAMPLES[page]:
        exec(compile(code, page, "exec"), names)
    assert "tvrestore" in "".join(EXAMPLES[page])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_flag_is_in_the_manual(cli):
    manual = (ROOT / "docs" / "command-line.md").read_text("utf-8")
    for command in ("deblur", "fuse", "view", "psf", "blur", "compare"):
        flags = set(re.findall(r"--[a-z-]+", cli(command, "--help").stdout)) - {"--help"}
        assert {flag for flag in flags if flag not in manual} == set()


@pytest.mark.parametrize(
    "script", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem
)
@pytest.mark.filterwarnings("ignore:::deepinv")
def test_each_script_improves_its_picture(script):
    names = runpy.run_path(str(script))
    assert names["after"] > names["before"] + 0.5
