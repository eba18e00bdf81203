"""Several responses: the linear model of coregionalisation.

Each pair of a station and a response is a *series*, which the solvers take for a station. Each variance of a family
becomes a positive semi-definite R × R matrix B, so that a term gives the responses i and j the covariance

    B[i, j] × correlation in time × spatial kernel.

The entries of B are the parameters, and the covariance is linear in them.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, combinations_with_replacement

import numpy as np
from scipy import sparse

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.correlations import WHITE
from xstlmm.engine.covariance.families import Family, Limit
from xstlmm.engine.covariance.kernels import ConstantKernel, Kernel, WhiteKernel
from xstlmm.engine.covariance.local import Surface
from xstlmm.engine.covariance.parameters import Entry, Kind, Parameter
from xstlmm.engine.covariance.terms import Covariance, Term
from xstlmm.engine.sites import Pairs, Places, Sites

Matrix = tuple[tuple[str, ...], ...]
"""The names of a symmetric matrix's entries."""
_SINGULAR = 1e-9  # A correlation matrix with a smaller eigenvalue is singular.
_SWEEPS = 30  # Over the entries of a matrix that is completed.


def name_for(name: str, *responses: str) -> str:
    """The name of a parameter of one response, or of a pair of them."""
    return f"{name}[{', '.join(dict.fromkeys(responses))}]"


def matrices(parameters: Collection[Parameter]) -> dict[str, Matrix]:
    """The matrices that these parameters are entries of."""
    found: dict[str, dict[tuple[int, int], str]] = {}
    for parameter in parameters:
        if entry := parameter.entry:
            own = found.setdefault(entry.matrix, {})
            own[entry.row, entry.column] = own[entry.column, entry.row] = parameter.name
    sizes = {name: range(max(own)[0] + 1) for name, own in found.items()}
    return {name: tuple(tuple(found[name][i, j] for j in size) for i in size) for name, size in sizes.items()}


def matrix_at(matrix: Matrix, values: Values) -> Array:
    """(R, R): its values."""
    return np.array([[values[name] for name in row] for row in matrix])


def entries_of(matrix: Matrix, array: Array) -> dict[str, float]:
    """The reverse, from the lower triangle."""
    return {row[j]: float(array[i, j]) for i, row in enumerate(matrix) for j in range(i + 1)}


def correlation_of(array: Array) -> Array:
    """The correlation matrix of a covariance matrix. A response without variance is correlated with no other."""
    deviations = np.sqrt(np.where(array.diagonal() > 0, array.diagonal(), np.inf))
    found = np.clip(array / np.outer(deviations, deviations), -1, 1)
    np.fill_diagonal(found, 1)
    return found


@dataclass(frozen=True)
class Coregional(Kernel):
    """``B[i, j] K(s, s') / (σ_i σ_j)`` between the response i at the station s and j at s'.

    K is the ``inner`` kernel. The σ are the ``deviations``, by which the solvers see each response divided.
    """

    inner: Kernel
    matrix: Matrix
    deviations: tuple[float, ...]

    def _standardised(self, array: Array) -> Array:
        return np.asarray(array / np.outer(self.deviations, self.deviations))

    @property
    def base(self) -> Kernel:
        return self.inner.base

    @property
    def surface(self) -> Surface | None:  # type: ignore[override]
        """All responses share any local variances."""
        return self.inner.surface

    def vanishes(self, values: Values) -> bool:
        return not matrix_at(self.matrix, values).any()

    def __call__(self, pairs: Pairs, values: Values) -> Array:
        return pairs.by_response(self._standardised(matrix_at(self.matrix, values))) * self.inner(
            pairs, values
        )

    def derivatives(self, pairs: Pairs, values: Values, names: Collection[str]) -> dict[str, Array]:
        inner, labels = self.inner(pairs, values), np.array(self.matrix)
        found = {
            name: pairs.by_response(self._standardised(labels == name)) * inner
            for name in names
            if name in labels
        }
        weights = pairs.by_response(self._standardised(matrix_at(self.matrix, values)))
        changes = self.inner.derivatives(pairs, values, names)
        return found | {name: weights * change for name, change in changes.items()}


class CoregionalWhite(Coregional, WhiteKernel):
    """A station's own effects, which are correlated between its responses."""

    def correlated(self, noise: Array, places: Places, values: Values) -> Array:
        """By the Cholesky factor of each station's correlation matrix, with its series in the order of the places."""
        order = np.argsort(places.station, kind="stable")
        _, first, station = np.unique(places.station[order], return_index=True, return_inverse=True)
        size = len(self.matrix)
        members = np.full((len(first), size), -1)
        members[station, np.arange(len(order)) - first[station]] = order
        rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None, :])
        present, correlation = (rows >= 0) & (columns >= 0), correlation_of(matrix_at(self.matrix, values))
        blocks = present * correlation[places.response[rows], places.response[columns]]
        lower = np.linalg.cholesky(blocks + 1e-12 * np.eye(size))  # A correlation of 1 has a factor too.
        root = sparse.csr_array((lower[present], (rows[present], columns[present])), (len(places),) * 2)
        return np.asarray(noise.reshape(-1, len(places)) @ root.T).reshape(noise.shape)


