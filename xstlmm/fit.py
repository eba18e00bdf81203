"""`Fit`: the public face of a fitted model, and `compare`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NoReturn

import xarray as xr
from numpy.typing import ArrayLike

from xstlmm.errors import ModelError, warning_once
from xstlmm.model import updating, variograms
from xstlmm.model.fitted import FittedModel
from xstlmm.model.results import (
    aggregation,
    comparison,
    components,
    filling,
    joint,
    prediction,
    screening,
    several,
    simulation,
    summary,
    tables,
    validation,
)
from xstlmm.model.results.groups import Reduction
from xstlmm.model.results.request import Request
from xstlmm.model.tiling import marking
from xstlmm.stations.foreign import as_given
from xstlmm.stations.targets.target import Target

Places = xr.Dataset | xr.DataArray


@marking
class Fit:
    """A fitted model. It is immutable, and holds its own copy of the data, unless it is tiled and they are lazy.

    Make one with ``ds.stlmm.fit`` or `xstlmm.open_fit`. Print it for a summary.

    With several responses, predictions are one Dataset with each one's variables. Tables, components and residuals gain
    the dimension ``response``, and covariances and variograms also ``other_response``.
    """

    _model: FittedModel

    def __init__(self, model: FittedModel) -> None:
        object.__setattr__(self, "_model", model)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(
            f"A Fit is immutable, so {name!r} cannot be changed. Fit again, with fixed= to set parameters."
        )

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    def __repr__(self) -> str:
        return summary.as_text(self._model)

    def _repr_html_(self) -> str:
        return summary.as_html(self._model)

    @property
    def formula(self) -> str | list[str]:
        """The formula, as it was typed; with several responses, the list of them."""
        return self._model.panel.formulas

    @property
    def response(self) -> str:
        """The name of the response. A fit with several has only `responses`."""
        if self._model.panel.joint:
            raise ModelError(f"This fit has the responses {self.responses}. Use fit.responses.")
        return self._model.panel.response

    @property
    def responses(self) -> list[str]:
        """The names of the responses, in the order of the formulas."""
        return self._model.responses

    @property
    def correlations(self) -> xr.Dataset:
        """With several responses: each term's correlations between them, as ``estimate`` and ``std_error`` on
        ``term``, ``response`` and ``other_response``. A term without variance has NaN."""
        return several.correlations(self._model)

    @property
    def parameters(self) -> xr.Dataset:
        """One scalar per covariance parameter, with the attributes ``units`` and ``status``.

        The status is ``"estimated"``, ``"fixed"``, ``"on lower bound"``, ``"on upper bound"``, or ``"no effect"``
        for a range or shape whose variance is zero. A transform is named in the attribute ``transform``, and Box-Cox's
        scale is the coordinate ``boxcox_scale``.

        With several responses a variance is a matrix on ``response`` and ``other_response``, whose status may also be
        ``"singular"``, and a Box-Cox power or a parameter of the scale is on ``response``.
        """
        return tables.parameters(self._model)

    @property
    def parameter_errors(self) -> xr.Dataset:
        """The parameters' standard errors. NaN unless the status is ``"estimated"``, and for WLS."""
        return tables.parameter_errors(self._model)

    @property
    def variance_shares(self) -> xr.Dataset:
        """Each variance component's share of the variance of one value."""
        return several.along(self._model, tables.variance_shares)

    @property
    def coefficients(self) -> xr.Dataset:
        """On ``term``: ``estimate``, ``std_error``, Satterthwaite's ``df``, the t ``statistic``, its ``p_value``,
        and the 95% interval ``lower``, ``upper``."""
        return several.by_term(self._model, tables.coefficients(self._model))

    @property
    def f_tests(self) -> xr.Dataset:
        """On ``term``, for all columns of each term together: the F ``statistic``, ``numerator_df``,
        ``denominator_df`` and ``p_value``."""
        return several.by_term(self._model, tables.f_tests(self._model))

    @property
    def log_likelihood(self) -> float:
        """The log likelihood, with any transform's Jacobian. It is the restricted one unless the method is ML."""
        return -self._model.deviance / 2

    @property
    def aic(self) -> float:
        """Akaike's criterion. It counts the free parameters, and for ML the coefficients too.

        To rank REML fits with different transforms, use `xstlmm.compare`, which frees them of the response's unit.
        """
        return self._model.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting as `aic` does."""
        return self._model.bic

    @property
    def objective(self) -> float:
        """What was minimised: -2 log likelihood, without any penalty, or Cressie's weighted sum of squares."""
        return float(self._model.estimate.objective)

    @property
    def n_obs(self) -> int:
        """The number of values fitted."""
        return self._model.posterior.sites.count

    @property
    def n_evaluations(self) -> int:
        """How often the objective was evaluated."""
        return self._model.estimate.evaluations

    @property
    def selection(self) -> xr.Dataset | None:
        """What ``covariance="auto"`` tried, along ``candidate``; None for any other fit.

        Each line is one change to the best model so far, with ``kept``, ``aic``, the held-out ``station_crps`` and
        ``block_crps``, and a ``note``. The attribute ``options`` gives the chosen options as JSON.
        """
        found = self._model.selection
        return None if found is None else found.copy(deep=True)

    @property
    def converged(self) -> bool:
        """Whether the search reached an optimum."""
        return bool(self._model.estimate.converged)

    @property
    def solver(self) -> str:
        """The solver that made the fit: ``"spectral"``, ``"sequential"``, ``"markov"``, ``"dense"`` or ``"tiled"``."""
        return self._model.estimate.solver

    @property
    def exact(self) -> bool:
        """False if the likelihood is approximate: tiled, censored or robust. Results then have the attribute
        ``approximation``, which says how."""
        return not self._approximation

    @property
    def _approximation(self) -> str:
        return self._model.approximation

    @property
    def plot(self) -> Any:
        """Pictures: ``variogram``, ``map``, ``series``, ``residuals`` and ``screen``. Needs the extra ``plot``."""
        from xstlmm.plot.fit import FitPlots

        return FitPlots(self._model)

    def _targets(self, target: Places, time: Any) -> dict[str, Target]:
        """The target in each response's terms. All are checked before any is predicted."""
        with warning_once():
            return {view.panel.response: Target.of(view.panel, target, time) for view in self._model.views}

    def predict(
        self,
        target: Places,
        *,
        time: Any = None,
        kind: str = "observation",
        interval: float | None = None,
        quantiles: ArrayLike | None = None,
        exceed: ArrayLike | None = None,
        chunks: Any = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Predict at other stations or on a grid, with exact variances.

        Parameters
        ----------
        target : Dataset
            Positions in any CRS, with the formula's covariates. A NaN covariate gives NaN in that cell.
        time : optional
            The times, if the target has none; by default the fitted ones. They may lie between or beyond these.
            Text such as ``"2020-07"`` stands for every step of that period.
        kind : str
            ``"observation"`` includes the nugget, ``"signal"`` leaves it out, ``"trend"`` is the fixed part alone.
        interval : float, optional
            The probability of a central interval, such as 0.95.
        quantiles : float or sequence of float, optional
            Probabilities, such as ``[0.5, 0.9]``, for which to give the quantiles.
        exceed : float or sequence of float, optional
            Thresholds in the response's unit, for which to give the chance of a value above them.
        chunks : optional
            Chunks as for ``Dataset.chunk``. With them, or with a dask-backed target, the result is lazy.
        progress : bool, optional
            Whether to show a progress bar. By default, in a terminal or notebook.

        Returns
        -------
        Dataset
            ``<response>`` and ``<response>_variance``; with an interval, ``<response>_lower`` and ``_upper``;
            ``<response>_quantile`` on ``quantile``, and ``<response>_exceedance`` on ``threshold``.
        """
        request = Request.of(kind, interval, quantiles, exceed)

        def predicted(model: FittedModel) -> xr.Dataset:
            resolved = targets[model.panel.response]
            if prediction.wants_lazy(target, chunks):
                from xstlmm.parallel.lazy import predict_lazily

                return predict_lazily(model, resolved, target, request, chunks)
            return prediction.predict(model, resolved, request, progress)

        targets = self._targets(target, time)
        return as_given(several.each(self._model, predicted))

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
        """Fill the gaps of the fitted data.

        Parameters
        ----------
        kind, interval, quantiles, exceed, progress
            As for `predict`.
        freq : str, timedelta or float, optional
            A step such as ``"1D"``, ``"10min"`` or ``"1MS"``. The steps that the time axis lacks are added and filled.
        max_gap : int, str or timedelta, optional
            The longest gap to fill, in steps or as a duration such as ``"6h"``. Longer ones stay NaN throughout.

        Returns
        -------
        Dataset
            As from `predict`, at the fitted stations and times. Measured values are unchanged, with variance 0.
            A non-detect has the interval, quantiles and chances of the reading that it hides.
            The result is lazy if the fit is tiled and its data are.
        """
        request = Request.of(kind, interval, quantiles, exceed)
        gaps = filling.Gaps.of(freq, max_gap)
        if self._model.panel.readings.lazy:
            from xstlmm.parallel.filling import fill_lazily

            return as_given(fill_lazily(self._model, request, gaps))
        return as_given(several.each(self._model, lambda model: filling.fill(model, request, gaps, progress)))

    def cross_validate(
        self,
        by: str | xr.DataArray = "station",
        *,
        response: str | None = None,
        interval: float | None = None,
        quantiles: ArrayLike | None = None,
        exceed: ArrayLike | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Predict each fold from the others, with the covariance held and the coefficients re-estimated.

        Parameters
        ----------
        by : str or DataArray
            ``"station"``, ``"time"``, ``"cell"``, a coordinate of fold labels, a time group such as
            ``"time.year"``, or the labels themselves. Values with a NaN label are never left out.
        response : str, optional
            Of several responses, the one to leave out while the others stay. By default a fold loses them all.
        interval, quantiles, exceed, progress
            As for `predict`.

        Returns
        -------
        Dataset
            As from `predict` at the measured cells, with the scalars ``rmse``, ``mae``, ``bias`` (predicted less
            measured), ``coverage`` (of 95% intervals) and ``crps``. If several responses are left out, the
            scores are on ``response``.
        """
        request = Request.of("observation", interval, quantiles, exceed)
        model = self._model if response is None else self._model.view(response, "cross_validate")
        return as_given(validation.cross_validate(model, by, request, progress))

    def prediction_covariance(
        self, target: Places, *, time: Any = None, kind: str = "observation", response: str | None = None
    ) -> xr.DataArray:
        """The covariance matrix of the prediction errors.

        Parameters
        ----------
        target, time, kind
            As for `predict`.
        response : str, optional
            Which of several responses. For covariances between them, use `simulate`.

        Returns
        -------
        DataArray
            On ``(cell, other_cell)``, in the order of ``predict(target)[response].values.ravel()``.
        """
        model = self._model.view(response, "prediction_covariance")
        return as_given(joint.prediction_covariance(model, Target.of(model.panel, target, time), kind))

    def aggregate(
        self,
        target: Places,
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
        """Means, totals or trends over areas and periods, with their variance. Cells that predict as NaN are skipped.

        Parameters
        ----------
        target, time, kind, progress
            As for `predict`.
        dim : str or sequence of str
            The target's dimensions to reduce; ``"space"`` stands for all but time.
        by : optional
            Groups, which replace those dimensions: a time group such as ``"time.year"``, a variable of the target,
            polygons as a GeoDataFrame or a path (the dimension ``region``), or a list of these.
        freq : str, optional
            One result for each period, labelled as by xarray's ``resample``: ``"QS-DEC"`` gives seasons whose winter
            spans the new year. Time is then reduced, whether or not ``dim`` names it.
        how : str
            ``"mean"``, ``"sum"`` or ``"trend"``, the least-squares slope per year. A sum or a trend over time is
            that of the area's mean. Without time in ``dim``, a sum adds up the weighted places.
        weights : DataArray or str, optional
            Weights of 0 or more, or their name in the target. They replace the default: relative cell area on a
            lon/lat grid, and ones elsewhere.
        interval, quantiles, exceed
            As for `predict`. With a transform or non-detects they come from seeded draws, unless the job is large.

        Returns
        -------
        Dataset
            As from `predict`, on the groups and the remaining dimensions.
        """
        request = Request.of(kind, interval, quantiles, exceed)
        reduction = Reduction(dim, by, how, weights, freq)
        targets = self._targets(target, reduction.times(self._model.parts[0].panel, target, time))

        def aggregated(model: FittedModel) -> xr.Dataset:
            return aggregation.aggregate(
                model, target, targets[model.panel.response], reduction, request, progress
            )

        return as_given(several.each(self._model, aggregated))

    def simulate(
        self, target: Places, *, draws: int, seed: Any, time: Any = None, kind: str = "observation"
    ) -> Any:
        """Draws given the data, with the mean and covariance of the predictions.

        They are exact where a matrix of all places fits in memory. Beyond that, the covariance is held to 0.5%.

        Parameters
        ----------
        target, time, kind
            As for `predict`.
        draws : int
            How many.
        seed : int or numpy.random.Generator
            The same seed gives the same draws.

        Returns
        -------
        DataArray
            On ``draw`` and the target's dimensions. Several responses give a Dataset of joint draws.
        """
        targets = list(self._targets(target, time).values())
        return as_given(simulation.simulate_target(self._model, targets, kind, draws, seed))

    def update(self, ds: xr.Dataset | xr.DataArray) -> "Fit":
        """A fit of other data with the same parameters and transform, and no search.

        Parameters
        ----------
        ds : Dataset
            All the data that the new fit is to hold, with the names and units of the fitted ones. They may have
            more or other times and stations.

        Returns
        -------
        Fit
            As from ``fixed=fit.parameters`` with this fit's formula and options. Its coefficients are estimated again.
            With ``parameter_uncertainty=True`` it keeps the errors of this fit's parameters.
        """
        return Fit(updating.update(self._model, ds))

    def components(self) -> xr.Dataset:
        """The trend and the best linear unbiased predictors of the random effects, on the modelled scale.

        Returns
        -------
        Dataset
            ``trend``, ``station_effect``, ``time_effect``, ``interaction`` and ``noise``, and for each varying
            slope ``<name>_slope``, its change over time from the formula's coefficient. They add up to the
            measured values, with each slope multiplying its covariate less the fitted stations' mean. With
            ``local_variance=True`` there are also the variances' factors at each station, named ``<part>_factor``.
        """
        return as_given(several.along(self._model, components.components))

    def residuals(self, *, progress: bool | None = None) -> xr.Dataset:
        """Residuals on the modelled scale. A large standardised one marks a suspect reading.

        Parameters
        ----------
        progress
            As for `predict`.

        Returns
        -------
        Dataset
            ``raw``, each value less its prediction from all the others; ``standardised``, that over its standard
            error; and ``marginal``, the value less the trend.
        """
        return as_given(several.along(self._model, lambda model: validation.residuals(model, progress)))

    def screen(self, *, threshold: float = screening.THRESHOLD) -> xr.Dataset:
        """Quality control: find gross errors, stuck sensors and steps in the stations' records. Changes no data.

        Parameters
        ----------
        threshold : float
            How many standard errors from its prediction make a value an outlier.

        Returns
        -------
        Dataset
            On station and time: ``outlier``; ``stuck``, the outliers that repeat one value; ``score``, the value's
            error when left out, in standard errors; ``expected``, its median given the other values; ``step_size``,
            which is 0 but at the first time after a step; and ``offset``, so that ``readings - offset`` is each record
            at its latest level. On station: ``shift_time`` and ``shift_size`` of the largest step, or NaT and NaN.
            Sizes are on the modelled scale, and ``offset`` is in the readings' unit.
        """
        self._model.require_one_response("screen")
        return as_given(screening.screen(self._model, threshold))

    def covariance(self, distance: ArrayLike, lag: ArrayLike = 0) -> xr.DataArray:
        """The fitted covariance of two values.

        Parameters
        ----------
        distance, lag : float, sequence or DataArray
            In km and days. 0 is the same station or time, a tiny number such as 1e-12 is the limit 0+, and
            infinity is allowed. Distance runs along the major axis of an anisotropic fit. Varying slopes are
            taken at their covariates' means, where they add nothing. A spatial fit has the lag 0 alone.

        Returns
        -------
        DataArray
            On ``(lag, distance)`` for sequences; DataArrays are broadcast against each other.
        """
        return variograms.model_curve(self._model, distance, lag, semivariance=False)

    def semivariogram(self, distance: ArrayLike, lag: ArrayLike = 0) -> xr.DataArray:
        """The fitted semivariogram: the variance of one value less the `covariance`.

        Parameters
        ----------
        distance, lag
            As for `covariance`.

        Returns
        -------
        DataArray
        """
        return variograms.model_curve(self._model, distance, lag, semivariance=True)

    def variogram(
        self, *, space_edges: ArrayLike | None = None, time_edges: ArrayLike | None = None
    ) -> xr.Dataset:
        """The empirical semivariogram of the fitted data, on the modelled scale.

        Parameters
        ----------
        space_edges, time_edges
            As for ``ds.stlmm.variogram``.

        Returns
        -------
        Dataset
        """
        return variograms.residual_variogram(
            self._model, self._model.posterior.values, space_edges, time_edges
        )

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Save the fit with its data as plain NetCDF. `xstlmm.open_fit` reads it back.

        Parameters
        ----------
        path : str or path
            The file. One that exists is replaced only once the new one is whole.
        """
        from xstlmm.model.saving.storage import save

        save(self._model, path)


def compare(fits: Mapping[str, Fit] | Iterable[Fit], *, by: str = "aic") -> xr.Dataset:
    """Rank fits of the same values, best first.

    Parameters
    ----------
    fits : mapping of str to Fit, or iterable of Fit
        Without names, each is named after what sets it apart from the others.
    by : str
        ``"aic"`` or ``"bic"``.

    Returns
    -------
    Dataset
        On ``model``: ``log_likelihood``, ``n_parameters``, ``aic``, ``bic``, the criterion's ``delta`` from the
        best, its ``weight``, ``converged``, and the ``position`` in ``fits``.

    Raises
    ------
    ModelError
        If the fits have different data or methods, or are REML fits with different fixed effects.
    """
    items = list(fits.values() if isinstance(fits, Mapping) else fits if isinstance(fits, Iterable) else [])
    if not items or not all(isinstance(fit, Fit) for fit in items):
        raise ModelError("compare needs a list of fits, or a mapping of names to fits.")
    names = [str(name) for name in fits] if isinstance(fits, Mapping) else None
    return comparison.compare([fit._model for fit in items], names, by)
