"""The manual's code runs, its links lead somewhere, and its reference lists exactly what is offered."""

import inspect
import re
from pathlib import Path

import pytest

import xstlmm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {"__name__": "__main__"}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)
    assert names["xstlmm"] is xstlmm


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_reference_lists_every_public_name_and_argument():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    members = {name: getattr(xstlmm, name) for name in xstlmm.__all__}
    for owner in (xstlmm.StlmmAccessor, xstlmm.Fit, xstlmm.Fits):
        members |= {
            f"{owner.__name__}.{name}": value for name, value in vars(owner).items() if name[0] != "_"
        }
    for name, member in members.items():
        assert inspect.getdoc(member), name
        arguments = inspect.signature(member).parameters if inspect.isfunction(member) else ()
        lines = [line for line in text.splitlines() if re.search(rf"[`.]{name.split('.')[-1]}\b", line)]
        assert any(all(argument in line for argument in arguments if argument != "self") for line in lines), (
            name
        )
