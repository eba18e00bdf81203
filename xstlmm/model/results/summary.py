"""A fit's summary, as text and as HTML."""

import html
from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from xstlmm.engine.covariance.coregional import name_for
from xstlmm.engine.covariance.empirical import EmpiricalCovariance
from xstlmm.engine.observation.transforms import POWER, BoxCox
from xstlmm.engine.validate.shrinkage import MATRICES, TRANSITION
from xstlmm.model.fitted import ESTIMATED, FittedModel
from xstlmm.model.results import several, tables
from xstlmm.model.results.remarks import parameter_facts, reading_facts, suggestion
from xstlmm.stations.clock import show_time
from xstlmm.wording import counted, printable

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


def _learned(empirical: EmpiricalCovariance) -> str:
    parts = {
        "each station's noise": empirical.factors,
        f"spatial matrices (weight {empirical.weights[MATRICES]:g})": empirical.weights[MATRICES],
        f"the transition (weight {empirical.weights[TRANSITION]:g})": empirical.transitions,
    }
    done = ", ".join(part for part, given in parts.items() if given) or "nothing"
    return f"{done}; the likelihood and the parameters are the family's"


def _local(model: FittedModel) -> str:
    posterior, spans = model.posterior, []
    for surface, part in posterior.family.covariance.surfaces.items():
        if any(term.weight(posterior.values) for term in part.terms):
            factors = surface.at(posterior.sites.places, posterior.values) ** 2
            spans.append(f"{surface.name.replace('_', ' ')} × {factors.min():.2g} to {factors.max():.2g}")
    count = model.estimate.effective_weights
    return f"variance of {', '.join(spans)}" + f"; {count:.1f} effective parameters" * (count > 0)


def _response_facts(model: FittedModel) -> dict[str, Any]:
    """The transform and the data of one response."""
    panel, options, sites = model.panel, model.options, model.parts[0].data.sites
    transform, (times, stations) = model.data.transform.predicted.unbounded, sites.mask.shape
    data = f"{sites.count:,} values at {stations:,} stations"
    if times > 1:
        data += f" × {times:,} times, {1 - sites.mask.mean():.1%} missing"
    elif not panel.network.timeless:
        data += f", at the one time {show_time(panel.network.time_labels[0])}"
    empty = [
        counted(total - kept, what)
        for total, kept, what in zip(
            panel.used.shape, sites.mask.shape, ("time(s)", "station(s)"), strict=True
        )
        if total > kept
    ]
    return {
        "Transform": options.transform
        and f"{options.transform}; estimates are on that scale"
        + (
            f" (power {model.posterior.values[POWER]:.3g}, scale {transform.scale:.6g})"
            if isinstance(transform, BoxCox)
            else ""
        ),
        "Data": data,
        **reading_facts(model),
        "Empty": " and ".join(empty),
        "Left out": panel.n_dropped
        and f"{counted(panel.n_dropped, 'measured cell(s)')} whose covariate is NaN",
    }


def _of_each(model: FittedModel, facts: Callable[[FittedModel], dict[str, Any]]) -> dict[str, Any]:
    """The facts of the only response, or those of each under its name."""
    if not model.panel.joint:
        return facts(model)
    return {
        f"{name} ({view.panel.response})": text for view in model.views for name, text in facts(view).items()
    }


