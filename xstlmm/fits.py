"""`Fits`: the result of `fit_many`, and `open_fit`."""

import os
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xstlmm.errors import ModelError
from xstlmm.fit import Fit
from xstlmm.model.fitted import FittedModel
from xstlmm.model.matrices import OTHER, RESPONSE
from xstlmm.model.results import screening, several, tables, validation
from xstlmm.model.results.filling import Gaps
from xstlmm.model.results.groups import Reduction
from xstlmm.model.results.request import Request
from xstlmm.model.saving.storage import KIND, SavedModel, opening, reading
from xstlmm.model.surfaces import SURFACES
from xstlmm.model.tiling import marking
from xstlmm.parallel import assembly
from xstlmm.parallel.batch import OK, Batch
from xstlmm.parallel.storage import read_batch, save_batch
from xstlmm.stations.foreign import as_given
from xstlmm.stations.formula.scale import BASIS
from xstlmm.wording import printable


@marking
class Fits:
    """One fit for each response and group. Make it with ``ds.stlmm.fit_many`` or `xstlmm.open_fit`.

    Its tables have the dimension ``response``, and one for each entry of ``by``; ``"time.month"`` gives ``month``.
    """

    def __init__(self, batch: Batch) -> None:
        self._batch = batch

    def __repr__(self) -> str:
        status = self.status
        sizes = " × ".join(f"{size} {dim}" for dim, size in status.sizes.items())
        rows = []
        for response in self._batch.outcomes:
            for key, outcome in self._batch.groups(response):
                found = outcome.model
                facts = (
                    f"{found.parts[0].data.sites.count:,} values, AIC {found.entire.aic:.1f}, "
                    if found
                    else ""
                )
                rows.append(
                    f"  {response} {self._batch.grouping.describe(key)}".rstrip()
                    + f": {facts}{outcome.status}"
                )
        shown = rows if len(rows) <= 40 else [*rows[:30], f"  ... and {len(rows) - 30} more; see `status`"]
        return printable(
            "\n".join([f"xstlmm.Fits: {sizes}, {int((status == OK).sum())} of {status.size} ok", *shown])
        )

    @property
    def status(self) -> xr.DataArray:
        """``"ok"``, or ``"not converged: "`` or ``"failed: "`` and the reason. Only a failed group has no fit."""
        batch = self._batch
        coords = {"response": list(batch.outcomes)} | {
            axis.dim: axis.labels.tolist() for axis in batch.grouping.axes
        }
        values = [outcome.status for response in batch.outcomes for _, outcome in batch.groups(response)]
        return xr.DataArray(
            np.reshape(values, [len(labels) for labels in coords.values()]), coords, list(coords), "status"
        )

    @property
    def exact(self) -> bool:
        """Whether every fit is. If not, results have the attribute ``approximation``."""
        return not self._approximation

    @property
    def _approximation(self) -> str:
        return max((model.approximation for model in self._batch.models), key=len, default="")

    def _table(self, table: Callable[[FittedModel], xr.Dataset]) -> xr.Dataset:
        """Stack one small Dataset a fit. Failed groups, and terms or parameters that a fit lacks, are NaN."""
        batch, status = self._batch, self.status
        once = cache(table)

        def row(model: FittedModel) -> xr.Dataset:
            whole = once(model.entire)
            return whole.sel({RESPONSE: model.panel.response}).drop_vars(RESPONSE) if model.whole else whole

        models = [outcome.model for response in batch.outcomes for _, outcome in batch.groups(response)]
        found = {index: (model.panel.response, row(model)) for index, model in enumerate(models) if model}
        present = [part for _, part in found.values()]
        labels = {
            dim: list(
                dict.fromkeys(
                    label for part in present if dim in part.dims for label in part[dim].values.tolist()
                )
            )
            for dim in ("term", OTHER)
        }
        variables = {}
        scalars = list(dict.fromkeys(name for part in present for name in part.coords if name not in labels))
        for name in dict.fromkeys([*(name for part in present for name in part), *scalars]):
            own = {index: part[name] for index, (_, part) in found.items() if name in part}
            inner = {
                dim: known
                for dim, known in labels.items()
                if known and any(dim in each.dims for each in own.values())
            }
            for index in [index for index, each in own.items() if OTHER in inner and OTHER not in each.dims]:
                own[index] = own[index].expand_dims({OTHER: [found[index][0]]})
            blank = np.full(tuple(map(len, inner.values())), "" if name in (BASIS, SURFACES) else np.nan)
            values = np.array(
                [own[k].reindex(inner).values if k in own else blank for k in range(len(models))]
            )
            given = {key: {each.attrs.get(key) for each in own.values()} for key in ("units", "transform")}
            attrs = {
                key: texts.pop() for key, texts in given.items() if len(texts) == 1 and None not in texts
            }
            variables[name] = (*status.dims, *inner), values.reshape(*status.shape, *values.shape[1:]), attrs
        inner = {dim: known for dim, known in labels.items() if known}
        return xr.Dataset(variables, {**status.coords, **inner}).set_coords(scalars)

    @property
    def parameters(self) -> xr.Dataset:
        """The covariance parameters of all fits. Each has ``units`` if all responses agree on them."""
        return self._table(tables.parameters)

    @property
    def coefficients(self) -> xr.Dataset:
        """The coefficient tables of all fits, on the terms of all formulas."""
        return self._table(lambda model: several.by_term(model, tables.coefficients(model)))

    def sel(self, **labels: Any) -> Fit:
        """One fit.

        Parameters
        ----------
        **labels
            ``response=`` and a label for each entry of ``by``. A dimension of length one may be left out, and so
            may ``response`` if all were fitted together. Any response of a joint fit gives that whole fit.

        Returns
        -------
        Fit

        Raises
        ------
        ModelError
            If a label is unknown, or that group failed.
        """
        status = self.status
        dims = {axis.by: axis.dim for axis in self._batch.grouping.axes}
        labels = {dims.get(name, name): label for name, label in labels.items()}
        if unknown := set(labels) - set(status.dims):
            raise ModelError(f"sel got {unknown.pop()}=, but these fits have the dimensions {status.dims}.")
        if RESPONSE not in labels and any(
            len(model.entire.responses) == len(status) for model in self._batch.models
        ):
            labels[RESPONSE] = next(iter(self._batch.outcomes))
        position = []
        for dim, known in status.indexes.items():
            label = labels.get(dim, known[0] if len(known) == 1 else None)
            label = label.values[()] if isinstance(label, xr.DataArray) else label
            if label is None or np.ndim(label) or label not in known:
                raise ModelError(f"sel got {dim}={label!r}. Give one of {known.tolist()}.")
            position.append(known.get_loc(label))
        response = list(self._batch.outcomes)[position[0]]
        outcome = dict(self._batch.groups(response))[tuple(position[1:])]
        if outcome.model is None:
            raise ModelError(f"There is no fit for {labels}, which {outcome.status}")
        return Fit(outcome.model.entire)

    def predict(
        self,
        target: xr.Dataset | xr.DataArray,
        *,
        time: Any = None,
        kind: str = "observation",
        interval: float | None = None,
        quantiles: ArrayLike | None = None,
        exceed: ArrayLike | None = None,
        chunks: Any = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Predict every response, each cell by the fit of its group.

        The target's region labels choose the fit; without them, the nearest station's region does. Cells of a
        failed group, or with a missing label, are NaN.

        Parameters
        ----------
        target, time, kind, interval, quantiles, exceed, chunks, progress
            As for `Fit.predict`.

        Returns
        -------
        Dataset
            As from `Fit.predict` for each response, with any extra dimensions first.
        """
        request = Request.of(kind, interval, quantiles, exceed)
        return as_given(assembly.at_target(self._batch, target, time, request, chunks, progress))

    def fill(
        self,
        *,
        kind: str = "observation",
        interval: float | None = None,
        quantiles: ArrayLike | None = None,
        exceed: ArrayLike | None = None,
        freq: Any = None,
        max_gap: Any = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Fill the gaps of every response. A failed group keeps its measured values, and its gaps.

        Parameters
        ----------
        kind, interval, quantiles, exceed, freq, max_gap, progress
            As for `Fit.fill`.

        Returns
        -------
        Dataset
        """
        request = Request.of(kind, interval, quantiles, exceed)
        return as_given(assembly.filled(self._batch, request, Gaps.of(freq, max_gap), progress))

    def aggregate(
        self,
        target: xr.Dataset | xr.DataArray,
        dim: str | Sequence[str],
        *,
        by: Any = None,
        freq: str | None = None,
        how: str = "mean",
        weights: xr.DataArray | str | None = None,
        time: Any = None,
        kind: str = "observation",
        interval: float | None = None,
        quantiles: ArrayLike | None = None,
        exceed: ArrayLike | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Means, totals or trends of what `predict` gives. The errors of separate fits are taken as independent.

        Parameters
        ----------
        target, dim, by, freq, how, weights, time, kind, interval, quantiles, exceed, progress
            As for `Fit.aggregate`.

        Returns
        -------
        Dataset
            As from `Fit.aggregate` for each response, with any extra dimensions first.
        """
        request = Request.of(kind, interval, quantiles, exceed)
        reduction = Reduction(dim, by, how, weights, freq)
        return as_given(assembly.aggregated(self._batch, target, time, reduction, request, progress))

    def cross_validate(self, by: str = "station", *, progress: bool | None = None) -> xr.Dataset:
        """The scores of `Fit.cross_validate` for each fit.

        Parameters
        ----------
        by, progress
            As for `Fit.cross_validate`.

        Returns
        -------
        Dataset
            ``rmse``, ``mae``, ``bias``, ``coverage`` and ``crps``, on the dimensions of `status`.
        """
        return self._table(
            lambda model: validation.cross_validate(model, by, Request(), progress)[list(validation.SCORES)]
        )

    def screen(self, *, threshold: float = screening.THRESHOLD) -> xr.Dataset:
        """Quality control of every response, each cell by the fit of its group.

        A fit sees only the steps within its own times, so ``offset`` is zero in the latest stretch of each group.

        Parameters
        ----------
        threshold : float
            As for `Fit.screen`.

        Returns
        -------
        Dataset
            As from `Fit.screen`, with ``response`` and any extra dimensions first. A failed group has no ``score``.
        """
        return as_given(assembly.screened(self._batch, threshold))

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Save all fits with their data as plain NetCDF. `xstlmm.open_fit` reads them back.

        Parameters
        ----------
        path : str or path
            The file. One that exists is replaced only once the new one is whole.
        """
        save_batch(self._batch, path)


def open_fit(path: str | os.PathLike[str]) -> Fit | Fits:
    """Read what `Fit.to_netcdf` or `Fits.to_netcdf` wrote. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or path
        The file. It is closed again before this returns. Only a large tiled fit reads its data from it later: one
        whose response takes a sixteenth of its ``memory``, or 250 MB by default.

    Returns
    -------
    Fit or Fits

    Raises
    ------
    FileError
        If the file is missing, damaged, no saved fit, or from a newer release.
    """
    with opening(path) as root:
        if root.getncattr(KIND) == "fits":
            return Fits(read_batch(root))
        saved = SavedModel.read(root, lazy=True)
    with reading(path):
        return Fit(saved.rebuilt())
