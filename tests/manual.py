"""Runs the pages of the manual. ``python -m tests.manual [PAGE ...]`` writes their output and pictures anew.

A page's steps are its ``python`` blocks, and its ``sh`` blocks that hold nothing but ``xstlmm`` commands. They run in
order, in one namespace and an empty folder. A ``text`` block right after a step is what it prints, warnings included,
and a picture right after either is the figure that it drew.
"""

import contextlib
import io
import re
import shlex
import sys
import tempfile
import textwrap
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

import xstlmm
from xstlmm.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

_LINES = r"(?:(?!```).*\n)*"
_STEP = re.compile(
    rf"^```(?:python\n(?P<python>{_LINES})|sh\n(?P<sh>(?:xstlmm (?:.*\\\n)*.*\n)+))```\n"
    rf"(?:\n```text\n(?P<output>{_LINES})```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<picture>[^)]+)\))?",
    re.MULTILINE,
)
# Dates and ids are no numbers: they must match letter for letter.
_NUMBER = re.compile(r"(?<![\w.,-])(-?(?:0|[1-9]\d*)(?:\.\d*)?(?:e[+-]\d+)?)(?![\w.-]|,\d)")


@dataclass
class Result:
    """What a step printed and drew, beside the place in the page that shows it."""

    step: re.Match
    printed: str
    picture: Image.Image | None

    @property
    def shown(self):
        """The output in the page. None for commands that show none, which they may."""
        return (self.step["output"] or "") if self.step["python"] else self.step["output"]


def steps(page):
    return list(_STEP.finditer(page.read_text(encoding="utf-8")))


def run(page):
    plt.switch_backend("agg")
    names = {"__name__": "__main__"}
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, contextlib.chdir(folder):
        try:
            return [_run_step(page, step, names) for step in steps(page)]
        finally:
            if "client" in names:  # left open by a page that failed, it would serve all later tests
                names["client"].close()


def _run_step(page, step, names):
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(io.StringIO()) as complaints:
        with warnings.catch_warnings():
            warnings.simplefilter("always", xstlmm.StlmmWarning)
            warnings.showwarning = _show_warning
            if step["python"]:
                lines_before = step.string.count("\n", 0, step.start("python"))
                exec(compile("\n" * lines_before + step["python"], page, "exec"), names)
        for command in (step["sh"] or "").replace("\\\n", "").splitlines():
            assert main(shlex.split(command, comments=True)[1:]) == 0, f"{command}\n{complaints.getvalue()}"
    picture = _last_figure() if step["picture"] else None
    plt.close("all")
    return Result(step, "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines()), picture)


def _show_warning(message, category, *_):
    if issubclass(category, xstlmm.StlmmWarning):
        print(textwrap.fill(f"{category.__name__}: {message}", 100))


def _last_figure():
    assert plt.get_fignums(), "The page shows a picture that the code above it does not draw."
    figure = plt.gcf()
    figure.set_dpi(80)
    figure.canvas.draw()
    return Image.frombytes("RGBA", figure.canvas.get_width_height(), bytes(figure.canvas.buffer_rgba()))


def agree(shown, printed):
    """Whether two outputs differ only in spacing, in counts of evaluations, and in the last digits of numbers."""
    ours, theirs = (
        _NUMBER.split(" ".join(re.sub(r"\d+ evaluations?", "some evaluations", text).split()))
        for text in (shown, printed)
    )
    return ours[::2] == theirs[::2] and all(map(_close, ours[1::2], theirs[1::2]))


def _close(shown, printed):
    digits, _, exponent = shown.partition("e")
    if shown.lstrip("-").isdigit() and abs(int(shown)) < 100:  # a count
        return float(shown) == float(printed)
    last_digit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
    return abs(float(shown) - float(printed)) <= max(1.5 * last_digit, 1e-3 * abs(float(shown)))


def refresh(page):
    text = page.read_text(encoding="utf-8")
    for result in reversed(run(page)):
        step = result.step
        start = step.end("python" if step["python"] else "sh") + len("```\n")
        end = start if step["output"] is None else step.end("output") + len("```\n")
        if result.shown is not None:
            text = text[:start] + (f"\n```text\n{result.printed}```\n" if result.printed else "") + text[end:]
        if result.picture:
            few_colours = result.picture.convert("RGB").quantize(256, Image.Quantize.FASTOCTREE)
            few_colours.save(page.parent / step["picture"], optimize=True)
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or filter(steps, PAGES):
        started = time.process_time()
        refresh(page)
        print(f"{page.relative_to(ROOT)}: {time.process_time() - started:.1f} CPU seconds")
