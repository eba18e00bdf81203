"""The manual prints what it shows, its links lead somewhere, and its reference lists exactly what is offered."""

import inspect
import re

import pytest

import xstlmm
from tests.manual import PAGES, ROOT, agree, run, steps


@pytest.mark.parametrize("page", list(filter(steps, PAGES)), ids=lambda page: page.name)
def test_code_prints_what_the_page_shows(page):
    for result in run(page):
        assert result.shown is None or agree(result.shown, result.printed), (
            f"The page shows\n{result.shown}but the code prints\n{result.printed}"
            f"If that is right, run: python -m tests.manual {page.relative_to(ROOT)}"
        )


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("rmse  1.44 after 8 evaluations", "rmse 1.45  after 11 evaluations", True),
        ("range 1234, variance 7.02e-05, bias -0.00", "range 1235, variance 7.03e-05, bias 0.00", True),
        ("rmse 1.44", "rmse 1.47", False),
        ("rmse 1.44", "rmse nan", False),
        ("rmse 1.44", "mae 1.44", False),
        ("50 stations", "51 stations", False),
        ("1,500 values", "1,501 values", False),
        ("050945 1994-06-01", "050946 1994-06-01", False),
        ("1994-06-01", "1995-06-01", False),
        ("", "DataWarning", False),
    ],
)
def test_only_last_digits_may_differ(shown, printed, same):
    assert agree(shown, printed) == same


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_picture_is_drawn_by_a_page():
    drawn = {
        (page.parent / step["picture"]).resolve() for page in PAGES for step in steps(page) if step["picture"]
    }
    assert drawn == {path.resolve() for path in (ROOT / "docs" / "images").glob("*.png")}


def test_the_readme_lists_every_page():
    listed = {
        ROOT / link for link in re.findall(r"\]\((docs/[^)#]+\.md)", PAGES[0].read_text(encoding="utf-8"))
    }
    assert listed == set(PAGES[1:]) - {ROOT / "docs" / "index.md"}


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
