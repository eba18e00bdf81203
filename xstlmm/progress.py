"""Progress bars: on in a terminal or a notebook, silent in a pipe, unless the user chooses."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager


def watched() -> bool:
    """Whether a person is likely to be looking: the errors go to a terminal, or this is a notebook."""
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or bool(getattr(sys.stderr, "isatty", bool)())


@contextmanager
def progress_bar(
    progress: bool | None, title: str, unit: str, total: int | None = None
) -> Iterator[Callable[[int], object]]:
    """A function to call with each amount of work done. A bar that nobody asked for waits a second to appear."""
    if not (watched() if progress is None else progress):
        yield lambda done: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A notebook without widgets gets a text bar, and needs no warning.
        from tqdm.auto import tqdm

    scaled = total is not None and total >= 10_000
    asked = bool(progress)
    with tqdm(
        total=total, desc=title, unit=f" {unit}", unit_scale=scaled, leave=asked, delay=0 if asked else 1
    ) as bar:
        yield bar.update


@contextmanager
def dask_progress(progress: bool | None, title: str, marker: str = "stlmm-predict") -> Iterator[None]:
    """A bar over the tasks with ``marker`` in their name, on a local dask scheduler."""
    if not (watched() if progress is None else progress):
        yield
        return
    from dask.callbacks import Callback

    with ExitStack() as stack:
        ticks = []

        def start(graph: Iterable[object]) -> None:
            total = sum(marker in str(key) for key in graph)
            ticks.append(stack.enter_context(progress_bar(progress, title, "tasks", total)))

        with Callback(start=start, posttask=lambda key, *_: ticks[-1](int(marker in str(key)))):
            yield
