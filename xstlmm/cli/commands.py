"""What each command does."""

from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from xstlmm.cli.arguments import GRID, MANY, MODEL, READING, SPREAD, number_or_text
from xstlmm.cli.demo import demo as demo
from xstlmm.cli.findings import findings
from xstlmm.cli.paths import check_output, rasters, read_files, split_inputs, write
from xstlmm.cli.picture import new_figure, save_map
from xstlmm.cli.report import report
from xstlmm.errors import FileError, FormulaError, LayoutError, ModelError, warn
from xstlmm.extras import need
from xstlmm.fit import Fit
from xstlmm.fits import Fits, open_fit
from xstlmm.io.files import find_files
from xstlmm.io.opening import open_stations, open_target
from xstlmm.io.rasters import is_raster, open_grid, open_grid_for
from xstlmm.io.sampling import sample
from xstlmm.io.writers.formats import check_place
from xstlmm.model.options import FitOptions
from xstlmm.model.results.filling import Gaps
from xstlmm.model.results.request import Request
from xstlmm.model.results.screening import THRESHOLD, check_threshold
from xstlmm.model.results.validation import SCORES
from xstlmm.model.saving.storage import is_saved_fit
from xstlmm.stations.formula.parse import parse
from xstlmm.stations.formula.uses import uses
from xstlmm.stations.layout import Stated
from xstlmm.stations.recognition.finder import find_places
from xstlmm.wording import counted

_AT_ONCE = 3e8
"""A result of more bytes than this is computed and written in chunks."""


