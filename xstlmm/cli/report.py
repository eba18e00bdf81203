"""``xstlmm inspect``: what was recognised in some files, and what was dropped."""

import xarray as xr

from xstlmm.errors import LayoutError
from xstlmm.io.archives.format import COUNTS
from xstlmm.stations.clock import show_time
from xstlmm.stations.layout import Stated
from xstlmm.stations.recognition.description import as_text, describe
from xstlmm.stations.recognition.finder import find_places
from xstlmm.wording import counted


def report(ds: xr.Dataset) -> str:
    """The layout and gaps, then the source, the units, and the values and files that were left out."""
    rows = {
        "source": str(ds.attrs.get("source", ""))[:200],
        "units": ", ".join(f"{name} in {v.attrs['units']}" for name, v in ds.items() if "units" in v.attrs),
    }
    for name, variable in ds.items():
        counts = [
            f"{variable.attrs[key]:,} {meaning}" for key, meaning in COUNTS.items() if key in variable.attrs
        ]
        rows[f"removed from {name}"] = ", ".join(counts)
    rows["skipped"] = str(ds.attrs.get("skipped_files", ""))[:1000]
    return "\n".join([_layout(ds), *(f"{label}: {text}" for label, text in rows.items() if text)])


def _layout(ds: xr.Dataset) -> str:
    try:
        find_places(ds, Stated(), load=False)
    except LayoutError:
        times = ds["time"].values
        rows = {
            "stations": f"station ({ds.sizes['station']:,})",
            "time": f"time ({times.size:,}), {show_time(times[0])} to {show_time(times[-1])}",
            "positions": "none; a fit needs a list of stations, given with --sites",
            **{str(name): counted(int(variable.count()), "value(s)") for name, variable in ds.items()},
        }
        return as_text(rows.items())
    return describe(ds, Stated())
