"""A sloping plane in UTM, as a GeoTIFF and at stations in degrees."""

import numpy as np
import pandas as pd
import pyproj
import rasterio
import xarray as xr
from affine import Affine

UTM = "EPSG:32613"
CORNER = Affine(2000, 0, 440_000, 0, -2000, 4_460_000)
TO_UTM = pyproj.Transformer.from_crs("EPSG:4326", UTM, always_xy=True)


def height(x, y):
    return 1500 + (x - 440_000) / 100 + (4_460_000 - y) / 200


def heights(transform=CORNER, shape=(30, 40)):
    rows, columns = np.indices(shape) + 0.5
    return height(*(transform * (columns, rows)))


def write_raster(path, values, transform=CORNER, crs=UTM, **profile):
    values = values[None] if values.ndim == 2 else values
    count, rows, columns = values.shape
    with rasterio.open(
        path, "w", "GTiff", columns, rows, count, crs, transform, values.dtype, **profile
    ) as file:
        file.write(values)
    return path


def write_dem(path):
    """The plane in int16, with nodata in its north-western corner."""
    values = heights().round().astype("i2")
    values[:2, :3] = -32768
    return write_raster(path, values, nodata=-32768)


def stations(count=10, times=4):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(450_000, 515_000, count), rng.uniform(4_405_000, 4_450_000, count)
    lon, lat = TO_UTM.transform(x, y, direction="INVERSE")
    warmth = 25 - 0.0065 * height(x, y)[:, None] + rng.normal(size=times) + rng.normal(0, 0.2, (count, times))
    return xr.Dataset(
        {"t": (("station", "time"), warmth, {"units": "degC"})},
        {
            "station": [f"S{number}" for number in range(count)],
            "time": pd.date_range("2020-07-01", periods=times),
            "lon": ("station", lon),
            "lat": ("station", lat),
        },
    )
