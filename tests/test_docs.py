"""The manual's code runs, its links lead somewhere, and its API page is complete."""

import re

import matplotlib
import pytest

import greyfit as gf
from conftest import ROOT

matplotlib.use("Agg")

PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def code_of(page):
    """Blocks marked `python` run, one after another. One marked `py` needs what a test lacks."""
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S))


@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if code_of(page)])
def test_the_code_runs(name, request, tmp_path, monkeypatch, capsys):
    code = code_of(PAGES[name])
    if "GREYFIT_DATA" in code:
        monkeypatch.setenv("GREYFIT_DATA", str(request.getfixturevalue("measured_data").resolve()))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_text(code)
    exec(compile(code, tmp_path / "page.py", "exec"), {"__name__": "page"})
    assert "success  False" not in capsys.readouterr().out or name == "troubleshooting.md"
    if "plot" in code:
        matplotlib.pyplot.close("all")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", page.read_text(), flags=re.S), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", PAGES)
def test_links(name):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[name].read_text()):
        target = PAGES[name].parent / file if file else PAGES[name]
        assert target.exists()
        assert not anchor or anchor in anchors(target), target


def test_the_readme_lists_every_page():
    assert set(PAGES) - set(re.findall(r"docs/([\w-]+\.md)", PAGES["README.md"].read_text())) == {
        "README.md"
    }


def test_every_public_name_is_on_the_api_page():
    modules = (gf, gf.losses, gf.penalties, gf.residuals, gf.optimizers, gf.designs)
    names = {name for module in modules for name in module.__all__}
    for kind in (gf.Model, gf.Data, gf.Problem, gf.Result, gf.Trajectory, gf.Sweep, gf.Diagnosis):
        names |= {name for name in dir(kind) if not name.startswith("_")}
    assert names - set(re.findall(r"\w+", PAGES["api.md"].read_text())) == set()
