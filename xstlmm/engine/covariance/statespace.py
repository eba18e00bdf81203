"""Time correlations that are Markov in a small state, and products with them in linear time."""

from dataclasses import dataclass

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance import matern
from xstlmm.engine.covariance.correlations import Correlation, Decay, decayed

# By smoothness: the companion matrix of (D + 1)^d, and the covariance of the process and its derivatives.
_MATERN = {
    0.5: ([[-1.0]], [[1.0]]),
    1.5: ([[0.0, 1], [-1, -2]], [[1.0, 0], [0, 1]]),
    2.5: ([[0.0, 1, 0], [0, 0, 1], [-1, -3, -3]], [[1, 0, -1 / 3], [0, 1 / 3, 0], [-1 / 3, 0, 1]]),
}
_TURN = np.array([[0.0, -1], [1, 0]])
_BLOCK = 32


@dataclass(frozen=True, eq=False)
class StateSpace:
    """A state of d numbers whose first is the process: over a lag h it is multiplied by ``F(h)``.

    ``F(h) = exp(-rate h) exp(h motion)``, where ``motion`` is nilpotent, or a rotation at ``frequency``. The
    correlation is ``(F(h) stationary)[0, 0]``. For a parameter θ, ``dF/dθ = h slopes[θ] F``.
    """

    rate: float
    motion: Array
    frequency: float
    stationary: Array
    slopes: dict[str, Array]

    @property
    def order(self) -> int:
        """d."""
        return len(self.stationary)

    def transition(self, h: Array) -> Array:
        """F, shape (..., d, d)."""
        h, identity = np.asarray(h)[..., None, None], np.eye(self.order)
        if self.frequency:
            moved = np.cos(self.frequency * h) * identity + np.sin(self.frequency * h) * _TURN
        else:
            h = np.minimum(h, 150 / self.rate)
            moved = identity + h * self.motion + h * h / 2 * (self.motion @ self.motion)
        return decayed(self.rate * h) * moved

    def derivative(self, h: Array, name: str) -> Array:
        """dF/dθ, shape (..., d, d)."""
        return np.asarray(h)[..., None, None] * (self.slopes[name] @ self.transition(h))

    def noise(self, transition: Array) -> Array:
        """The covariance of what is new after each transition."""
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
            correlation.period: -2 * np.pi / period**2 * _TURN,
        }
        return StateSpace(3 / reach, _TURN, 2 * np.pi / period, identity, slopes)
    companion, stationary = (np.array(matrix) for matrix in _MATERN[order - 0.5])
    rate = matern.rate(order - 0.5) / reach
    return StateSpace(
        rate, rate * (companion + identity), 0.0, stationary, {correlation.range: -rate / reach * companion}
    )


class Convolution:
    """Products with K (T, T), a Markov correlation at increasing times or its derivative by ``name``.

    Times are cut into blocks. Within a block K is formed; all earlier and all later blocks reach it through
    one carried state each. The derivative is a correlation of the same kind, with the state (x, dx/dθ).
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
        self._inside, self._across = inside, transition(offsets[:, -1])
        self._arriving = np.concatenate([from_end @ source, from_start @ source], axis=2).mT
        self._leaving = np.concatenate([from_start[:, :, output], from_end[:, :, output]], axis=2)

    def __call__(self, columns: Array) -> Array:
        """``K @ columns`` for columns (c, T, S)."""
        (count, times, width), (runs, size, _) = columns.shape, self._across.shape
        padded = np.empty((count, runs * _BLOCK, width))
        padded[:, :times], padded[:, times:] = columns, 0
        cut = padded.reshape(count, runs, _BLOCK, width)
        arriving = (self._arriving @ cut).transpose(1, 2, 0, 3).reshape(runs, 2, size, count * width)
        carried = np.zeros(arriving.shape)
        for side, order in enumerate((1, -1)):
            # A running sum that fades, by doubling the reach of each block's state.
            state, across, reach = carried[::order, side][1:], self._across[::order][:-1].copy(), 1
            state[:] = arriving[::order, side][:-1]
            while reach < len(state) and np.abs(across[reach:]).max() > 1e-40:
                state[reach:] += across[reach:] @ state[:-reach]
                across[reach:], reach = across[reach:] @ across[:-reach], 2 * reach
        result = self._inside @ cut
        result += np.matmul(
            self._leaving, carried.reshape(runs, 2 * size, count, width).transpose(2, 0, 1, 3), out=cut
        )
        return result.reshape(padded.shape)[:, :times]
