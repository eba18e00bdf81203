"""A fit's summary, as text and as HTML."""

import html
from typing import NamedTuple

import numpy as np

from xstlmm.engine.estimate.transforms import POWER
from xstlmm.model import tables
from xstlmm.model.fitted import ESTIMATED, Solution

_METHODS = {"reml": "REML", "ml": "ML", "wls": "Cressie's WLS"}


class _Table(NamedTuple):
    """Rows of text under a header; ``align`` has ``<`` or ``>`` for each column."""

    header: list[str]
    align: str
    rows: list[list[str]]


def _number(value: float, digits: int = 4) -> str:
    return (
        "" if np.isnan(value) else f"{value:.0f}" if 10**digits <= abs(value) < 1e7 else f"{value:.{digits}g}"
    )


def _facts(solution: Solution) -> list[list[str]]:
    panel, options, estimate, sites = (
        solution.panel,
        solution.options,
        solution.estimate,
        solution.fitted.sites,
    )
    model = options.covariance
    if model != "independent":
        model += f", {options.space_correlation} in space, {options.time_correlation} in time"
    (times, stations), missing = sites.mask.shape, 1 - sites.mask.mean()
    data = f"{sites.count:,} values at {stations:,} stations × {times:,} times, {missing:.1%} missing"
    ending = "converged" if estimate.converged else "NOT CONVERGED"
    search = f"{ending} after {estimate.evaluations} evaluations" if solution.free else "all parameters fixed"
    scores = f"-2 log likelihood {solution.deviance:.3f}, AIC {solution.aic:.2f}, BIC {solution.bic:.2f}"
    empty = [
        f"{total - kept:,} {what}"
        for total, kept, what in zip(panel.used.shape, sites.mask.shape, ("times", "stations"), strict=True)
        if total > kept
    ]
    facts = {
        "Covariance": model + (", anisotropic" if options.anisotropy else ""),
        "Transform": options.transform
        and f"{options.transform}; estimates are on that scale"
        + (f" (power {solution.fitted.values[POWER]:.3g})" if options.transform == "boxcox" else ""),
        "Data": data,
        "Empty": " and ".join(empty),
        "Left out": panel.n_dropped and f"{panel.n_dropped:,} measured cells whose covariate is NaN",
        "Distance": panel.network.distance_note,
        "Time": panel.network.numeric_time and f"numeric, kept in its own unit ({panel.network.time_unit})",
        "Method": f"{_METHODS[options.method]}, {estimate.solver} solver, {search}",
        "Fit": (f"weighted sum of squares {estimate.objective:.3f}; " if options.method == "wls" else "")
        + scores,
    }
    return [[name, str(text)] for name, text in facts.items() if text]


def _tables(solution: Solution) -> list[_Table]:
    found = tables.coefficients(solution)
    coefficients = [
        [
            term,
            _number(estimate, 5),
            _number(error),
            f"{df:.1f}",
            f"{statistic:.2f}",
            f"{p:.3f}" if p >= 0.001 else "<0.001",
        ]
        for term, estimate, error, df, statistic, p in zip(
            solution.panel.columns,
            *(found[name].values for name in ("estimate", "std_error", "df", "statistic", "p_value")),
            strict=True,
        )
    ]
    errors, shares = tables.standard_errors(solution), solution.variance_shares
    parameters = [
        [
            name,
            _number(solution.fitted.values[name]),
            _number(errors[name], 3),
            "" if (unit := solution.problem.parameter_unit(parameter)) == "1" else unit,
            f"{shares[name]:.1%}" if name in shares else "",
            "" if solution.status[name] == ESTIMATED else solution.status[name],
        ]
        for name, parameter in solution.fitted.family.parameters.items()
    ]
    return [
        _Table(["Coefficient", "estimate", "std error", "df", "t", "p"], "<>>>>>", coefficients),
        _Table(["Parameter", "estimate", "std error", "units", "share", ""], "<>><><", parameters),
    ]


def _lines(rows: list[list[str]], align: str) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True)
        ).rstrip()
        for row in rows
    )


def as_text(solution: Solution) -> str:
    """For a terminal."""
    parts = [_lines([table.header, *table.rows], table.align) for table in _tables(solution) if table.rows]
    return "\n\n".join([f"xstlmm.Fit: {solution.panel.formula}\n{_lines(_facts(solution), '<<')}", *parts])


def _row(cells: list[str], align: str, tag: str) -> str:
    sides = {"<": "left", ">": "right"}
    return (
        "<tr>"
        + "".join(
            f'<{tag} style="text-align:{sides[side]}">{html.escape(cell)}</{tag}>'
            for cell, side in zip(cells, align, strict=True)
        )
        + "</tr>"
    )


def as_html(solution: Solution) -> str:
    """For a notebook. Every name is escaped."""
    parts = ["".join(_row(row, "<<", "td") for row in _facts(solution))]
    for header, align, rows in _tables(solution):
        parts.append(_row(header, align, "th") + "".join(_row(row, align, "td") for row in rows))
    title = f"<p><b>xstlmm.Fit</b>: <code>{html.escape(solution.panel.formula)}</code></p>"
    return f"<div>{title}{''.join(f'<table>{part}</table>' for part in parts)}</div>"
