"""Which arguments are files, and writing results without harm to any of them."""

import re
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from xstlmm.errors import FileError
from xstlmm.io.files import find_files, is_zarr, walk
from xstlmm.io.writers import formats
from xstlmm.stations.foreign import as_plain

_FILE = re.compile(r".*(\.(nc|zarr|[ct]sv|txt|dly|gz|zip|xlsx?|parquet)|[/\\]\S*\*\S*)", re.IGNORECASE)


def split_inputs(inputs: Sequence[str]) -> tuple[list[Path], list[str]]:
    """The files, and then the formulas. The first argument is a file; so is each next one that is on disk.

    The last argument is no folder, since a bare name is a formula too.
    """
    count = 1
    for text in inputs[1:]:
        try:
            on_disk = (
                Path(text).is_file()
                or is_zarr(Path(text))
                or (Path(text).is_dir() and count + 1 < len(inputs))
            )
        except OSError:  # Too long to be a file's name.
            break
        if not on_disk and ("~" in text[1:] or not _FILE.fullmatch(text)):
            break
        count += 1
    return find_files(list(inputs[:count])), list(inputs[count:])


def rasters(given: Namespace) -> dict[str, str]:
    """The paths of ``--raster NAME=PATH`` by name, which is empty where none was given."""
    found: dict[str, str] = {}
    for text in getattr(given, "raster", None) or ():
        name, _, path = ("", "", text) if "=" not in text or Path(text).exists() else text.partition("=")
        if name in found:
            raise FileError(f"Give each raster a name of its own, as in --raster elevation={path}.")
        found[name] = path
    return found


def read_files(given: Namespace) -> list[Path]:
    """Every file that a command reads."""
    files = split_inputs(given.inputs)[0] if "inputs" in given else []
    named = [getattr(given, name, None) for name in ("fit", "target", "sites")] + [*rasters(given).values()]
    return list(walk([*files, *(file for text in named if text for file in find_files(text))]))


def check_output(given: Namespace, like: xr.Dataset | None = None) -> None:
    """Before any long work: the output can be written, for the places of `like`, and is none of the inputs."""
    if given.output is None:
        return
    if given.command == "fit" and (form := formats.format_of(given.output)) != "NetCDF":
        raise FileError(
            f"A fit is saved as NetCDF, and {given.output} promises {form}. End the name in .nc; the commands "
            "predict, fill and map write the other formats."
        )
    formats.check_output(given.output, read_files(given), like)


def write(result: xr.Dataset, path: str | Path, given: Namespace) -> None:
    """Write a result in the format of its name, and say where."""
    for file in formats.write(as_plain(result), path, read_files(given), getattr(given, "progress", None)):
        print(f"Wrote {file}")
