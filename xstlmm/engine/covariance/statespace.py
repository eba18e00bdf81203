"""State-space forms of correlations in time, and products with their matrices in linear time.

A stationary process is Markov in a state x of d numbers, the first of which is the process itself, if

    x(t + h) = F(h) x(t) + noise,    correlation(h) = (F(h) P)[0, 0],

where P is the state's stationary covariance and the noise has the covariance ``P - F(h) P F(h)'``.

The Matérn correlation with ν = d - 1/2 has such a form (Hartikainen and Särkkä, 2010). Its state is the process
and its first d - 1 derivatives by ``rate × t``, and ``F(h) = exp(rate h C)``, with C the companion matrix of
``(s + 1)^d``. The exponential correlation is the case d = 1. An exponential times a cosine has d = 2, and F is
a damped rotation.
"""

from dataclasses import dataclass

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance import matern
from xstlmm.engine.covariance.correlations import Correlation, Decay, decayed

# By smoothness: the companion matrix of (s + 1)^d, and the covariance of the process and its derivatives.
_MATERN = {
    0.5: ([[-1.0]], [[1.0]]),
    1.5: ([[0.0, 1], [-1, -2]], [[1.0, 0], [0, 1]]),
    2.5: ([[0.0, 1, 0], [0, 0, 1], [-1, -3, -3]], [[1, 0, -1 / 3], [0, 1 / 3, 0], [-1 / 3, 0, 1]]),
}
_ROTATION = np.array([[0.0, -1], [1, 0]])
_BLOCK = 32


@dataclass(frozen=True, eq=False)
class StateSpace:
    """One correlation's state-space form, with ``F(h) = exp(-rate h) exp(h G)``.

    Attributes
    ----------
    rate : float
        The decay rate.
    motion, frequency
        G (d, d) is the nilpotent ``motion``; or, if ``frequency`` is not zero, it generates a rotation at that
        angular frequency.
    stationary : (d, d) array
        P.
    slopes : dict of str to (d, d) array
        For each parameter θ, the matrix with ``dF/dθ = h slopes[θ] F``.
    """

    rate: float
    motion: Array
    frequency: float
    stationary: Array
    slopes: dict[str, Array]

    @property
    def order(self) -> int:
        """d, the size of the state."""
        return len(self.stationary)

    def transition(self, h: Array) -> Array:
        """F(h) for an array of lags, shape (..., d, d)."""
        h, identity = np.asarray(h)[..., None, None], np.eye(self.order)
        if self.frequency:
            moved = np.cos(self.frequency * h) * identity + np.sin(self.frequency * h) * _ROTATION
        else:
            h = np.minimum(h, 150 / self.rate)
            moved = identity + h * self.motion + h * h / 2 * (self.motion @ self.motion)
        return decayed(self.rate * h) * moved

    def derivative(self, h: Array, name: str) -> Array:
        """dF/dθ for the parameter ``name``, shape (..., d, d)."""
        return np.asarray(h)[..., None, None] * (self.slopes[name] @ self.transition(h))

    def noise(self, transition: Array) -> Array:
        """The noise covariance ``P - F P F'`` for transitions F (..., d, d)."""
        return self.stationary - transition @ self.stationary @ transition.swapaxes(-1, -2)


def state_order(correlation: Correlation, known: Values) -> int:
    """The size d of the correlation's state given the parameters in ``known``, or 0 if it is not Markov."""
    if not isinstance(correlation, Decay):
        return 0
    if correlation.shape == "exponential":
        return 2 if correlation.period else 1
    smoothness = known.get(str(correlation.smoothness))
    return round(smoothness + 0.5) if smoothness in _MATERN else 0


def state_space(correlation: Correlation, values: Values) -> StateSpace | None:
    """The correlation's Markov form, if it has one."""
    order = state_order(correlation, values)
    if not order or not isinstance(correlation, Decay):
        return None
    reach, identity = values[correlation.range], np.eye(order)
    if correlation.period:
        period = values[correlation.period]
        slopes = {
            correlation.range: 3 / reach**2 * identity,
            correlation.period: -2 * np.pi / period**2 * _ROTATION,
        }
        return StateSpace(3 / reach, _ROTATION, 2 * np.pi / period, identity, slopes)
    companion, stationary = (np.array(matrix) for matrix in _MATERN[order - 0.5])
    rate = matern.rate(order - 0.5) / reach
    return StateSpace(
        rate, rate * (companion + identity), 0.0, stationary, {correlation.range: -rate / reach * companion}
    )