def _chosen(given: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """The flags among these that were given, as keyword arguments."""
    found = {name: value for name in names if (value := getattr(given, name, None)) is not None}
    for name in found.keys() & {"how", "resampling"}:
        pairs = [text.rpartition("=") for text in found[name]]
        found[name] = pairs[0][2] if len(pairs) == 1 and not pairs[0][0] else {n: how for n, _, how in pairs}
    return {name: dict(value) if name in ("start", "fixed") else value for name, value in found.items()}


def _request(given: Namespace) -> dict[str, Any]:
    """What is asked of the predictions, checked."""
    Request.of(**(found := _chosen(given, ["kind", *SPREAD])))
    return found


@contextmanager
def _scheduler(address: str | None) -> Iterator[None]:
    if address is None or address in ("threads", "synchronous"):
        with dask.config.set(scheduler=address) if address else nullcontext():
            yield
        return
    distributed = need("distributed", "A cluster")
    try:
        if ":" not in address:
            raise ValueError("it has no port")
        client = distributed.Client(address, timeout=10)
    except (OSError, ValueError, RuntimeError) as error:
        raise ModelError(
            f"No dask scheduler answers at {address!r} ({error}). Give its address, as in tcp://host:8786."
        ) from None
    with client:
        yield


def _model(given: Namespace) -> Fit | Fits:
    """The saved fit, or a new one of the data."""
    files, formulas = split_inputs(given.inputs)
    check_output(given)
    if is_saved_fit(files[0]):
        flags = _chosen(given, [*MODEL, *MANY, *READING]).keys() - (
            {"freq"} if given.command == "fill" else set()
        )
        if given.command == "fit" or formulas or len(files) > 1 or flags:
            raise FileError(
                f"{files[0]} is a saved fit, which takes no formula and no flags of the model. To fit "
                f"again, give the station data."
            )
        return open_fit(files[0])
    dataset = _stations(given)
    check_output(given, dataset)
    return _fitted(given, dataset)


def _stations(given: Namespace) -> xr.Dataset:
    """The data to fit, read after the model's flags are checked."""
    files, formulas = split_inputs(given.inputs)
    FitOptions.of(**_chosen(given, MODEL))
    dataset = open_stations(files, **_chosen(given, [*READING, "memory"]))
    if not formulas:
        raise FormulaError(
            f"Give a formula after the file, such as 'NAME ~ 1'. The variables are "
            f"{', '.join(map(str, dataset.data_vars))}."
        )
    return dataset


def _fitted(given: Namespace, dataset: xr.Dataset) -> Fit | Fits:
    formulas: list[Any] = split_inputs(given.inputs)[1]
    formulas = [formulas] if given.joint else formulas
    options = _chosen(given, MODEL)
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
    """Print what was found in station data or a raster, and write it if asked; or a saved fit's summary."""
    files = find_files(given.inputs)
    check_output(given)
    if is_saved_fit(files[0]):
        if given.output is not None:
            raise FileError(f"{files[0]} is a saved fit, which holds no data to write. Use predict or fill.")
        print(open_fit(files[0]))
        return
    options = _chosen(given, [*READING, "memory"])
    found = open_grid(files[0]) if is_raster(files[0]) else open_stations(files, **options)
    print(report(found))
    if given.output is not None:
        write(found, given.output, given)


def fit(given: Namespace) -> None:
    """Print the summary, and save the fit if asked."""
    with _scheduler(given.scheduler):
        model = _model(given)
    if given.output is not None:
        model.to_netcdf(given.output)
    print(model if given.output is None else f"{model}\n\nWrote {given.output}")


def _grid(given: Namespace, source: Any, formulas: Iterable[str]) -> xr.Dataset:
    """Each raster is resampled as suits its use in the formulas, unless ``--resampling`` says otherwise."""
    parsed = []
    for formula in formulas:
        with suppress(FormulaError):  # The fit says what is wrong with it.
            parsed.append(parse(f"y ~ {formula.rpartition('~')[2]}"))
    resampling = _chosen(given, ["resampling"]).get("resampling")
    return open_grid_for(uses(*parsed), source, given.spacing, given.extent, given.grid_crs, resampling)


def predict(given: Namespace) -> None:
    """Write predictions at a target, or on the cells of rasters."""
    _request(given)
    if bool(given.target) == bool(given.raster):
        raise FileError("Give either a target after the fit, or its covariates as --raster NAME=PATH.")
    targets = find_files(given.target) if given.target else []
    model = open_fit(given.fit)
    check_output(given)
    if not targets or is_raster(targets[0]) or _chosen(given, GRID):
        models = model._model.views if isinstance(model, Fit) else model._batch.models
        formulas = [each.panel.formula for each in models]
        target = _grid(given, rasters(given) or given.target, formulas)
    else:
        target = open_target(targets, **_chosen(given, READING))
    check_output(given, target)
    with _scheduler(given.scheduler):
        _write_prediction(given, model, target)


def _write_prediction(given: Namespace, model: Fit | Fits, target: xr.Dataset) -> xr.Dataset:
    """A large result is streamed, and stays lazy."""
    request = {"time": given.at, **_request(given)}
    result = model.predict(target, chunks={dim: int(size) for dim, size in given.chunks or ()}, **request)
    if result.nbytes < _AT_ONCE and not (given.chunks or given.scheduler):
        result = model.predict(target.compute(), progress=given.progress, **request)
    write(result.compute() if given.scheduler and result.nbytes < _AT_ONCE else result, given.output, given)
    return result


def make_map(given: Namespace) -> None:
    """Read, sample the rasters at the stations, fit, predict on the grid, and write."""
    _request(given)
    check_output(given)
    if not (given.raster or given.spacing):
        raise LayoutError("A map needs cells. Give --raster NAME=PATH, or their width as --spacing KM.")
    if given.picture:
        if given.by or len(split_inputs(given.inputs)[1]) > 1:
            raise ModelError("--picture draws one fit. Leave it out, or give one formula and no --by.")
        figure = new_figure(given.picture)
        check_place(given.picture, [*read_files(given), Path(given.output).expanduser()])
    terms = [*split_inputs(given.inputs)[1], *(given.varying or ()), given.scale or "1"]
    terms += [f"`{name}`" for name in given.distance_covariates or ()]
    grid = _grid(given, rasters(given), terms) if given.raster else None
    dataset = _stations(given)
    if grid is None:
        grid = dataset.stlmm(project=given.project).grid(
            given.spacing, bounds=given.extent, crs=given.grid_crs
        )
    for name, path in rasters(given).items():  # at their own cells, and also outside the extent
        dataset = _sampled(dataset, open_grid({name: path}))
    check_output(given, grid)
    with _scheduler(given.scheduler):
        model = _fitted(given, dataset)
        print(f"{model}\n")
        result = _write_prediction(given, model, grid)
    if given.picture and isinstance(model, Fit):
        axis = find_places(result, Stated(), load=False)
        time = result[axis.time].values[:1] if axis.time_dim else None
        save_map(figure, model, grid, time, given.picture)


def _sampled(dataset: xr.Dataset, grid: xr.Dataset) -> xr.Dataset:
    """The stations at which a grid has values, with these."""
    dataset = sample(dataset, Stated(), grid)
    if "station" not in dataset.dims:
        return dataset
    covered = dataset.reset_coords()[list(grid)].notnull().to_dataarray().all("variable")
    covered = covered.any([dim for dim in covered.dims if dim != "station"])
    if lost := int((~covered).sum()):
        names = ", ".join(map(str, grid))
        warn(f"{counted(lost, 'station(s) (was|were)')} left out of the fit, without a value of {names}.")
    return dataset.isel(station=covered.values)


def fill(given: Namespace) -> None:
    """Write the data with their gaps filled. ``--freq`` bins the readings, and then adds the steps that they lack."""
    gaps: dict[str, Any] = {
        name: number_or_text(text) for name, text in _chosen(given, ["freq", "max_gap"]).items()
    }
    _request(given)
    Gaps.of(gaps.get("freq"), gaps.get("max_gap"))
    with _scheduler(given.scheduler):
        model = _model(given)
        write(model.fill(**_request(given), **gaps, progress=given.progress), given.output, given)


def validate(given: Namespace) -> None:
    """Print the scores, and write them if asked; for one fit, with the left-out predictions."""
    request = _request(given) | _chosen(given, ["response"])
    with _scheduler(given.scheduler):
        model = _model(given)
        if request and not isinstance(model, Fit):
            raise ModelError(
                f"Many fits give scores alone, so --{next(iter(request))} has no use. Leave it out."
            )
        result: xr.Dataset = model.cross_validate(given.leave_out, **request, progress=given.progress)
    scores = result[list(SCORES)].reset_coords(drop=True)
    print(
        scores.to_dataframe().to_string()
        if scores.dims
        else "\n".join(f"{name:<9} {float(scores[name]):.5g}" for name in SCORES)
    )
    if given.output is not None:
        write(result, given.output, given)


def screen(given: Namespace) -> None:
    """Print the worst values, the steps and the stuck sensors, and write all flags if asked."""
    options = _chosen(given, ["threshold"])
    check_threshold(options.get("threshold", THRESHOLD))
    with _scheduler(given.scheduler):
        result = _model(given).screen(**options)
    print(findings(result))
    if given.output is not None:
        write(result, given.output, given)
