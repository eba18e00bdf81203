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
_ROTATION = np.array([[0.0, -1], [1, 0]])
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
            moved = np.cos(self.frequency * h) * identity + np.sin(self.frequency * h) * _ROTATION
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
            correlation.period: -2 * np.pi / period**2 * _ROTATION,
        }
        return StateSpace(3 / reach, _ROTATION, 2 * np.pi / period, identity, slopes)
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
            # A running sum that fades, by doubling the reach of each block's state.
            carried = side.transpose(2, 0, 3, 1)[..., ::order]
            state = carried[..., :-1].copy()
            for reach, across in scan:
                state[..., reach:] += np.einsum("ijr,jcsr->icsr", across, state[..., :-reach])
            carried[..., 0], carried[..., 1:] = 0, state
        result = (self._from_states @ flat).reshape(kinds, _BLOCK, *stacked.shape[2:])
        return _by_block(result).reshape(count, self._blocks * _BLOCK, width)[:, :times]


def _by_block(stacked: Array) -> Array:
    """A view (c, block, row, S) of (kind, row, alike block, c, S), where there is one kind or one of each."""
    return (stacked[0].swapaxes(0, 1) if len(stacked) == 1 else stacked[:, :, 0]).transpose(2, 0, 1, 3)


def _doublings(across: Array) -> list[tuple[int, Array]]:
    """The transitions (d, d, blocks) over 1, 2, 4, … blocks, as far as they leave a trace."""
    found, reach, across = [], 1, across.transpose(1, 2, 0).copy()
    while reach < across.shape[2] and np.abs(across[..., reach:]).max() > 1e-30:
        found.append((reach, across[..., reach:].copy()))
        across[..., reach:] = np.einsum("ijr,jkr->ikr", across[..., reach:], across[..., :-reach])
        reach *= 2
    return found
