"""The reparametrisation in which the Newton search takes its steps. It is our own, and is rebuilt at every point.

The coordinates u are zero at the current point θ₀, and a step of 1 is a large one for every parameter:

    a range, or another positive parameter      u = ln(θ / θ₀)
    a variance s                                u = ln((s / r^k + c) / (s₀ + c))
    any other parameter                         u = (θ - θ₀) / unit

The offset c makes the coordinate of a variance linear near zero, so that s can reach zero and leave it. It is
about the variance of the other effects that are hard to tell from this one. With I the information matrix, it
is the larger of ``Σ_j I_sj s_j / I_ss`` over the other variances and the standard error ``1 / √I_ss``.

r is the range of the variance's field, divided by its current value. The data determine a long range and its
variance poorly, but ``s / r^k`` well, so the likelihood has a curved ridge, which this coordinate straightens.
The power is the ridge's slope on logarithmic axes, ``k = -I_sr θ_r / (I_ss s)``, clipped to [0, 1].
"""

from collections.abc import Sequence

import numpy as np

from xstlmm.engine import thresholds
from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.parameters import Kind, Parameter

_UNITS = {Kind.SHARE: 0.25, Kind.ANGLE: 20.0, Kind.COEFFICIENT: 0.2, Kind.SCALE: 0.3, Kind.POWER: 0.3}
"""The size of a large step for each kind of parameter that is not logged."""


class Coordinates:
    """The coordinates around one point, for p parameters.

    Parameters
    ----------
    parameters : sequence of Parameter
        The parameters that are searched.
    point : (p,) array
        θ₀.
    information : (p, p) array
        I, the approximate Hessian by θ at that point.
    largest : (p,) array
        The upper limit of c. An effect that the trend absorbs has no information, which would make c infinite.
    """

    def __init__(
        self, parameters: Sequence[Parameter], point: Array, information: Array, largest: Array
    ) -> None:
        kinds = [parameter.kind for parameter in parameters]
        variance = np.array([kind is Kind.VARIANCE for kind in kinds])
        self._logged = variance | [kind.logarithmic for kind in kinds]
        diagonal = np.maximum(information.diagonal(), 1e-300)
        total = np.maximum(information @ (point * variance) / diagonal, point + diagonal**-0.5)
        self._offset = np.where(variance, np.minimum(total - point, largest), 0.0)
        self._unit = np.array([_UNITS.get(p.kind, 1.0) / np.sqrt(p.square) for p in parameters])
        self.point, self._own_slope = point, self._slope(point)
        tied = np.array(
            [[other.name in parameter.ranges for other in parameters] for parameter in parameters]
        )
        self._ranges = tied.any(axis=0)
        ridge = -information * point / np.maximum(diagonal * point, 1e-100)[:, None]
        self._powers = np.clip(ridge, 0, 1) * tied

    def _slope(self, point: Array) -> Array:
        """dθ/du for each parameter, with the ranges held."""
        return np.where(self._logged, point + self._offset, self._unit)

    def _ridge_factor(self, point: Array) -> Array:
        """``r^k`` for each parameter, which is 1 for all but the variances."""
        ranges = self._ranges
        return np.exp(np.log(point[..., ranges] / self.point[ranges]) @ self._powers[:, ranges].T)

    def jacobian(self, point: Array) -> Array:
        """dθ/du (..., p, p) at points (..., p), with a row for each parameter."""
        factor = self._ridge_factor(point)
        own = self._slope(point / factor) * factor
        return own[..., None] * np.eye(len(self.point)) + self._powers * point[..., None]

    def range_correction(self, gradient: Array, second_derivatives: Array) -> Array:
        """A diagonal correction (p, p) to the information, for the second derivatives along each range's ridge.

        ``second_derivatives`` (p,) holds what the information omits of the second derivative by each range's
        logarithm, and zero elsewhere. The terms in the ``gradient`` that come from the ridge's curvature are
        added, and a negative total counts as zero.
        """
        scaled_gradient = gradient * self.point
        along_ridge = (
            second_derivatives
            + scaled_gradient @ self._powers**2
            + 2 * self._powers.max(axis=0) * scaled_gradient
        )
        return np.diag(np.maximum(along_ridge, 0) * (second_derivatives != 0) / self._own_slope**2)

    def corrected_hessian(
        self, gradient: Array, information: Array, correction: Array, inside: Array, least: float
    ) -> Array:
        """The information (p, p) plus a limited correction towards the exact Hessian, in terms of θ.

        With J the Jacobian and g the gradient, the Hessian by u is ``J' (I + correction) J + Σ_i g_i ∇²θ_i``.
        What this adds to ``J' I J`` is kept for the parameters that the ``correction`` covers and that lie
        ``inside`` their bounds. It is then clipped, so that in each direction the result lies between ``least``
        and `thresholds.STIFFEST` times the information.
        """
        scaled_gradient = gradient * self._own_slope * self._logged
        mixed = scaled_gradient[:, None] * self._powers
        second_derivative_terms = (
            np.diag(scaled_gradient)
            + mixed
            + mixed.T
            + self._powers.T * (gradient * self.point) @ self._powers
        )
        jacobian, known = self.jacobian(self.point), correction.any(axis=0)
        added = (jacobian.T @ correction @ jacobian + second_derivative_terms) * np.outer(known, known)

        # The eigenvalues of what is added, relative to the curvature, are held within their limits.
        both = np.ix_(inside, inside)
        sizes, axes = np.linalg.eigh((jacobian.T @ information @ jacobian)[both])
        curved = sizes > thresholds.FIRST_DAMPING  # Flatter directions are the damping's to steer.
        axes, roots = axes[:, curved], np.sqrt(sizes[curved])
        changes, directions = np.linalg.eigh((axes / roots).T @ added[both] @ (axes / roots))
        back = np.linalg.inv(jacobian)[inside].T @ (axes * roots) @ directions
        return information + back * np.clip(changes, least - 1, thresholds.STIFFEST - 1) @ back.T

    def step_to(self, point: Array) -> Array:
        """The coordinates u of points θ (..., p)."""
        relative = (point / self._ridge_factor(point) - self.point) / self._own_slope
        return np.where(self._logged, np.log1p(np.maximum(relative, -1 + 1e-15)), relative)

    def after(self, step: Array) -> Array:
        """The point θ with the coordinates u: the inverse of `step_to`."""
        point = self.point + self._own_slope * np.where(self._logged, np.expm1(step), step)
        return point * self._ridge_factor(point)