class CoregionalConstant(Coregional):
    """One effect for each response, common to all its places."""

    def basis(self, stations: Places, values: Values) -> Array:
        return self._standardised(matrix_at(self.matrix, values))[:, stations.response]

    def features(self, stations: Places, places: Places, values: Values) -> Array:
        return np.eye(len(self.matrix))[:, places.response]


_KERNELS: dict[type[Kernel], type[Coregional]] = {
    WhiteKernel: CoregionalWhite,
    ConstantKernel: CoregionalConstant,
}


def coregionalised(family: Family, deviations: Mapping[str, float]) -> Family:
    """The family of the responses with these standard deviations: each variance is a matrix, and all else is shared."""
    responses, sizes = list(deviations), tuple(deviations.values())
    pairs = list(combinations_with_replacement(range(len(responses)), 2))

    def entries(parameter: Parameter) -> list[Parameter]:
        if parameter.kind is not Kind.VARIANCE:
            return [parameter]
        name = parameter.name
        return [
            replace(
                parameter,
                name=name_for(name, responses[i], responses[j]),
                entry=Entry(name, i, j, sizes[i] * sizes[j]),
            )
            for i, j in pairs
        ]

    def paired(names: dict[str, str]) -> dict[str, str]:
        return {
            one.name: other.name
            for first, second in names.items()
            if {first, second} <= set(expanded)
            for one, other in zip(expanded[first], expanded[second], strict=True)
        }

    def term(plain: Term) -> Term:
        (variance,) = (name for name in plain.weight.factors if name in found)
        weight = replace(
            plain.weight, factors=tuple(name for name in plain.weight.factors if name != variance)
        )
        kernel = _KERNELS.get(type(plain.kernel), Coregional)(plain.kernel, found[variance], sizes)
        return replace(plain, weight=weight, kernel=kernel)

    expanded = {name: entries(parameter) for name, parameter in family.parameters.items()}
    parameters = {parameter.name: parameter for some in expanded.values() for parameter in some}
    found = matrices(parameters.values())
    return replace(
        family,
        covariance=Covariance(tuple(map(term, family.covariance.terms))),
        parameters=parameters,
        limits=tuple(Limit(limit.range, paired(limit.variances)) for limit in family.limits),
        exchangeable=paired(family.exchangeable),
        ordered=paired(family.ordered),
        endless=None,
    )


def null_space(array: Array) -> Array:
    """(R, k): the directions in which a covariance matrix has no variance, as at a correlation of 1."""
    varying = array.diagonal() > 0
    sizes, axes = np.linalg.eigh(correlation_of(array) * varying)
    return np.asarray(axes[:, sizes < _SINGULAR] / np.sqrt(np.where(varying, array.diagonal(), 1))[:, None])


def rank_constraints(family: Family, values: Values, names: Sequence[str]) -> Array:
    """(c, k): the forms ``a' dB b`` in the named parameters, for a and b in a matrix's null space.

    They are zero for the changes that keep its rank.
    """
    rows = []
    for matrix in matrices(family.parameters.values()).values():
        for a, b in combinations_with_replacement(null_space(matrix_at(matrix, values)).T, 2):
            rows.append([np.outer(a, b)[np.array(matrix) == name].sum() for name in names])
    return np.reshape(rows, (len(rows), len(names)))


def unseen(family: Family, sites: Sites) -> set[str]:
    """The covariances between responses that no two readings have: those of a station's own effects if no station
    measures both, and those of effects that last one time if the two are never measured at once."""
    found, response = dict[str, bool](), sites.places.response
    for term in family.covariance.terms:
        if isinstance(term.kernel, Coregional):
            # Readings can share the effect only within one of these groups.
            time, series = np.nonzero(
                sites.mask if term.correlation == WHITE else sites.mask.any(axis=0, keepdims=True)
            )
            station = sites.places.station[series] * isinstance(term.kernel, WhiteKernel)
            groups = [
                (station * len(sites.times) + time)[response[series] == k]
                for k in range(sites.places.responses)
            ]
            for i, j in combinations(range(len(groups)), 2):
                name = term.kernel.matrix[i][j]
                found[name] = found.get(name, False) or bool(np.isin(groups[i], groups[j]).any())
    return {name for name, seen in found.items() if not seen}


def completed(values: Values, family: Family, names: Collection[str]) -> dict[str, float]:
    """The values with these covariances at a partial correlation of zero, which for two responses makes them zero.

    That maximises the matrix's determinant, one entry at a time, so it stays positive semi-definite.
    """
    found = dict(values)
    for matrix in matrices(family.parameters.values()).values():
        array, size = matrix_at(matrix, values), len(matrix)
        pairs = [(i, j) for i, j in combinations(range(size), 2) if matrix[i][j] in names]
        deviations, correlation = np.sqrt(array.diagonal()), correlation_of(array)
        for i, j in pairs * _SWEEPS:
            rest = np.setdiff1d(np.arange(size), [i, j])
            inverse = np.linalg.pinv(correlation[np.ix_(rest, rest)], 1e-10)
            correlation[i, j] = correlation[j, i] = correlation[i, rest] @ inverse @ correlation[rest, j]
        found |= {matrix[i][j]: float(correlation[i, j] * deviations[i] * deviations[j]) for i, j in pairs}
    return found
