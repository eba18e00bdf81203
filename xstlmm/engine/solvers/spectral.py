"""The algorithm of Dumelle, Ver Hoef, Fuentes and Gitelman (arXiv:2005.00952, section 3).

It factorises ``Σ = R ⊗ A + I ⊗ N + Z_t C Z_t' + Z_s B Z_s'`` on the observed cells, where Z_t and Z_s are the
designs of the time effects and the station effects.

1. Eigendecompositions (Stegle et al., 2011). Let ``R = U diag(λ) U'``, ``W'AW = diag(α)`` and ``W'NW = diag(ν)``. In
   the basis ``U ⊗ W`` the first two terms have the diagonal precision ``D[i, j] = 1 / (λ_i α_j + ν_j)``.
2. The Sherman-Morrison-Woodbury formula adds the time effects, and then the station effects.
3. Helmert-Wolf blocking removes the m gaps, which E selects.

A gap is an effect of infinite variance, so step 3 is a third Woodbury step. In the eigenbasis,

    Σ⁻¹ = D - D J Ψ J' D,    J = [Z_t, Z_s, E],    Ψ = (J' D J + blockdiag(C⁻¹, B⁻¹, 0))⁻¹,

which is zero in the gaps' rows and columns. Ψ is (q, q) with q ≤ T + S + m, and is built one block at a time.

We add to the paper a general N in place of a scalar nugget, singular B and C, the analytic derivatives, and the
compressed sums of `eigenaxis`.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import ClassVar

import numpy as np

from xstlmm.engine.arrays import Array, Values, blocks
from xstlmm.engine.covariance.correlations import CONSTANT, WHITE
from xstlmm.engine.covariance.matrix import CovarianceMatrix, Sensitivity
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.linalg import (
    cholesky,
    diagonalise_pair,
    eigh_centrosymmetric,
    invert_lower,
    require_regular,
    row_dots,
    whitener,
)
from xstlmm.engine.sites import Sites
from xstlmm.engine.solvers.base import FLOP, Cost, CrossCovariance, Solver
from xstlmm.engine.solvers.eigenaxis import EigenAxis
from xstlmm.engine.solvers.parts import ComponentKind, assign

_BATCH = 1.5e5
"""About the number of entries in the temporary arrays of one batch."""
KroneckerSum = list[tuple[Array, Array]]
"""K vectors in the eigenbasis, as a sum of products of one profile along an axis with K rows along the other."""


class SpectralSolver(Solver):
    """Costs O(S³ + T³ + m³) for m gaps, with any correlation in time. It suits up to a few thousand gaps."""

    name = "spectral"
    takes: ClassVar = {
        ComponentKind.WHITE: 1,
        ComponentKind.CONSTANT: 1,
        ComponentKind.GENERAL: 1,
        ComponentKind.SHARED: 1,
    }
    needs = ComponentKind.GENERAL
    full_grid = True

    @classmethod
    def cost(cls, covariance: Covariance, known: Values, sites: Sites, memory: float) -> Cost:
        times, stations = map(float, sites.mask.shape)
        gaps = times * stations - sites.count
        size = (
            gaps + times * (ComponentKind.SHARED in assign(cls.takes, covariance, known).values()) + stations
        )
        flops = 2.5 * size**3 + 4 * times**3 + 24 * stations**3 + 50 * times * stations * (times + stations)
        flops += times**3 * (3 if sites.evenly_spaced else 9)
        for axis, length in ((1, times), (0, stations)):
            distinct = float((~sites.mask).any(axis).sum())
            flops += 28 * 2 * distinct * length * (3 * distinct + length)
        seconds = 1.9e-3 + 0.65 * flops * FLOP + 1.3e-7 * (gaps**2 + times**2 + stations**2)
        held = 4 * size**2 + 3 * gaps**2 + 3 * gaps * (times + stations) + 10 * times**2 + 24 * stations**2
        return Cost(flops, seconds, 8 * (held + 40 * times * stations), max(size, times) > 300)

    def __init__(self, sigma: CovarianceMatrix, memory: float) -> None:
        super().__init__(sigma, memory)
        mask, spatial = sigma.sites.mask, sigma.spatial
        times, stations = mask.shape
        parts = {part: component for component, part in assign(self.takes, sigma.covariance, {}).items()}
        self._field, self._shared = parts[ComponentKind.GENERAL], parts.get(ComponentKind.SHARED, WHITE)
        time_values, time_vectors = eigh_centrosymmetric(sigma.temporal(self._field))
        nu, space_vectors, log_determinant = diagonalise_pair(spatial[self._field], spatial[WHITE])
        time_values = np.maximum(time_values, 0)
        variances = np.maximum(time_values[:, None] * (1 - nu) + nu, 1e-100)
        self.condition = require_regular(
            (space_vectors**2 @ (1 / variances).mean(axis=0)).max(), sigma.variance
        )
        self._log_determinant = times * log_determinant + float(np.log(variances).sum())

        first = times * (ComponentKind.SHARED in parts)
        second = first + stations * (CONSTANT in spatial)
        self._gap_cells = np.nonzero(~mask)
        self._gaps = slice(second, second + len(self._gap_cells[0]))
        self._time = EigenAxis(time_vectors, time_values, variances, self._gap_cells[0], slice(0, first))
        self._space = EigenAxis(space_vectors, 1 - nu, variances.T, self._gap_cells[1], slice(first, second))

        self._psi = np.zeros((self._gaps.stop,) * 2)
        self._effect_gram = np.zeros((second, self._gaps.stop))
        for axis, other in ((self._time, self._space), (self._space, self._time)):
            if axis.has_effects:
                self._effect_gram[axis.effects] = self._times_corrections(other, axis, other.ones, None)
        if self._time.has_effects:
            prior = spatial[self._shared][0, 0] * sigma.temporal(self._shared)
            self._add_effects(self._time.effects, time_vectors.T @ prior @ time_vectors)
        if self._space.has_effects:
            self._add_effects(self._space.effects, space_vectors.T @ spatial[CONSTANT] @ space_vectors)
        if self._gaps.stop > second:
            self._add_gaps()

    def _schur(self, new: slice, gram: Array) -> tuple[Array, Array]:
        """For the columns ``new`` of J, whose ``gram`` is ``J_new' D J_new``: their information H and regression G.

        With Ψ over the columns done so far, ``G = Ψ J_done' D J_new`` and ``H = gram - J_new' D J_done G``.
        """
        done = slice(0, new.start)
        regression = self._psi[done, done] @ self._effect_gram[done, new]
        return gram - self._effect_gram[done, new].T @ regression, regression

    def _extend(self, new: slice, block: Array, regression: Array) -> None:
        """Block inversion: ``Ψ ← [[Ψ + G block G', -G block], [-block G', block]]``, with G the regression."""
        done = slice(0, new.start)
        self._psi[new, new] = block
        self._psi[done, new] = -regression @ block
        self._psi[new, done] = self._psi[done, new].T
        self._psi[done, done] -= self._psi[done, new] @ regression.T

    def _add_effects(self, new: slice, prior: Array) -> None:
        """Add effects with the covariance B, the ``prior``, which may be singular and is never inverted.

        With their information ``H = LL'``, the new block of Ψ is ``(B⁻¹ + H)⁻¹ = L'⁻¹ (I - (I + L'BL)⁻¹) L⁻¹``,
        and the log determinant grows by ``ln|I + L'BL|``.
        """
        information, regression = self._schur(new, self._effect_gram[new, new])
        identity = np.eye(len(prior))
        if new.start:
            root = cholesky(information)
            white, log_determinant = whitener(identity + root.T @ prior @ root)
            inverse = invert_lower(root)
            block = inverse.T @ (identity - white.T @ white) @ inverse
        else:  # The information of the first effects is diagonal.
            root = np.sqrt(np.outer(information.diagonal(), information.diagonal()))
            white, log_determinant = whitener(identity + root * prior)
            block = (identity - white.T @ white) / root
        self._log_determinant += log_determinant
        self._extend(new, block, regression)

    def _add_gaps(self) -> None:
        """Remove the gaps. With H their block of the full grid's precision, ``ln|Σ|`` grows by ``ln|H|``.

        The new block of Ψ is H⁻¹. Before the effects are allowed for, the gaps at (t, s) and (u, r) have the
        entry ``Σ_ij U[t, i] U[u, i] D[i, j] W[s, j] W[r, j]``.
        """
        rows, weights = self._time.nodes
        count = len(self._time.gap_index)
        gram = np.zeros((count, count))
        for batch in blocks(len(rows), _BATCH / count**2):
            product = self._time.between_gaps(weights[batch])
            product *= self._space.between_gaps(self._time.precisions[rows[batch]])
            gram += product[0] if len(product) == 1 else product.sum(axis=0)
        information, regression = self._schur(self._gaps, gram)
        white, log_determinant = whitener(information)
        self._log_determinant += log_determinant
        self._extend(self._gaps, white.T @ white, regression)

    def _times_corrections(
        self, along: EigenAxis, across: EigenAxis, profile: Array, rows: Array | None
    ) -> Array:
        """``v' D J`` (K, q) for the K vectors ``v = profile ⊗ row``, with the profile on the axis ``along``.

        ``rows`` is (K, n) on the axis ``across``, and None stands for the identity.
        """
        precisions = along.precisions
        result = np.empty((len(across.ones) if rows is None else len(rows), self._gaps.stop))
        if across.has_effects:
            scale = (profile * along.ones) @ precisions
            result[:, across.effects] = np.diag(scale) if rows is None else rows * scale
        if along.has_effects:
            spread = (
                across.ones[:, None] * precisions.T if rows is None else (rows * across.ones) @ precisions.T
            )
            result[:, along.effects] = spread * profile
        if len(along.gap_index):
            nodes, weights = along.nodes
            if len(nodes) < len(profile):
                at_gaps = along.distinct_rows @ (weights * profile).T @ precisions[nodes]
            else:
                at_gaps = (along.distinct_rows * profile) @ precisions
            at_gaps = (at_gaps[along.gap_index] * across.gap_rows).T
            result[:, self._gaps] = at_gaps if rows is None else rows @ at_gaps
        return result

    @property
    def log_determinant(self) -> float:
        return self._log_determinant

    def _project(self, columns: Array) -> tuple[Array, Array, Array]:
        """The columns v (c, T, S) in the eigenbasis, ``D v`` of the same shape, and ``v' D J`` (c, q)."""
        time, space = self._time, self._space
        rotated = time.vectors.T @ (columns @ space.vectors)
        scaled = rotated * time.precisions
        coupled = np.empty((len(columns), self._gaps.stop))
        if time.has_effects:
            coupled[:, time.effects] = scaled @ space.ones
        if space.has_effects:
            coupled[:, space.effects] = time.ones @ scaled
        coupled[:, self._gaps] = (time.distinct_rows @ scaled @ space.distinct_rows.T)[
            :, time.gap_index, space.gap_index
        ]
        return rotated, scaled, coupled

    def solve(self, columns: Array) -> Array:
        time, space = self._time, self._space
        rotated, _, coupled = self._project(columns)
        effects = coupled @ self._psi
        if time.has_effects:
            rotated -= effects[:, time.effects, None] * space.ones
        if space.has_effects:
            rotated -= time.ones[:, None] * effects[:, None, space.effects]
        at_gaps = np.zeros((len(columns), len(time.distinct), len(space.distinct)))
        at_gaps[:, time.gap_index, space.gap_index] = effects[:, self._gaps]
        rotated -= time.distinct_rows.T @ (at_gaps @ space.distinct_rows)
        rotated *= time.precisions
        return time.vectors @ rotated @ space.vectors.T * self.sigma.sites.mask

    def gram(self, columns: Array) -> Array:
        rotated, scaled, coupled = self._project(columns)
        count = len(columns)
        return rotated.reshape(count, -1) @ scaled.reshape(count, -1).T - coupled @ self._psi @ coupled.T

    def _partial_traces(self, along: EigenAxis, across: EigenAxis, weights: Array) -> Array:
        """``Σ_i weight_i Σ⁻¹[(i, j), (i, k)]`` for each row of ``weights``: shape (w, n, n).

        i runs over the eigenvectors of the axis ``along``, and j and k over the n times or stations of the
        other. Along time, the weights λ give the derivative of ``ln|Σ|`` by A, and ones that by N. Along space,
        α gives that by R.
        """
        psi, gaps, precisions = self._psi, self._gaps, along.precisions
        # The correction D J Ψ J' D is gathered block by block of Ψ, as `half` plus its transpose.
        half = np.zeros((len(weights), precisions.shape[1], precisions.shape[1]))
        if along.has_effects:
            mixed = psi[along.effects, along.effects].diagonal()[:, None] * across.ones / 2
            mixed += (psi[along.effects, gaps] * along.gap_rows.T) @ across.gap_rows
            if across.has_effects:
                mixed += along.ones[:, None] * psi[along.effects, across.effects]
            half += (weights[:, None, :] * (precisions * across.ones).T) @ (precisions * mixed)
        if across.has_effects:
            overlap = ((weights * along.ones**2)[:, None, :] * precisions.T) @ precisions
            half += psi[across.effects, across.effects] * overlap / 2
        if count := len(along.gap_index):
            nodes, cardinal = along.nodes
            rows = across.distinct_rows
            for batch in blocks(len(nodes), _BATCH / max(count, rows.shape[1]) ** 2):
                product = along.between_gaps(cardinal[batch] / 2)
                product *= psi[gaps, gaps]
                left = across.pool(across.pool(product).swapaxes(1, 2)) @ rows
                if across.has_effects:
                    reach = (cardinal[batch] * along.ones) @ along.gap_rows.T
                    left += across.pool(reach[:, :, None] * psi[gaps, across.effects])
                scale = precisions[nodes[batch]][:, None, :]
                left, right = left * scale, (rows * scale).reshape(-1, rows.shape[1])
                if len(left) == 1:
                    half += weights[:, nodes[batch], None] * (left[0].T @ right)
                else:
                    weighted = weights[:, nodes[batch], None, None] * left
                    half += weighted.reshape(len(weights), *right.shape).swapaxes(1, 2) @ right
        traces = -half - half.swapaxes(1, 2)
        index = np.arange(traces.shape[1])
        traces[:, index, index] += weights @ precisions
        return across.vectors @ traces @ across.vectors.T

    def _effect_precision(self, axis: EigenAxis) -> Array:
        """``Z' Σ⁻¹ Z`` for the effects that one axis indexes: the derivative of ``ln|Σ|`` by their covariance."""
        gram = self._effect_gram[axis.effects]
        return axis.vectors @ (gram[:, axis.effects] - gram @ self._psi @ gram.T) @ axis.vectors.T

    def sensitivity(self) -> Sensitivity:
        sigma, time, space = self.sigma, self._time, self._space
        by_field, by_white = self._partial_traces(
            time, space, np.stack([time.eigenvalues, np.ones(len(time.ones))])
        )
        found = Sensitivity({self._field: by_field, WHITE: by_white})
        if changes := sigma.temporal_derivatives(self._field):
            in_time = self._partial_traces(space, time, space.eigenvalues[None])[0]
            for name, change in changes.items():
                found.add(name, np.vdot(in_time, change))
        if space.has_effects:
            found.spatial[CONSTANT] = self._effect_precision(space)
        if time.has_effects:
            in_time = self._effect_precision(time)
            total = np.vdot(in_time, sigma.temporal(self._shared))
            found.spatial[self._shared] = np.full(by_white.shape, total / by_white.size)
            for name, change in sigma.temporal_derivatives(self._shared).items():
                found.add(name, sigma.spatial[self._shared][0, 0] * np.vdot(in_time, change))
        return found

    def _parts(self, cross: CrossCovariance, times: Array) -> Iterator[KroneckerSum]:
        """The predictands' covariance c in the eigenbasis, at each time."""
        sigma = self.sigma
        rotated = {key: matrix @ self._space.vectors for key, matrix in cross.spatial.items() if matrix.any()}
        for time in times:
            profiles = {
                component: component.between(time, sigma.sites.times, sigma.values) for component in rotated
            }
            yield [(profiles[component] @ self._time.vectors, rows) for component, rows in rotated.items()]

    def _form(self, along: EigenAxis, across: EigenAxis, parts: KroneckerSum, size: int) -> Array:
        """``v' Σ⁻¹ v = v' D v - (v' D J) Ψ (J' D v)`` for the ``size`` vectors v that ``parts`` describes."""
        coupled = sum(
            (self._times_corrections(along, across, *part) for part in parts),
            np.zeros((size, self._gaps.stop)),
        )
        form = -coupled @ self._psi @ coupled.T
        for profile, rows in parts:
            form += sum(others * ((profile * other) @ along.precisions) for other, others in parts) @ rows.T
        return form

    def quadratic_forms(self, cross: CrossCovariance, times: Array) -> Iterator[Array]:
        for parts in self._parts(cross, times):
            yield self._form(self._time, self._space, parts, len(cross))

    def diagonals(self, cross: CrossCovariance, times: Array, wanted: Array) -> Iterator[Array]:
        time, space = self._time, self._space
        # Rows of several times share one product with Ψ, which is far too large for the cache.
        waiting: list[tuple[Array, Array]] = []
        for index, (parts, chosen) in enumerate(zip(self._parts(cross, times), wanted, strict=True)):
            plain, coupled = np.zeros(chosen.sum()), np.zeros((chosen.sum(), self._gaps.stop))
            parts = [(profile, rows[chosen]) for profile, rows in parts if len(plain)]
            for part in parts:
                coupled += self._times_corrections(time, space, *part)
            for first, second in combinations_with_replacement(parts, 2):
                overlap = (first[1] * second[1]) @ ((first[0] * second[0]) @ time.precisions)
                plain += overlap if first is second else 2 * overlap
            waiting.append((plain, coupled))
            counts = np.cumsum([len(plain) for plain, _ in waiting])
            if counts[-1] >= 256 or len(waiting) >= 256 or index == len(times) - 1:
                plain, coupled = (np.concatenate(arrays) for arrays in zip(*waiting, strict=True))
                yield from np.split(plain - row_dots(coupled @ self._psi, coupled), counts[:-1])
                waiting = []

    def station_blocks(self) -> Iterator[Array]:
        for profile, observed in zip(self._space.vectors, self.sigma.sites.mask.T, strict=True):
            rows = self._time.vectors[observed]
            yield self._form(self._space, self._time, [(profile, rows)], len(rows))