def _facts(model: FittedModel) -> list[list[str]]:
    panel = model.panel
    options = model.options
    estimate = model.estimate
    family, times = options.covariance, len(model.data.sites.times)
    if family != "independent":
        family += f", {options.space_correlation} in space" + f", {options.time_correlation} in time" * (
            times > 1
        )
    ending = "converged" if estimate.converged else "NOT CONVERGED"
    search = (
        f"{ending} after {counted(estimate.evaluations, 'evaluation(s)')}"
        if model.free or estimate.evaluations > 1
        else "all parameters fixed"
    )
    scores = f"-2 log likelihood {model.deviance:.3f}, AIC {model.aic:.2f}, BIC {model.bic:.2f}"
    empirical = model.posterior.empirical
    facts = {
        "Covariance": family + ", anisotropic" * options.anisotropy + ", with drift" * options.drift,
        "Varying": ", ".join(options.varying),
        "Scale": options.scale,
        "Local": options.local_variance and _local(model),
        "Learned": empirical and _learned(empirical),
        "Chosen": model.selection is not None
        and f"from {model.selection.sizes['candidate']} tried; see .selection",
        **_of_each(model, _response_facts),
        "Distance": ", and ".join([panel.network.distance_note, *options.distance_covariates]),
        "Time": panel.network.numeric_time
        and times > 1
        and f"numeric, kept in its own unit ({panel.network.time_unit})",
        "Method": f"{_METHODS[options.method]}, {estimate.solver} solver, {search}",
        "Intervals": options.parameter_uncertainty and "allow for the error of the estimated parameters",
        "Approximate": model.approximation,
        "Fit": (f"weighted sum of squares {estimate.objective:.3f}; " if options.method == "wls" else "")
        + scores
        + ("; to rank transforms, use compare" if options.transform and model.restricted else ""),
        **parameter_facts(model),
        **_of_each(model, lambda view: {"Note": suggestion(view)}),
    }
    return [[name, str(text)] for name, text in facts.items() if text]


def _tables(model: FittedModel) -> list[_Table]:
    found = tables.coefficients(model)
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
            model.panel.columns,
            *(found[name].values for name in ("estimate", "std_error", "df", "statistic", "p_value")),
            strict=True,
        )
    ]
    errors = tables.standard_errors(model)
    owners, shares = {}, {}
    for view in model.views:
        for name, stem in several.own_parameters(view).items():
            owners[name], shares[name] = view, view.variance_shares.get(stem)
    parameters = [
        [
            name,
            _number(model.posterior.values[name]),
            _number(errors[name], 3),
            "" if (unit := owners.get(name, model).parameter_unit(parameter)) == "1" else unit,
            "" if shares.get(name) is None else f"{shares[name]:.1%}",
            "" if model.status[name] == ESTIMATED else model.status[name],
        ]
        for name, parameter in model.posterior.family.parameters.items()
        if not parameter.signed
    ]
    return [
        _Table(["Coefficient", "estimate", "std error", "df", "t", "p"], "<>>>>>", coefficients),
        _Table(["Parameter", "estimate", "std error", "units", "share", ""], "<>><><", parameters),
        *([_correlations(model)] if model.panel.joint else []),
    ]


def _correlations(model: FittedModel) -> _Table:
    found, rows = several.correlations(model), []
    for term in found["term"].values.tolist():
        for pair in combinations(model.responses, 2):
            estimate, error = (found[name].loc[term, *pair].item() for name in ("estimate", "std_error"))
            status = model.status[name_for(term, *sorted(pair))]
            if status == ESTIMATED:
                status = "on a bound" * (abs(estimate) >= several.PERFECT)
            rows.append([term, " and ".join(pair), _number(estimate, 3), _number(error, 2), status])
    return _Table(["Correlation", "between", "estimate", "std error", ""], "<<>><", rows)


def _lines(rows: list[list[str]], align: str) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            f"{cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True)
        ).rstrip()
        for row in rows
    )


def as_text(model: FittedModel) -> str:
    """For a terminal."""
    parts = [_lines([table.header, *table.rows], table.align) for table in _tables(model) if table.rows]
    return printable(
        "\n\n".join([f"xstlmm.Fit: {model.panel.formula}\n{_lines(_facts(model), '<<')}", *parts])
    )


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


def as_html(model: FittedModel) -> str:
    """For a notebook. Every name is escaped."""
    parts = ["".join(_row(row, "<<", "td") for row in _facts(model))]
    for header, align, rows in _tables(model):
        parts.append(_row(header, align, "th") + "".join(_row(row, align, "td") for row in rows))
    title = f"<p><b>xstlmm.Fit</b>: <code>{html.escape(model.panel.formula)}</code></p>"
    return f"<div>{title}{''.join(f'<table>{part}</table>' for part in parts)}</div>"
