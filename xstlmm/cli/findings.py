"""What `xstlmm screen` prints."""

import xarray as xr

from xstlmm.wording import agreeing, counted, printable

_SHOWN = 20


def _listed(title: str, found: xr.Dataset, chosen: str, size: str) -> str:
    table = found.reset_coords(drop=True).to_dataframe()
    table = table[table[chosen].fillna(False).astype(bool)].sort_values(size, key=abs, ascending=False)
    if table.empty:
        return f"No {agreeing(0, title)}."
    rows = table.head(_SHOWN).drop(columns="outlier", errors="ignore").reset_index()
    more = f"; the {_SHOWN} largest" if len(table) > _SHOWN else ""
    return f"{counted(len(table), title)}{more}:\n{rows.to_string(index=False, float_format='{:.4g}'.format)}"


def findings(result: xr.Dataset) -> str:
    """The largest outliers and steps, as two tables."""
    values = _listed("outlier(s)", result[["outlier", "score", "expected"]], "outlier", "score")
    steps = _listed("step(s)", result[["shift_time", "shift_size"]], "shift_size", "shift_size")
    return printable(f"{values}\n\n{steps}")
