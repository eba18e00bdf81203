"""Ranking fits of the same data."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from xstlmm.engine.data import ModelData
from xstlmm.errors import ModelError, require_one_of
from xstlmm.model.fitted import FittedModel
from xstlmm.model.options import FitOptions


def compare(models: list[FittedModel], given: list[str] | None, by: str) -> xr.Dataset:
    """The table of scores, best first."""
    require_one_of("by", by, ("aic", "bic"))
    names = given or _names(models)
    shifts = np.array(
        [
            _comparable(models[0], other, f"{names[0]!r} and {name!r}")
            for name, other in zip(names, models, strict=True)
        ]
    )
    table = {
        "log_likelihood": -(np.array([model.deviance for model in models]) + shifts) / 2,
        "n_parameters": np.array([model.parameter_count for model in models]),
        "aic": np.array([model.aic for model in models]) + shifts,
        "bic": np.array([model.bic for model in models]) + shifts,
    }
    delta = table[by] - table[by].min()
    table |= {
        "delta": delta,
        "weight": np.exp(-delta / 2) / np.exp(-delta / 2).sum(),
        "converged": np.array([model.estimate.converged for model in models]),
        "position": np.arange(len(models)),
    }
    return xr.Dataset({name: ("model", values) for name, values in table.items()}, {"model": names}).isel(
        model=np.argsort(delta, kind="stable")
    )


def _names(models: list[FittedModel]) -> list[str]:
    def features(model: FittedModel) -> dict[str, object]:
        options = model.options
        shown = (
            "space_correlation",
            "time_correlation",
            "transform",
            "varying",
            "anisotropy",
            "drift",
            "scale",
            "learn",
            "bounds",
            "detection_limit",
            "robust",
            "by_response",
            "fixed",
        )
        return {
            name: getattr(options, name)
            for name in shown
            if getattr(options, name) != getattr(FitOptions(), name)
        }

    formulas = len({model.panel.formula for model in models}) > 1
    names = [
        ", ".join(
            [
                *[model.panel.formula] * formulas,
                model.options.covariance,
                *(f"{key}={value}" for key, value in features(model).items()),
            ]
        )
        for model in models
    ]
    return [f"{name} ({position})" if names.count(name) > 1 else name for position, name in enumerate(names)]


def _side_by_side(first: FittedModel, second: FittedModel) -> Iterator[tuple[ModelData, ModelData]]:
    """The same parts of the data of two fits with the same gaps and partition, so that none is read whole."""
    return (
        (first.data.at_stations(core), second.data.at_stations(core))
        for core in first.posterior.partition.cores
    )


def _comparable(first: FittedModel, second: FittedModel, both: str) -> float:
    """Refuse fits whose likelihoods cannot be compared. Returns what to add to the second's deviance, which for
    REML depends on how the same fixed effects are scaled, and on the scale of the transformed response: it is the
    density of n - p contrasts, which take only that share of the Jacobian."""
    if first.posterior.partition.approximation != second.posterior.partition.approximation:
        raise ModelError(f"{both} mix an exact likelihood with a tiled one. Fit both with solver='tiled'.")
    a, b = first.posterior.data, second.posterior.data
    same = np.array_equal(a.sites.mask, b.sites.mask)
    if same and not np.array_equal(a.side, b.side):
        raise ModelError(
            f"{both} censor different values, and a probability cannot be compared with a density. Give both the same "
            "bounds= and detection_limit=, or compare their cross_validate() scores."
        )
    if first.options.robust != second.options.robust:
        raise ModelError(
            f"{both} mix a likelihood with a robust fit's bound on one. Give both the same robust=, or compare their "
            "cross_validate() scores."
        )
    if not (same and all(np.array_equal(ours.y, theirs.y) for ours, theirs in _side_by_side(first, second))):
        raise ModelError(
            f"{both} are fits of different data ({a.sites.count:,} and {b.sites.count:,} values), so their likelihoods "
            "cannot be compared. Fit the same values in the same order, masking cells where any covariate is NaN."
        )
    if first.restricted != second.restricted:
        raise ModelError(f"{both} mix ML with a restricted likelihood. Fit both with the same method.")
    if not first.restricted:
        return 0.0
    count = len(first.panel.columns)
    overlaps = (
        (ours.X @ a.to_design).T @ (theirs.X @ b.to_design) for ours, theirs in _side_by_side(first, second)
    )
    if count != len(second.panel.columns) or abs(np.sum(sum(overlaps) ** 2) - count) > 1e-9:
        raise ModelError(
            f"{both} are REML fits with different fixed effects ({first.panel.formula!r}, "
            f"{second.panel.formula!r}), so "
            "their likelihoods cannot be compared. Fit both with method='ml'."
        )
    return a.log_determinant - b.log_determinant + 2 * (_jacobian_share(second) - _jacobian_share(first))


def _jacobian_share(model: FittedModel) -> float:
    """The share p / n of each response's log Jacobian, summed."""
    return sum(
        len(part.panel.columns)
        / np.count_nonzero(part.data.side == 0)
        * part.data.log_jacobian(view.posterior.values)
        for part, view in zip(model.parts, model.views, strict=True)
    )
