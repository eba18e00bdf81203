"""The saved-fit format, which docs/saved-fits.md describes. Reading it runs no code from the file."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from xstlmm.engine.covariance.parameters import Kind
from xstlmm.engine.data import ModelData
from xstlmm.engine.observation.cavities import EXACT, SiteParameters
from xstlmm.errors import FileError, collect_warnings
from xstlmm.files import replacing
from xstlmm.model.fitted import FittedModel
from xstlmm.model.fitting import restore
from xstlmm.model.learning import empirical_dataset
from xstlmm.model.matrices import flattened
from xstlmm.model.options import TILED, TRANSIENT, FitOptions
from xstlmm.model.results import tables
from xstlmm.model.reuse import basis_of
from xstlmm.model.saving.netcdf import LOCK, read_dataset, unlocked, write_dataset
from xstlmm.model.surfaces import SURFACES
from xstlmm.stations.crs import find_crs
from xstlmm.stations.layout import RADIAN, Stated
from xstlmm.stations.panel import Panel
from xstlmm.stations.space import crs_units
from xstlmm.stations.units import KILOMETRES

FORMAT_VERSION = 4
VERSION, KIND = "xstlmm_format_version", "xstlmm_kind"
_PROBES = 16
_LOADED = 16
"""A variable of a tiled fit is read at once unless it takes this share of the memory budget."""


@contextmanager
def creating(path: str | os.PathLike[str], kind: str) -> Iterator[Any]:
    """The root group of a new file, which replaces any old one once it is whole."""
    with replacing(path) as draft, LOCK, netCDF4.Dataset(draft, "w") as root:
        root.setncatts({"title": f"xstlmm {kind}", VERSION: np.int32(FORMAT_VERSION), KIND: kind})
        yield root


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Any fault in the block becomes a `FileError`. It does not warn, since the data were checked when fitted."""
    try:
        with collect_warnings():
            yield
    except Exception as error:
        raise FileError(
            f"{path} cannot be read as a saved fit; it may be truncated, damaged or no NetCDF file ({error}). "
            "Copy it again, or fit again."
        ) from error


@contextmanager
def opening(path: str | os.PathLike[str]) -> Iterator[Any]:
    """The root group of a file in a format that this release reads, for `reading`."""
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileError(f"There is no file {path}. Check the path.")
    with reading(path), LOCK, netCDF4.Dataset(file.resolve()) as root:
        version = root.getncattr(VERSION) if VERSION in root.ncattrs() else None
        if version is not None and 1 <= int(version) <= FORMAT_VERSION:
            yield root
            return
    if version is None:
        raise FileError(
            f"{path} is a NetCDF file, but no saved fit. Open station data with xstlmm.open_stations."
        )
    raise FileError(
        f"{path} has format version {version}, and this release reads up to version {FORMAT_VERSION}. "
        "It may come from a newer release: upgrade xstlmm."
    )


def is_saved_fit(path: Path) -> bool:
    """Whether a file claims to be a saved fit, of any version."""
    try:
        with LOCK, netCDF4.Dataset(path.resolve()) as root:
            return VERSION in root.ncattrs()
    except OSError:
        return False


def _probes(model: FittedModel) -> np.ndarray:
    data = model.posterior.data
    rows, index = np.unique(np.linspace(0, data.sites.count - 1, _PROBES).astype(int), return_inverse=True)
    return data.rows(rows)[1][index]


def write_model(group: Any, model: FittedModel) -> None:
    """Write one fit into a group."""
    panel, estimate, posterior = model.panel, model.estimate, model.posterior
    search = {
        "solver": estimate.solver,
        "objective": estimate.objective,
        "converged": bool(estimate.converged),
        "evaluations": estimate.evaluations,
        "effective_weights": estimate.effective_weights,
    }
    options = {name: value for name, value in asdict(model.options).items() if name not in TRANSIENT}
    texts: dict[str, Any] = {"layout": asdict(panel.stated), "options": options, "search": search}
    texts |= {"formulas": panel.formulas} if panel.joint else {}
    group.setncatts({"formula": panel.formula} | {name: json.dumps(value) for name, value in texts.items()})
    write_dataset(group, tables.parameters(model))
    with unlocked():
        estimates = posterior.coefficients
        root = posterior.coefficient_root
        probes = _probes(model)
    coefficients = {
        "estimate": ("term", estimates),
        "std_error": ("term", np.linalg.norm(root, axis=1)),
        "probe": (("row", "term"), probes, {"long_name": "evenly spaced rows of the design"}),
    }
    write_dataset(
        group.createGroup("coefficients"), xr.Dataset(coefficients, {"term": np.array(panel.columns, str)})
    )
    write_dataset(
        group.createGroup("data"),
        panel.data,
        panel.network.layout.time_dim if estimate.solver == TILED else None,
    )
    if posterior.empirical:
        write_dataset(group.createGroup("learned"), empirical_dataset(posterior.empirical))
    if model.inherited:
        group.setncattr("perturbations", json.dumps(model.inherited))
    if model.selection is not None:
        write_dataset(group.createGroup("selection"), model.selection)
        group["selection"].setncattr("attributes", json.dumps(model.selection.attrs))
    if not posterior.data.gaussian:
        pseudo = {
            "shift": (
                "value",
                posterior.ep.mean,
                {"long_name": "pseudo-value less the transformed reading or limit"},
            ),
            "extra": (
                "value",
                posterior.ep.variance,
                {"long_name": "further noise variance of the pseudo-value"},
            ),
        }
        write_dataset(group.createGroup("pseudo_values"), xr.Dataset(pseudo))


