"""The paper's formulas with dense matrices, sharing no code with the package."""

import numpy as np
import pyproj
import xarray as xr

EARTH = pyproj.Transformer.from_crs(4979, 4978, always_xy=True)


def cells(ds, response=None, times=None):
    """A table of all cells, or of those where the response is measured, in (time, place) order."""
    ds = ds if times is None else ds.assign_coords(time=times)
    places = [dim for dim in ("station", "lat", "lon") if dim in ds.dims]
    table = (
        ds.assign(one=xr.ones_like(ds.time + 0 * (ds.time - ds.time), float) * xr.ones_like(ds.lon * ds.lat))
        .to_dataframe(["time", *places])
        .reset_index()
    )
    table["day"] = (table.time - np.datetime64("2020-01-25")) / np.timedelta64(1, "D")
    if "station" not in table:
        table["station"] = [f"{x} {y}" for x, y in zip(table.lon, table.lat, strict=True)]
    return table.dropna(subset=response) if response else table


def covariance(a, b, p, nugget=True):
    """The product-sum with exponential correlations, and any of the flexible family's further terms."""
    first, second = (np.column_stack(EARTH.transform(t.lon, t.lat, 0 * t.lon)) / 1000 for t in (a, b))
    h = np.linalg.norm(first[:, None] - second, axis=2)
    u = np.abs(a.day.to_numpy()[:, None] - b.day.to_numpy())
    own, now = a.station.to_numpy(str)[:, None] == b.station.to_numpy(str), u == 0

    def rho(x, name, otherwise):
        return np.exp(-3 * x / p.get(name, p[otherwise]))

    in_space, in_time = rho(h, "", "space_range"), rho(u, "", "time_range")
    return (
        p["space_variance"] * rho(h, "station_range", "space_range")
        + p["space_nugget"] * own
        + p["time_variance"] * rho(u, "time_effect_range", "time_range")
        + p["time_nugget"] * now
        + (p["interaction_variance"] * in_space + p.get("interaction_nugget", 0) * own) * in_time
        + (
            p.get("transient_variance", 0) * rho(h, "transient_range", "space_range")
            + nugget * p["nugget"] * own
        )
        * now
        + (
            p.get("drift_variance", 0) * rho(h, "drift_space_range", "space_range")
            + p.get("drift_nugget", 0) * own
        )
        * rho(u, "drift_time_range", "time_range")
        + np.outer(a.get("slope", 0), b.get("slope", 0))
        * (p.get("height_slope_variance", 0) * in_time + p.get("height_slope_nugget", 0) * now)
    )


def blup(data, target, p, kind="observation", response="z", covariance=covariance):
    """The mean and covariance matrix of the target's cells under ``response ~ height``."""
    centre = data.groupby("station").height.first().mean()
    data, target = (table.assign(slope=table.height - centre) for table in (data, target))
    X, new = (table[["one", "height"]].to_numpy() for table in (data, target))
    known = np.diag(data.get("error", 0 * data.one))
    inverse, y = np.linalg.inv(covariance(data, data, p) + known), data[response].to_numpy()
    spread = np.linalg.inv(X.T @ inverse @ X)
    beta = spread @ X.T @ inverse @ y
    cross, prior = (
        covariance(target, other, p, kind == "observation") * (kind != "trend") for other in (data, target)
    )
    leverage = new - cross @ inverse @ X
    return new @ beta + cross @ inverse @ (
        y - X @ beta
    ), prior - cross @ inverse @ cross.T + leverage @ spread @ leverage.T


def flat(array):
    """A result in the order of `cells`."""
    return array.transpose(
        ..., "time", *(dim for dim in ("station", "lat", "lon") if dim in array.dims)
    ).values.ravel()


def agree(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)
