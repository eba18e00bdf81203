"""Draws given the data: a free draw at the data and the target together, corrected by kriging."""

from collections.abc import Callable, Iterator

import numpy as np

from xstlmm.engine.arrays import Array, blocks
from xstlmm.engine.covariance.kernels import Kernel, WhiteKernel
from xstlmm.engine.covariance.terms import Covariance
from xstlmm.engine.posterior import Posterior
from xstlmm.engine.predict.fields import LargeRoot
from xstlmm.engine.predict.joint import Predictions
from xstlmm.engine.predict.kriging import Cells, predicted_covariance
from xstlmm.engine.predict.simulation import bytes_to_draw, draw, draw_series
from xstlmm.engine.sites import Pairs, Places, lags
from xstlmm.memory import require_room
from xstlmm.wording import counted

_BLOCK = 4e6


class _Together:
    """Free draws at the data (draws, T, S) and at a target (draws, M, G), which may share places and times."""

    def __init__(self, posterior: Posterior, covariance: Covariance, target: Places, times: Array) -> None:
        self.posterior, self.covariance, self.values = posterior, covariance, posterior.values
        sites = posterior.sites
        both = posterior.sites.places.join(target)
        _, first, place = np.unique(both.ids, return_index=True, return_inverse=True)
        self.times, time = np.unique(np.concatenate([sites.times, times]), return_inverse=True)
        self.places = both[first]
        self.tiled = bool(posterior.partition.approximation)
        self.data_times, self.target_times = np.split(time, [len(sites.times)])
        self.stations, self.targets = np.split(place, [len(sites.places)])

    def is_small(self, count: int) -> bool:
        """Whether the matrices of all places fit in memory."""
        size = bytes_to_draw(self.posterior.covariance, self.values, len(self.times), len(self.places), count)
        return size <= self.posterior.memory and not self.tiled

    def draws(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """From one root for each component if these fit in memory, and else kernel by kernel."""
        posterior = self.posterior
        if self.is_small(count):
            free = draw(self.covariance, self.values, self.places, self.times, count, rng)
            return free[:, self.data_times[:, None], self.stations], free[
                :, self.target_times[:, None], self.targets
            ]
        cells = len(self.target_times) * len(self.targets)
        job = (
            f"{counted(count, 'draw(s)')} at {counted(len(self.targets), 'place(s)')} × "
            f"{counted(len(self.target_times), 'time(s)')}"
        )
        size = bytes_to_draw(
            self.covariance.only(self.covariance.terms, interaction=False), self.values, len(self.times), 0, 0
        )
        size += 8.0 * count * (3 * cells + 4 * posterior.sites.mask.size)
        require_room(size, posterior.memory, job, "Use fewer places, times or draws")
        at_data = np.zeros((count, *posterior.sites.mask.shape))
        at_target = np.zeros((count, len(self.target_times), len(self.targets)))
        memory = posterior.memory - at_data.nbytes - at_target.nbytes
        kernels = dict.fromkeys(term.kernel for term in self.covariance.terms if term.weight(self.values))
        for kernel in (kernel for kernel in kernels if not kernel.vanishes(self.values)):
            for part, *drawn in self._of_kernel(kernel, count, memory, rng):
                at_data[part] += drawn[0]
                at_target[part] += drawn[1]
        if self.covariance.interaction:
            self._add_interaction(at_data, at_target, memory, rng)
        return at_data, at_target

    def _of_kernel(
        self, kernel: Kernel, count: int, memory: float, rng: np.random.Generator
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Blocks of draws of the terms with this kernel. Only the stations are drawn at the data's times."""
        anchors = len(self.stations)
        values = self.values
        order = np.concatenate([self.stations, np.setdiff1d(self.targets, self.stations)])
        nodes = self.places[order]
        targets = np.argsort(order)[self.targets]
        variances = kernel(Pairs(nodes), values)
        own_times = self.times[self.target_times]
        terms = [term for term in self.covariance.terms if term.kernel == kernel and term.weight(values)]

        def series(times: Array, draws: int, width: int) -> Array:
            total = np.zeros((draws, len(times), width))
            for term in terms if width else ():
                total += np.sqrt(term.weight(values)) * draw_series(
                    term.correlation, values, times, (draws, width), rng
                )
            return total

        def between(first: Array, second: Array) -> Array:
            return kernel(Pairs(nodes[first], nodes[second]), values)

        root = (
            None
            if isinstance(kernel, WhiteKernel)
            else LargeRoot(between, variances, nodes.points, anchors, memory, self.tiled)
        )
        for part in blocks(
            count, min(_BLOCK, memory / 128) / (len(own_times) * len(nodes) + len(self.times) * anchors)
        ):
            draws = part.stop - part.start
            if root is None:
                measured = series(self.times, draws, anchors)
                spread = np.sqrt(variances)
                others = series(own_times, draws, len(nodes) - anchors)
                at_data = kernel.correlated(measured[:, self.data_times], nodes[:anchors], values)
                at_data *= spread[:anchors]
                field = np.concatenate([measured[:, self.target_times], others], axis=-1)
                field = kernel.correlated(field, nodes, values) * spread
            else:
                measured = series(self.times, draws, root.measured)
                skeleton = series(own_times, draws, root.low.shape[1] - root.measured)
                at_data = measured[:, self.data_times] @ root.low[:anchors, : root.measured].T
                fields = draws * len(own_times)
                noise = np.concatenate([measured[:, self.target_times], skeleton], axis=-1).reshape(
                    fields, -1
                )
                leading = series(self.times, draws, root.leading)
                if root.leading:
                    early = leading[:, self.data_times].reshape(-1, root.leading)
                    at_data += root.remainder(early.T, anchors).T.reshape(at_data.shape)
                rest = [leading[:, self.target_times], series(own_times, draws, root.width - root.leading)]
                field = (
                    noise @ root.low.T + root.remainder(np.concatenate(rest, axis=-1).reshape(fields, -1).T).T
                )
            yield part, at_data, field.reshape(draws, len(own_times), -1)[..., targets]

    def _add_interaction(
        self, at_data: Array, at_target: Array, memory: float, rng: np.random.Generator
    ) -> None:
        """A non-separable part is one field whose nodes are cells: the measured ones, and then the target's."""
        mask = self.posterior.sites.mask
        width = len(self.places)
        measured = (self.data_times[:, None] * width + self.stations)[mask]
        wanted = self.target_times[:, None] * width + self.targets
        cells = np.concatenate([measured, np.setdiff1d(wanted, measured)])
        order = np.argsort(cells)
        targets = order[np.searchsorted(cells[order], wanted)]
        places, times = self.places[cells % width], self.times[cells // width]

        def between(first: Array, second: Array) -> Array:
            pairs = Pairs(places[first], places[second])
            lag = lags(times[first], times[second])
            return np.asarray(self.covariance.joint(pairs, lag, self.values))

        variances = np.asarray(self.covariance.joint(Pairs(places), np.zeros(len(cells)), self.values))
        root = LargeRoot(between, variances, places.points, len(measured), memory)
        for part in blocks(len(at_data), _BLOCK / len(cells)):
            low, rest = (
                rng.standard_normal((size, part.stop - part.start))
                for size in (root.low.shape[1], root.width)
            )
            field = (root.low @ low + root.remainder(rest)).T
            at_data[part, mask] += field[:, : len(measured)]
            at_target[part] += field[:, targets]


def draw_given_data(
    posterior: Posterior,
    kriged: Callable[[], Predictions],
    cells: Cells,
    kind: str,
    draws: int,
    rng: np.random.Generator,
) -> Array:
    """(draws, M, G) with the predicted mean and covariance, on the transformed scale.

    A free draw at the data and the target together is corrected by kriging its misfit to the data; a draw of
    the coefficients adds their uncertainty. The cells are ``kriged`` only once the free draw has found room.
    """
    sites = posterior.sites
    values = posterior.values
    covariance = predicted_covariance(posterior, kind)
    known = np.flatnonzero(cells.places.known)
    target = cells.places[known]
    together = _Together(posterior, covariance.without_autoregression(), target, cells.times)
    at_data, at_target = together.draws(draws, rng)
    if moving := covariance.autoregression:
        state = moving.draw(together.times, draws, rng)
        at_data += state[:, together.data_times] @ moving.kernel.weights(sites.places).T
        for part in blocks(len(target), 1024):
            at_target[..., part] += state[:, together.target_times] @ moving.kernel.weights(target[part]).T
    joint = kriged()
    if covariance.terms:
        unpredicted = posterior.covariance.only(
            [t for t in posterior.covariance.terms if t not in covariance.terms], interaction=False
        )
        if together.tiled:  # These are nuggets, which need no matrix.
            spread = np.sqrt(unpredicted(Pairs(sites.places), np.zeros(1), values))
            noise = rng.standard_normal(at_data.shape)
            for term in unpredicted.terms:
                noise = term.kernel.correlated(noise, sites.places, values)
            at_data += spread * noise
        else:
            at_data += draw(unpredicted, values, sites.places, sites.times, draws, rng)
        if sites.noise is not None:
            at_data += np.sqrt(np.where(sites.mask, sites.noise, 0)) * rng.standard_normal(at_data.shape)
        joint.subtract_kriged(at_data, at_target)
    result = np.tensordot(rng.standard_normal((draws, len(joint.leverage))), joint.leverage, 1)
    result += joint.mean
    for drawn, random in zip(result, at_target, strict=True):
        drawn[:, known] += random * joint.scale[:, known]
    if not posterior.data.gaussian and kind == "observation":
        limit = posterior.at_bounds(cells.times, cells.places)
        np.copyto(result, limit, where=np.isfinite(limit + joint.mean))
    return result
