"""Which format a name promises, and writing a result in it."""

import os
import re
import shutil
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import xarray as xr

from xstlmm.errors import FileError
from xstlmm.extras import need
from xstlmm.files import replacing, writable
from xstlmm.io.files import is_zarr
from xstlmm.io.writers.arrays import write_netcdf, write_zarr
from xstlmm.io.writers.geotiff import file_names, raster_layout, write_geotiffs
from xstlmm.io.writers.tabular import write_parquet, write_text

_FORMATS = {
    **dict.fromkeys((".tif", ".tiff", ".geotiff"), "GeoTIFF"),
    **dict.fromkeys((".csv", ".csv.gz"), "CSV"),
    **dict.fromkeys((".tsv", ".tsv.gz"), "TSV"),
    **dict.fromkeys((".parquet", ".pq"), "Parquet"),
    ".zarr": "Zarr",
}
_MODULES = {"GeoTIFF": "rasterio", "Parquet": "pyarrow", "Zarr": "zarr"}
_OTHERS = re.compile(
    r"\.(txt|xlsx?|ods|json|geojson|gpkg|shp|kml|asc|img|grd|grib2?|grb2?|png|jpe?g|pdf|svg|html?|zip|gz|bz2|xz|tar|"
    r"tgz|zst|lz4|7z|rar|pkl|pickle|npy|npz|mat|rds|feather|arrow|db|sqlite)"
)


def format_of(path: str | os.PathLike[str]) -> str:
    """The format that a name's suffix promises. A name that promises none gets NetCDF."""
    name = Path(path).name.lower()
    form = next((form for suffix, form in _FORMATS.items() if name.endswith(suffix)), "NetCDF")
    if form == "NetCDF" and _OTHERS.fullmatch(Path(name).suffix):
        raise FileError(
            f"{path} names a format that is not written. End the name in .nc, .zarr, .tif, .csv or .parquet."
        )
    return form


def check_output(
    path: str | os.PathLike[str], inputs: Iterable[Path], like: xr.Dataset | None = None
) -> None:
    """Before any long work: the format can be written there, for a result with the places of `like`."""
    form = format_of(path)
    if form in _MODULES:
        need(_MODULES[form], f"Writing {form}")
    if form == "GeoTIFF" and like is not None:
        raster_layout(like)
    check_place(path, inputs, folder=form == "Zarr")


def check_place(path: str | os.PathLike[str], inputs: Iterable[Path], *, folder: bool = False) -> None:
    """A path can be written, and is none of the inputs under any name, nor lies in or around one."""
    output = writable(path, folder=folder)
    if output.is_dir() and not is_zarr(output) and any(output.iterdir()):
        raise FileError(f"{path} is a folder that holds other things than a Zarr store. Choose another name.")
    for given in inputs:
        real = given.resolve()
        if (output.exists() and output.samefile(real)) or real in output.parents or output in real.parents:
            raise FileError(
                f"The output {path} is the input {given}, which is never overwritten. Choose another name."
            )


def write(
    result: xr.Dataset,
    path: str | os.PathLike[str],
    inputs: Iterable[Path] = (),
    progress: bool | None = False,
) -> list[Path]:
    """Write a result, chunk by chunk if it is lazy. Returns the files."""
    form = format_of(path)
    inputs = list(inputs)
    check_output(path, inputs, result)
    if form != "GeoTIFF":
        with replacing(path, folder=form == "Zarr") as draft:
            _WRITERS[form](result, draft, progress)
        return [Path(path)]
    paths = file_names(result, Path(path))
    for each in paths.values():
        check_place(each, inputs)
    with ExitStack() as tidying:
        with ExitStack() as stack:
            drafts = {name: stack.enter_context(replacing(each)) for name, each in paths.items()}
            # A CRS that GeoTIFF's keys cannot hold, such as a rotated pole, goes into a file beside it.
            notes = {name: Path(f"{draft}.aux.xml") for name, draft in drafts.items()}
            for note in notes.values():
                tidying.callback(note.unlink, missing_ok=True)
            write_geotiffs(result, drafts, progress)
        written = []
        for name, each in paths.items():
            for ending in (
                ".aux.xml",
                ".ovr",
            ):  # GDAL would show the statistics and overviews of the earlier file
                Path(f"{each}{ending}").expanduser().unlink(missing_ok=True)
            written.append(each)
            if notes[name].exists():
                written.append(Path(f"{each}.aux.xml"))
                shutil.move(notes[name], written[-1].expanduser())
    return written


_WRITERS: dict[str, Callable[[xr.Dataset, Path, bool | None], None]] = {
    "NetCDF": write_netcdf,
    "Zarr": write_zarr,
    "CSV": write_text,
    "TSV": partial(write_text, separator="\t"),
    "Parquet": write_parquet,
}
