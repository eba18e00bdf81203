"""The coordinates in which the optimiser steps."""

from collections.abc import Sequence

import numpy as np

from xstlmm.engine import thresholds
from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.parameters import Kind, Parameter

_UNITS = {Kind.SHARE: 0.25, Kind.ANGLE: 20.0, Kind.COEFFICIENT: 0.2, Kind.SCALE: 0.3, Kind.POWER: 0.3}


class Coordinates:
    """Coordinates around one point, in which a step of 1 is a large one for every parameter.

    Ranges are logged. A variance s moves as ``ln(s / r^k + c)``. c is the variance with which other effects
    mask it, so that is linear near zero, and s can reach zero and leave it. r is its range, relative to the
    point's. Data tell a long range from its variance poorly, and the power k in [0, 1] straightens that ridge.

    c is at most ``largest``: an effect that the trend absorbs has no curvature, as if it were masked without bound.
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
        return np.where(self._logged, point + self._offset, self._unit)

    def _ridge_factor(self, point: Array) -> Array:
        """r^k."""
        ranges = self._ranges
        return np.exp(np.log(point[..., ranges] / self.point[ranges]) @ self._powers[:, ranges].T)

    def jacobian(self, point: Array) -> Array:
        """d parameter / d coordinate, a row for each parameter."""
        factor = self._ridge_factor(point)
        own = self._slope(point / factor) * factor
        return own[..., None] * np.eye(len(self.point)) + self._powers * point[..., None]

    def range_correction(self, gradient: Array, second_derivatives: Array) -> Array:
        """What to add to the curvature, given what it omits of the second derivative by each range's logarithm."""
        scaled_gradient = gradient * self.point
        along_ridge = (
            second_derivatives
            + scaled_gradient @ self._powers**2
            + 2 * self._powers.max(axis=0) * scaled_gradient
        )
        return np.diag(np.maximum(along_ridge, 0) * (second_derivatives != 0) / self._own_slope**2)

    def completed(
        self, gradient: Array, information: Array, correction: Array, inside: Array, least: float
    ) -> Array:
        """The curvature with its ``correction``, and with what the bending of these coordinates adds to it.

        Only the parameters ``inside`` their bounds take part, and no direction keeps less than the share ``least``.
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
        """A point's coordinates."""
        relative = (point / self._ridge_factor(point) - self.point) / self._own_slope
        return np.where(self._logged, np.log1p(np.maximum(relative, -1 + 1e-15)), relative)

    def after(self, step: Array) -> Array:
        """The point with these coordinates."""
        point = self.point + self._own_slope * np.where(self._logged, np.expm1(step), step)
        return point * self._ridge_factor(point)