def _column_sizes(data: ModelData) -> np.ndarray:
    return np.abs(data.X).max(axis=0)


def _site_parameters(stored: xr.Dataset, count: int) -> SiteParameters:
    found = SiteParameters(stored["shift"].values, stored["extra"].values)
    if np.shape(found) != (2, count) or not np.isfinite(found).all() or found.variance.min() < 0:
        raise FileError("its pseudo-values do not suit its data")
    return found


def _read_selection(group: Any) -> xr.Dataset:
    return read_dataset(group).assign_attrs(json.loads(group.getncattr("attributes")))


def _range_factor(data: xr.Dataset, panel: Panel) -> float:
    """The first release took x and y in a rare unit, such as "100 m", to be in that of their CRS, which it saved
    unchanged beside them. The ranges in such a file are so many times too short."""
    layout = panel.network.layout
    if layout.unit in (*KILOMETRES, RADIAN) or panel.stated.project or panel.joint:
        return 1.0
    saved = find_crs(data, panel.response)[0]
    return crs_units(replace(layout, crs=saved))


@dataclass(frozen=True, eq=False)
class SavedModel:
    """What a file holds of one fit."""

    formula: str | list[str]
    stated: Stated
    options: FitOptions
    search: dict[str, Any]
    parameters: xr.Dataset
    coefficients: xr.Dataset
    data: xr.Dataset
    learned: xr.Dataset | None
    selection: xr.Dataset | None
    inherited: list[dict[str, float]]
    pseudo_values: xr.Dataset | None

    @classmethod
    def read(cls, group: Any, *, lazy: bool = False) -> "SavedModel":
        """If ``lazy``, a tiled fit's large variables stay in the file, which must be closed before they are used."""
        layout, given, search = (
            json.loads(group.getncattr(name)) for name in ("layout", "options", "search")
        )
        parameters = read_dataset(group)
        options = replace(FitOptions.of(**given), scale_basis=basis_of(parameters))
        options = replace(
            options, surfaces=str(parameters[SURFACES].item()) if options.local_variance else None
        )
        large = options.memory / _LOADED / 8 if lazy and search["solver"] == TILED else np.inf
        return cls(
            formula=json.loads(group.getncattr("formulas"))
            if "formulas" in group.ncattrs()
            else group.getncattr("formula"),
            stated=Stated.of(**layout),
            options=options,
            search=search,
            parameters=parameters,
            coefficients=read_dataset(group["coefficients"]),
            data=read_dataset(group["data"], large),
            learned=read_dataset(group["learned"]) if options.learn else None,
            inherited=json.loads(group.getncattr("perturbations"))
            if "perturbations" in group.ncattrs()
            else [],
            selection=_read_selection(group["selection"]) if "selection" in group.groups else None,
            pseudo_values=read_dataset(group["pseudo_values"]) if "pseudo_values" in group.groups else None,
        )

    def rebuilt(self) -> FittedModel:
        """The fit from its data and parameters, if its formula still gives the same design."""
        options, search = self.options, self.search
        if isinstance(self.formula, str):
            panel = options.panel_as_given(self.data, self.formula, self.stated)
        else:
            panel = options.panel(self.data, self.formula, self.stated)
        values = {str(name): float(value) for name, value in flattened(self.parameters, "The fit").items()}
        if (factor := _range_factor(self.data, panel)) != 1:
            ranges = options.spec.family(panel.network.times).names(Kind.DISTANCE)
            values |= {name: values[name] * factor for name in ranges}
        model = restore(
            panel,
            options,
            values,
            solver=str(search["solver"]),
            objective=float(search["objective"]),
            converged=bool(search["converged"]),
            evaluations=int(search["evaluations"]),
            effective_weights=float(search.get("effective_weights", 0)),
            learned_arrays=self.learned,
            selection=self.selection,
            ep=EXACT
            if self.pseudo_values is None
            else _site_parameters(
                self.pseudo_values, sum(int(own.used.sum()) for own in panel.joint or [panel])
            ),
        )
        if model.data.gaussian != (self.pseudo_values is None):
            raise FileError("its pseudo-values do not suit its data")
        tolerance = 1e-9 * np.max(model.data.of_parts(_column_sizes), axis=0)
        if tuple(self.coefficients["term"].values) != panel.columns or not (
            (np.abs(self.coefficients["probe"].values - _probes(model)) <= tolerance).all()
        ):
            raise FileError(f"{panel.formula!r} no longer gives the design that was fitted")
        return replace(model, inherited=self.inherited) if self.inherited else model


def save(model: FittedModel, path: str | os.PathLike[str]) -> None:
    """Write a file with one fit."""
    with creating(path, "fit") as root:
        write_model(root, model)
