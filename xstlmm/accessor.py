"""``ds.stlmm``: the front door. It holds no state but the stated layout, and never changes the Dataset."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import xarray as xr
from numpy.typing import ArrayLike

from xstlmm.stations.foreign import as_given, plain_dataset
from xstlmm.stations.layout import Stated
from xstlmm.stations.recognition.description import describe

if TYPE_CHECKING:
    from xstlmm.fit import Fit
    from xstlmm.plot.network import NetworkPlots


class _Default:
    """Stands for an option that was not stated, which ``covariance="auto"`` is free to choose. It shows its value."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __repr__(self) -> str:
        return repr(self._value)


_EXPONENTIAL: Any = _Default("exponential")
_FALSE: Any = _Default(False)
_NONE: Any = _Default(None)


@xr.register_dataset_accessor("stlmm")
class StlmmAccessor:
    """Spatio-temporal linear mixed models for a station × time Dataset, with NaN where nothing was measured.

    Its repr shows the layout that was found. Call it to state any part of the layout.
    """

    def __init__(self, dataset: xr.Dataset, stated: Stated | None = None) -> None:
        self._given = dataset
        self._stated = stated or Stated()

    @property
    def _dataset(self) -> xr.Dataset:
        return plain_dataset(self._given)

    def __call__(
        self,
        *,
        station: str | None = None,
        time: str | None = None,
        x: str | None = None,
        y: str | None = None,
        crs: Any = None,
        project: Any = None,
    ) -> "StlmmAccessor":
        """The accessor with parts of the layout stated.

        Parameters
        ----------
        station, time : str, optional
            The station dimension or its ids, and the time coordinate.
        x, y : str, optional
            The longitude and latitude, or the projected coordinates.
        crs : optional
            Their coordinate reference system, in any form that pyproj takes.
        project : optional
            A CRS to project to before distances are taken. Without it, lon/lat distances are chords.
        """
        given = {"station": station, "time": time, "x": x, "y": y, "crs": crs, "project": project}
        stated = asdict(self._stated) | {name: value for name, value in given.items() if value is not None}
        return StlmmAccessor(self._given, Stated.of(**stated))

    def __repr__(self) -> str:
        return describe(self._given, self._stated)

    def fit(
        self,
        formula: str | Sequence[str],
        *,
        covariance: str = "product_sum",
        space_correlation: str = _EXPONENTIAL,
        time_correlation: str = _EXPONENTIAL,
        method: str = "reml",
        start: Mapping[Any, Any] | None = None,
        fixed: Mapping[Any, Any] | None = None,
        solver: str = "auto",
        transform: str | Mapping[str, str | None] | None = None,
        varying: str | Sequence[str] | None = _NONE,
        anisotropy: bool = _FALSE,
        drift: bool = _FALSE,
        distance_covariates: str | Sequence[str] | None = _NONE,
        local_variance: bool = _FALSE,
        scale: str | None = _NONE,
        learn: bool = _FALSE,
        noise: str | Mapping[str, str | None] | None = None,
        bounds: Sequence[float | None] | Mapping[str, Any] | None = None,
        detection_limit: float | str | Mapping[str, float | str | None] | None = None,
        robust: bool = False,
        parameter_uncertainty: bool = _FALSE,
        variogram: xr.Dataset | None = None,
        wls_iterations: int = 1,
        max_iterations: int = 200,
        memory: float | str | None = None,
        progress: bool | None = None,
    ) -> "Fit":
        """Fit a model.

        Parameters
        ----------
        formula : str or list of str
            ``"response ~ terms"``; a bare name means ``"response ~ 1"``. A list of two to four fits their responses
            together, for co-kriging. ``transform``, ``noise``, ``bounds`` and ``detection_limit`` may then be mappings
            by response, and a variance in ``start`` or ``fixed`` is a matrix.
        covariance : str
            ``"product_sum"``, ``"separable"``, ``"sum"``, ``"independent"``, ``"flexible"``, ``"gneiting"`` or
            ``"cressie_huang"``. With ``"auto"``, held-out data choose the family and those of the correlations,
            ``anisotropy``, ``varying``, ``drift``, ``distance_covariates``, ``local_variance``, ``scale`` and
            ``learn`` that are not given; see `Fit.selection`. Few data also get ``parameter_uncertainty``.
        space_correlation : str
            ``"exponential"``, ``"spherical"``, ``"gaussian"`` or ``"matern"``.
        time_correlation : str
            One of those, ``"tent"``, ``"periodic"``, or ARMA with its orders, such as ``"arma(2,1)"``.
        method : str
            ``"reml"``, ``"ml"``, or ``"wls"`` for Cressie's weighted least squares and then feasible GLS.
        start, fixed : mapping, optional
            Parameter values to start from, and to hold. Another fit's `parameters` will do: held ones are
            converted to these data's units, and keep their Box-Cox scale.
        solver : str
            ``"spectral"``, ``"sequential"``, ``"markov"`` and ``"dense"`` are exact, and give the same numbers.
            ``"tiled"`` is approximate in space, for thousands of stations, and runs on dask. ``"auto"`` takes the
            fastest exact solver that fits in memory, and only if there is none, with a warning, ``"tiled"``.
        transform : str, optional
            ``"log"``, ``"log1p"``, ``"sqrt"`` or ``"boxcox"``. Predictions come back on the original scale.
        varying : str or sequence of str, optional
            Station covariates whose slopes change in time, and terms of time whose slopes differ from place to
            place, such as ``"time"`` or ``"harmonics(time, 365.25, 1)"``.
        anisotropy : bool
            Whether the spatial range depends on direction.
        drift : bool
            Whether to add a second, slow field, with a part that neighbours share and a station's own part.
        distance_covariates : str or sequence of str, optional
            Station covariates x, such as height, that count towards distance: ``h² = horizontal² + Σ (c Δx)²``.
            Each c is estimated, once for the station effects and once for the fields that change in time.
        local_variance : bool
            Whether the variances change smoothly over the region. `Fit.components` gives their factors.
        scale : str, optional
            Terms for the logarithm of the standard deviation, such as ``"harmonics(time, 365.25, 1) + elevation"``.
        learn : bool
            Whether to learn each station's noise, the spatial matrices and a transition between steps from the record.
        noise : str, optional
            A variable of known measurement variances, on the modelled scale. They add to the nugget cell by cell.
        bounds : (low, high), optional
            Physical limits; either may be None. A value at one is censored, and no prediction leaves them. For rain,
            use ``transform="boxcox", bounds=(0, None)``.
        detection_limit : float or str, optional
            A limit, or a variable of them. A value at or below it is known only to lie there.
        robust : bool
            Whether the noise has Student's heavy tails, so that a gross error loses its weight.
        parameter_uncertainty : bool
            Whether variances, intervals and draws allow for the error of the covariance parameters. It matters with
            fewer than about 30 stations, and makes each prediction about as many times slower as there are parameters.
        variogram : Dataset, optional
            For ``"wls"``: a result of `variogram` to fit to, in place of the default one.
        wls_iterations : int
            For ``"wls"``: the number of rounds. Each further one uses the variogram of the GLS residuals.
        max_iterations : int
            The most evaluations of the objective in one search.
        memory : number or str, optional
            The budget for working memory, in bytes or as ``"8 GB"``; 4 GB by default. The fit keeps it.
        progress : bool, optional
            Whether to show a progress bar. By default, in a terminal or notebook.

        Returns
        -------
        Fit

        Examples
        --------
        >>> import xstlmm
        >>> ds = xstlmm.datasets.colorado().sel(time="1997").isel(station=slice(60))
        >>> fit = ds.stlmm.fit("tmax ~ elevation + harmonics(time, 365.25, 1)")
        >>> fit.converged, bool(fit.coefficients.estimate.sel(term="elevation") < 0)
        (True, True)
        """
        stated = {name: value for name, value in locals().items() if not isinstance(value, _Default)}

        from xstlmm.fit import Fit
        from xstlmm.model.fitting import solve
        from xstlmm.model.options import FitOptions

        options = FitOptions.among(stated)
        return Fit(solve(options.panel(self._dataset, formula, self._stated), options, variogram, progress))

    def fill(
        self,
        formula: str | Sequence[str],
        *,
        kind: str = "observation",
        interval: float | None = None,
        quantiles: ArrayLike | None = None,
        exceed: ArrayLike | None = None,
        freq: Any = None,
        max_gap: Any = None,
        **options: Any,
    ) -> xr.Dataset:
        """Fit a model, then fill the gaps.

        Parameters
        ----------
        formula, **options
            As for `fit`.
        kind, interval, quantiles, exceed, freq, max_gap
            As for `Fit.fill`.

        Returns
        -------
        Dataset
            The measured values with variance 0, and predictions in the gaps.
        """
        from xstlmm.model.results.filling import Gaps
        from xstlmm.model.results.request import Request

        Request.of(kind, interval, quantiles, exceed)
        Gaps.of(freq, max_gap)
        return self.fit(formula, **options).fill(
            kind=kind,
            interval=interval,
            quantiles=quantiles,
            exceed=exceed,
            freq=freq,
            max_gap=max_gap,
            progress=options.get("progress"),
        )

    def grid(
        self,
        spacing: float,
        *,
        margin: float | None = None,
        bounds: Sequence[float] | None = None,
        crs: Any = None,
    ) -> xr.Dataset:
        """An empty regular grid over the stations, to predict on.

        Parameters
        ----------
        spacing : float
            The side of a cell in km; on a lon/lat grid, at its middle latitude. For x and y with neither a CRS
            nor a known unit, it is in their own unit.
        margin : float, optional
            How far the grid reaches past the outermost stations, in km. By default, one cell.
        bounds : (west, south, east, north), optional
            The area to cover, in the grid's own coordinates, in place of the stations'. East is less than west
            across the date line.
        crs : optional
            The grid's CRS; by default ``project``, else the stations'.

        Returns
        -------
        Dataset
            Coordinates only. Add the formula's covariates to it.
        """
        from xstlmm.stations.targets.grid import make_grid

        return make_grid(self._dataset, self._stated, spacing, margin=margin, bounds=bounds, crs=crs)

    def sample(self, grid: Any) -> xr.Dataset:
        """The Dataset with a grid's variables at its stations.

        Parameters
        ----------
        grid : Dataset, or what `open_grid` takes
            A grid in any CRS. Only the chunks that hold a station are read.

        Returns
        -------
        xarray.Dataset
            Each station has the value of the cell that it lies in, at its own times if the grid has times.
            Variables of the same name are replaced. A station off the grid or on nodata gets NaN, and is
            named in a warning.
        """
        from xstlmm.io.sampling import sample

        return sample(self._dataset, self._stated, grid)

    def variogram(
        self,
        formula: str | Sequence[str],
        *,
        space_edges: ArrayLike | None = None,
        time_edges: ArrayLike | None = None,
        transform: str | Mapping[str, str | None] | None = None,
    ) -> xr.Dataset:
        """The empirical semivariogram of the least-squares residuals.

        Parameters
        ----------
        formula, transform
            As for `fit`.
        space_edges, time_edges : array_like, optional
            Increasing edges from 0, in km and days. Distance zero and lag zero are classes of their own, and the
            others are ``(a, b]``. By default, 15 classes to half the largest distance, and each step up to 15.

        Returns
        -------
        Dataset
            On ``(time_lag, space_lag)``: ``semivariance``, the unordered ``pairs``, the ``own_pairs`` of a station
            with itself, and the mean ``distance`` and ``lag``. A list of formulas adds ``response`` and
            ``other_response``, with the cross-variograms of the cells that have both.
        """
        from xstlmm.model.model import Model
        from xstlmm.model.options import FitOptions
        from xstlmm.model.outliers import check_outliers
        from xstlmm.model.variograms import residual_variogram
        from xstlmm.stations.suspects import check_panel

        options = FitOptions.of(transform=transform)
        panel = options.panel(self._dataset, formula, self._stated)
        model = Model(panel, options.for_responses(Model(panel, options).responses))
        found = residual_variogram(model, {}, space_edges, time_edges)
        for part in model.parts:
            check_panel(part.panel)
            check_outliers(part, {})
        return found

    def fit_many(
        self,
        formulas: str | Sequence[str | Sequence[str]],
        *,
        by: str | Sequence[str] | None = None,
        buffer: float = 0.0,
        compute: bool = True,
        scheduler: Any = None,
        **options: Any,
    ) -> Any:
        """Fit one model for each formula and group, through dask.

        Parameters
        ----------
        formulas : str or sequence of str
            One for each response. Formulas in a list of their own, as in ``[["pm25", "pm10"]]``, are fitted together.
        by : str or sequence of str, optional
            A station coordinate of region labels, a time group such as ``"time.month"``, an extra dimension, or
            several of these.
        buffer : float
            A region also uses the stations within this many km of its own.
        compute : bool
            If false, return the unevaluated ``dask.delayed``.
        scheduler : optional
            A dask scheduler or Client. By default the active Client, or else a local one.
        **options
            As for `fit`.

        Returns
        -------
        Fits
        """
        import dask

        from xstlmm.fits import Fits
        from xstlmm.parallel.many import fit_many

        batch = fit_many(
            self._dataset,
            self._stated,
            formulas,
            by=by,
            buffer=buffer,
            compute=compute,
            scheduler=scheduler,
            **options,
        )
        return Fits(batch) if compute else dask.delayed(Fits, pure=False)(batch)

    def simulate(
        self,
        parameters: Mapping[Any, Any],
        *,
        seed: Any,
        draws: int | None = None,
        covariance: str = "product_sum",
        space_correlation: str = "exponential",
        time_correlation: str = "exponential",
        varying: str | Sequence[str] | None = None,
        anisotropy: bool = False,
        drift: bool = False,
        distance_covariates: str | Sequence[str] | None = None,
        local_variance: bool = False,
        scale: str | None = None,
        memory: float | str | None = None,
    ) -> xr.DataArray:
        """Exact draws with mean zero at every station and time of this Dataset.

        Parameters
        ----------
        parameters : mapping
            A value for each parameter of the covariance. A fit's `parameters` will do.
        seed : int or numpy.random.Generator
            The same seed gives the same draws.
        draws : int, optional
            The length of a leading dimension ``draw``. By default there is one draw and no such dimension.
        covariance, space_correlation, time_correlation, varying, anisotropy, drift, scale, memory
            As for `fit`.
        distance_covariates, local_variance
            Likewise. Local variances are those that a fit's ``parameters`` carry.

        Returns
        -------
        DataArray
        """
        from xstlmm.model.options import FitOptions
        from xstlmm.model.results.simulation import simulate_network

        options = FitOptions.among(locals())
        return as_given(simulate_network(self._dataset, self._stated, options, parameters, draws, seed))

    @property
    def plot(self) -> "NetworkPlots":
        """Pictures of the network and its gaps."""
        from xstlmm.plot.network import NetworkPlots

        return NetworkPlots(self._dataset, self._stated)
