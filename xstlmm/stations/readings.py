"""A response and its covariates on (time, station), of which those from dask arrays may stay unread."""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xstlmm.caching import cached_property
from xstlmm.errors import FormulaError
from xstlmm.stations.checks import is_customary_fill
from xstlmm.stations.formula.bases import BASES
from xstlmm.stations.formula.design import Design
from xstlmm.stations.formula.expression import called
from xstlmm.stations.formula.parse import Formula
from xstlmm.stations.frame import Frame

_ENDS = 24
"""So many of the lowest and of the highest distinct values show any fill value, and where the true ones end."""
_CELLS = 250_000
"""In one piece of the design."""


def is_lazy(values: Any) -> bool:
    """Whether an array is dask's."""
    return hasattr(values, "dask")


def can_stay_lazy(variable: xr.Variable, frame: Frame) -> bool:
    """Whether a variable is a dask array of numbers at every cell. Any other is small beside such a one."""
    return bool(variable.chunks) and variable.dtype.kind in "fiub" and set(frame.sizes) <= set(variable.dims)


def read_lazily(frame: Frame, variable: xr.Variable) -> Any:
    """Such a variable on (T, S)."""
    return frame.compact(variable.data, variable.dims).astype(float)


def with_stand_ins(variables: Mapping[str, Any], used: np.ndarray) -> dict[str, np.ndarray]:
    """The variables, each dask array replaced by its value at one used cell. A design learns nothing from them."""
    time, station = np.unravel_index(used.argmax(), used.shape)
    return {
        name: np.asarray(values[time : time + 1, station : station + 1]) if is_lazy(values) else values
        for name, values in variables.items()
    }


def learned_from(formula: Formula) -> set[str]:
    """The variables from which levels, centres or knots are learned. That takes all their values at once."""
    return {
        name
        for term in formula.terms
        for factor in term
        if any(isinstance(node, ast.Call) and called(node) in (*BASES, "C") for node in ast.walk(factor.tree))
        for name in factor.variables
    }


def _ends(values: np.ndarray) -> np.ndarray:
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    outer = np.unique(np.r_[: min(_ENDS, len(counts)), max(len(counts) - _ENDS, 0) : len(counts)])
    whole = np.array([is_customary_fill(value) for value in distinct[outer]], bool)
    return np.repeat(distinct[outer], np.where(whole, counts[outer], np.minimum(counts[outer], 2)))


def ends(values: Any) -> np.ndarray:
    """Values that stand for all in checks of their range: of a dask array only the outermost, else all."""
    if not is_lazy(values):
        return values
    import dask

    parts = (dask.delayed(_ends, pure=False)(block) for block in values.to_delayed().ravel())
    return _ends(np.concatenate(dask.compute(*parts)))


def at_stations(values: Any, stations: Any) -> Any:
    """Some stations' part of a variable that broadcasts to (T, S)."""
    return values[:, stations] if values.shape[1] > 1 else values


def _columns(values: Any, stations: Any) -> Any:
    """The same, but of a dask array as delayed blocks, which share their reading."""
    values = at_stations(values, stations)
    return values.to_delayed(optimize_graph=False).tolist() if is_lazy(values) else values


def _assembled(design: Design, eager: dict[str, np.ndarray], job: Any, blocks: dict[str, Any]) -> Any:
    variables = eager | {name: np.block(parts) for name, parts in blocks.items()}
    return job(variables.get(design.formula.response), partial(design.matrix, variables))


def _triangle(design: Design, used: np.ndarray, _: None, matrix: Any) -> np.ndarray:
    rows = matrix(used.shape)[used]
    if (undefined := np.isnan(rows).any(axis=1)).any():
        raise FormulaError(
            f"A term in {', '.join(map(repr, design.formula.covariates))} is not finite at {undefined.sum():,} or "
            "more measured cells. Change the term (log1p allows zeros), or mask those values."
        )
    return np.asarray(np.linalg.qr(rows, mode="r"))


@dataclass(frozen=True, eq=False)
class PanelArrays:
    """The response ``values`` (T, S) and the ``variables`` that broadcast to it. ``outer`` has lazy ones' `ends`."""

    design: Design
    values: Any
    variables: Mapping[str, Any]
    outer: Mapping[str, np.ndarray]

    @property
    def lazy(self) -> bool:
        """Whether the response is still unread."""
        return is_lazy(self.values)

    @cached_property
    def y(self) -> np.ndarray:
        """The whole response."""
        y = np.asarray(self.values)
        y.flags.writeable = False
        return y

    @cached_property
    def X(self) -> np.ndarray:
        """The whole design."""
        variables = {name: np.asarray(values) for name, values in self.variables.items()}
        X = self.design.matrix(variables, self.values.shape)
        X.flags.writeable = False
        return X

    def loaded(self, data: xr.Dataset, frame: Frame) -> "PanelArrays":
        """With the lazy variables taken from a Dataset that holds them."""
        read = {name: read_lazily(frame, data.variables[name]) for name in self.outer}
        return PanelArrays(
            self.design, read.pop(self.design.formula.response), {**self.variables, **read}, {}
        )

    @property
    def extremes(self) -> np.ndarray:
        """Values of the response that include its lowest and its highest."""
        return self.outer[self.design.formula.response] if self.lazy else self.y

    def at(self, stations: np.ndarray) -> np.ndarray:
        """The response (T, s) at some stations."""
        return np.asarray(self.values[:, stations])

    def delayed(self, stations: Any, job: Any, *, response: bool = True) -> Any:
        """``job(y, matrix)`` with some stations' response, and a function from its shape to their design."""
        import dask

        given = {**self.variables, **({self.design.formula.response: self.values} if response else {})}
        parts = {name: _columns(values, stations) for name, values in given.items()}
        lazy = {name: parts.pop(name) for name, values in given.items() if is_lazy(values)}
        return dask.delayed(partial(_assembled, self.design, parts, job), name="stlmm-tile", pure=False)(lazy)

    def _triangles(self, used: np.ndarray) -> Iterator[Any]:
        width = max(1, _CELLS // len(used))
        for start in range(0, used.shape[1], width):
            if (own := used[:, start : start + width]).any():
                yield self.delayed(
                    slice(start, start + width), partial(_triangle, self.design, own), response=False
                )

    def rows(self, used: np.ndarray) -> np.ndarray:
        """The design at the used cells; if lazy, a few rows that have the same mean products."""
        if not self.lazy:
            return self.X[used]
        import dask

        parts = np.concatenate(dask.compute(*self._triangles(used)))
        triangle = np.asarray(np.linalg.qr(parts, mode="r")) / np.sqrt(np.count_nonzero(used))
        if self.design.columns[:1] != ("Intercept",):
            return triangle
        spread = triangle[1:] * np.sqrt(len(triangle) - 1)
        return triangle[0] / triangle[0, 0] + np.concatenate([spread, -spread])
