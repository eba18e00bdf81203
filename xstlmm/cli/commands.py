"""What each command does."""

from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from xstlmm.cli.arguments import MANY, MODEL, READING
from xstlmm.cli.demo import demo as demo
from xstlmm.cli.paths import check_output, split_inputs, write
from xstlmm.errors import FileError, FormulaError, ModelError
from xstlmm.fit import Fit
from xstlmm.fits import Fits, open_fit
from xstlmm.io.files import find_files
from xstlmm.io.opening import open_stations, open_target
from xstlmm.model.options import FitOptions
from xstlmm.model.prediction import check_request
from xstlmm.model.storage import is_saved_fit
from xstlmm.model.validation import SCORES
from xstlmm.progress import dask_progress

_AT_ONCE = 3e8
"""A result of more bytes than this is computed and written in chunks."""


def _chosen(given: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The flags among these that were given, as keyword arguments."""
    found = {name: value for name in names if (value := getattr(given, name, None)) is not None}
    return {name: dict(value) if name in ("start", "fixed") else value for name, value in found.items()}


@contextmanager
def _scheduler(address: str | None) -> Iterator[None]:
    if address is None or address in ("threads", "synchronous"):
        with dask.config.set(scheduler=address) if address else nullcontext():
            yield
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ImportError("A cluster needs the extra 'distributed': pip install '.[distributed]'.") from error
    try:
        if ":" not in address:
            raise ValueError("it has no port")
        client = Client(address, timeout=10)
    except (OSError, ValueError, RuntimeError) as error:
        raise ModelError(
            f"No dask scheduler answers at {address!r} ({error}). Give its address, as in tcp://host:8786."
        ) from None
    with client:
        yield


def _model(given: Namespace) -> Fit | Fits:
    """The saved fit, or a new one of the data."""
    files, formulas = split_inputs(given.inputs)
    check_output(given, files)
    if is_saved_fit(files[0]):
        if given.command == "fit" or formulas or len(files) > 1 or _chosen(given, [*MODEL, *MANY, *READING]):
            raise FileError(
                f"{files[0]} is a saved fit, which takes no formula and no flags of the model. To fit "
                f"again, give the station data."
            )
        return open_fit(files[0])
    options = _chosen(given, MODEL)
    FitOptions.of(**options)
    dataset = open_stations(files, **_chosen(given, [*READING, "memory"]))
    if not formulas:
        raise FormulaError(
            f"Give a formula after the file, such as 'NAME ~ 1'. The variables are "
            f"{', '.join(map(str, dataset.data_vars))}."
        )
    accessor = dataset.stlmm(project=given.project)
    if len(formulas) == 1 and not (given.by or given.buffer or given.scheduler):
        return accessor.fit(formulas[0], progress=given.progress, **options)
    fits = accessor.fit_many(
        formulas, by=given.by, buffer=given.buffer or 0.0, progress=given.progress, **options
    )
    if all(status.startswith("failed") for status in fits.status.values.ravel()):
        raise ModelError("Every fit failed, for the reasons above.")
    return fits if given.by or len(formulas) > 1 else fits.sel()


def inspect(given: Namespace) -> None:
    """Print the layout and gaps of station data, or the summary of a saved fit."""
    files = find_files(given.inputs)
    print(
        open_fit(files[0])
        if is_saved_fit(files[0])
        else open_stations(files, **_chosen(given, [*READING, "memory"])).stlmm
    )


def fit(given: Namespace) -> None:
    """Print the summary, and save the fit if asked."""
    with _scheduler(given.scheduler):
        model = _model(given)
    if given.output is not None:
        model.to_netcdf(given.output)
    print(model if given.output is None else f"{model}\n\nWrote {given.output}")


def _times(texts: list[str] | None) -> Any:
    """Numbers, for a numeric time axis, or dates as text."""
    try:
        return texts and [float(text) for text in texts]
    except ValueError:
        return texts


def predict(given: Namespace) -> None:
    """Write predictions, streaming them if they are large."""
    check_request(given.kind, given.interval)
    targets = find_files(given.target)
    model = open_fit(given.fit)
    check_output(given, [Path(given.fit).expanduser(), *targets])
    target = open_target(targets, **_chosen(given, READING))
    request = {"time": _times(given.at), "kind": given.kind, "interval": given.interval}
    with _scheduler(given.scheduler):
        result = model.predict(target, chunks={dim: int(size) for dim, size in given.chunks or ()}, **request)
        if result.nbytes < _AT_ONCE and not (given.chunks or given.scheduler):
            result = model.predict(target, progress=given.progress, **request)
        with dask_progress(given.progress if result.chunks else False, "Predicting"):
            write(result.compute() if given.scheduler and result.nbytes < _AT_ONCE else result, given.output)


def fill(given: Namespace) -> None:
    """Write the data with their gaps filled."""
    check_request(given.kind, given.interval)
    with _scheduler(given.scheduler):
        model = _model(given)
    write(model.fill(kind=given.kind, interval=given.interval, progress=given.progress), given.output)


def validate(given: Namespace) -> None:
    """Print the scores, and write them if asked; for one fit, with the left-out predictions."""
    with _scheduler(given.scheduler):
        model = _model(given)
    result: xr.Dataset = model.cross_validate(given.leave_out, progress=given.progress)
    scores = result[list(SCORES)].reset_coords(drop=True)
    print(
        scores.to_dataframe().to_string()
        if scores.dims
        else "\n".join(f"{name:<9} {float(scores[name]):.5g}" for name in SCORES)
    )
    if given.output is not None:
        write(result, given.output)
