"""Which arguments are files, and writing results without harm to any of them."""

import re
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import xarray as xr

from xstlmm.errors import FileError
from xstlmm.files import replacing, writable
from xstlmm.io.files import find_files


def split_inputs(inputs: Sequence[str]) -> tuple[list[Path], list[str]]:
    """The files, and then the formulas. The first argument is a file; so is each next one that is on disk."""
    count = 1
    for text in inputs[1:]:
        try:
            if "~" in text[1:] and not Path(text).is_file():
                break
            if not Path(text).is_file() and Path(text).suffix.lower() not in (
                ".nc",
                ".csv",
                ".txt",
                ".tsv",
                ".gz",
            ):
                break
        except OSError:  # Too long to be a file's name.
            break
        count += 1
    return find_files(list(inputs[:count])), list(inputs[count:])


def check_output(given: Namespace, inputs: Sequence[Path]) -> None:
    """Before any long work: the output can be written, and is none of the inputs under any name."""
    if given.output is None:
        return
    output = writable(given.output)
    for path in [*inputs, *(find_files(given.sites) if given.sites else ())]:
        if output.exists() and output.samefile(path):
            raise FileError(
                f"The output {given.output} is the input {path}, which is never overwritten. Choose another name."
            )


def _storable(name: str) -> str:
    """A name that NetCDF accepts.

    >>> _storable("PM10 (ug/m3)"), _storable("% cloud")
    ('PM10 (ug_m3)', '_% cloud')
    """
    name = re.sub(r"[/\x00-\x1f\x7f]", "_", name).encode()[:240].decode(errors="ignore").strip()
    return name if re.match(r"\w", name) else f"_{name}"


def write(result: xr.Dataset, path: str | Path) -> None:
    """Write a result, chunk by chunk if it is lazy."""
    result = result.rename({name: _storable(str(name)) for name in result.variables})
    spaced = [name for name in result.coords if " " in str(name) and name not in result.dims]
    with replacing(path) as draft:
        result.reset_coords(spaced).to_netcdf(draft, engine="netcdf4")
    print(f"Wrote {path}")