class Convolution:
    """Products with K (T, T) in O(T) operations, for a Markov correlation at increasing ``times``.

    K is the correlation matrix, or its derivative by the parameter ``name``. It is semiseparable, because
    ``F(g + h) = F(g) F(h)``. So the times are cut into blocks of 32, and only the diagonal blocks of K are
    formed. All earlier blocks contribute through one state vector, and all later blocks through another, each
    found by a prefix scan. The derivative has the same structure, with the state (x, dx/dθ) and the transition
    ``[[F, 0], [dF/dθ, F]]``. The blocking is our own.
    """

    def __init__(
        self, correlation: Correlation, values: Values, times: Array, name: str | None = None
    ) -> None:
        model = state_space(correlation, values)
        assert model is not None

        def transition(h: Array) -> Array:
            step = model.transition(h)
            return step if name is None else np.block([[step, 0 * step], [model.derivative(h, name), step]])

        source, output = model.stationary[0], 0
        if name is not None:
            source, output = np.append(source, 0 * source), model.order
        starts = np.arange(0, len(times), _BLOCK)[:, None]
        padded = np.append(times, times[-1] + (times[-1] - times[-2]) * np.arange(1, _BLOCK + 1))
        offsets = padded[starts + np.arange(_BLOCK + 1)] - times[starts]
        alike = offsets[:1] if (offsets == offsets[0]).all() else offsets  # Even steps make all blocks alike.
        since, length = alike[:, :-1], alike[:, -1:]
        lag = np.abs(since[:, :, None] - since[:, None])
        inside = (
            correlation(lag, values) if name is None else correlation.derivatives(lag, values, [name])[name]
        )
        from_start, from_end = transition(since), transition(length - since)
        self._to_states = np.concatenate([from_end @ source, from_start @ source], axis=2).mT
        self._from_states = np.concatenate([inside, from_start[:, :, output], from_end[:, :, output]], axis=2)
        across = transition(offsets[:, -1])
        self._blocks = len(across)
        self._scans = {order: _doublings(across[::order][:-1]) for order in (1, -1)}

    def __call__(self, columns: Array) -> Array:
        """``K @ columns`` for columns (c, T, S)."""
        (count, times, width), (kinds, states, _) = columns.shape, self._to_states.shape
        whole, rest = divmod(times, _BLOCK)
        # Blocks that are alike lie side by side, so that one product serves them all. Their states follow below.
        stacked = np.empty((kinds, _BLOCK + states, self._blocks // kinds, count, width))
        given = _by_block(stacked)
        given[:, :whole, :_BLOCK] = columns[:, : times - rest].reshape(count, whole, _BLOCK, width)
        given[:, whole:, :rest] = columns[:, None, times - rest :]
        given[:, whole:, rest:_BLOCK] = 0
        flat = stacked.reshape(kinds, _BLOCK + states, stacked[0, 0].size)
        np.matmul(self._to_states, flat[:, :_BLOCK], out=flat[:, _BLOCK:])
        sides = np.split(given[:, :, _BLOCK:], 2, axis=2)
        for side, (order, scan) in zip(sides, self._scans.items(), strict=True):
            # The prefix scan: each round doubles the number of blocks that a state has summed.
            carried = side.transpose(2, 0, 3, 1)[..., ::order]
            state = carried[..., :-1].copy()
            for reach, across in scan:
                state[..., reach:] += np.einsum("ijr,jcsr->icsr", across, state[..., :-reach])
            carried[..., 0], carried[..., 1:] = 0, state
        result = (self._from_states @ flat).reshape(kinds, _BLOCK, *stacked.shape[2:])
        return _by_block(result).reshape(count, self._blocks * _BLOCK, width)[:, :times]


def _by_block(stacked: Array) -> Array:
    """View (kind, row, block of that kind, c, S) as (c, block, row, S). All blocks are of one kind, or none alike."""
    return (stacked[0].swapaxes(0, 1) if len(stacked) == 1 else stacked[:, :, 0]).transpose(2, 0, 1, 3)


def _doublings(across: Array) -> list[tuple[int, Array]]:
    """The transitions (d, d, blocks) over 1, 2, 4, … blocks for the prefix scan, until they are negligible."""
    found, reach, across = [], 1, across.transpose(1, 2, 0).copy()
    while reach < across.shape[2] and np.abs(across[..., reach:]).max() > 1e-30:
        found.append((reach, across[..., reach:].copy()))
        across[..., reach:] = np.einsum("ijr,jkr->ikr", across[..., reach:], across[..., :-reach])
        reach *= 2
    return found
