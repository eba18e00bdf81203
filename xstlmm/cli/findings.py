"""What `xstlmm screen` prints."""

import pandas as pd
import xarray as xr

from xstlmm.wording import agreeing, counted, printable

_SHOWN = 20


def _listed(title: str, table: pd.DataFrame, size: str) -> str:
    if table.empty:
        return f"No {agreeing(0, title)}."
    rows = table.sort_values(size, key=abs, ascending=False, kind="stable").head(_SHOWN).reset_index()
    more = f"; the {_SHOWN} largest" if len(table) > _SHOWN else ""
    return f"{counted(len(table), title)}{more}:\n{rows.to_string(index=False, float_format='{:.4g}'.format)}"


def _stuck(table: pd.DataFrame, series: list[str]) -> pd.DataFrame:
    """For each series that has any, the number of stuck values, and the first and the last time of one."""
    cells = table[table["stuck"]].index.to_frame(index=False)
    times = [name for name in cells if name not in series]
    if cells.empty or not times:
        return cells[:0]
    return cells.groupby(series)[times[0]].agg(values="size", first="min", last="max")


def findings(result: xr.Dataset) -> str:
    """The largest outliers and steps and the longest stuck records, as three tables."""
    table = (
        result[["outlier", "score", "expected", "step_size", "stuck"]].reset_coords(drop=True).to_dataframe()
    )
    parts = [
        _listed("outlier(s)", table.loc[table["outlier"] & ~table["stuck"], ["score", "expected"]], "score"),
        _listed("step(s)", table.loc[table["step_size"] != 0, ["step_size"]], "step_size"),
        _listed("stuck sensor(s)", _stuck(table, list(map(str, result["shift_size"].dims))), "values"),
    ]
    return printable("\n\n".join(parts))
