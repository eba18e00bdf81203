"""Starting values from the moments of the least-squares residuals."""

import numpy as np

from xstlmm.engine.arrays import Array, Values
from xstlmm.engine.covariance.families import Family
from xstlmm.engine.covariance.parameters import Extent, Kind, Parameter
from xstlmm.engine.data import ModelData


def _mean(values: Array, mask: Array, axis: int | None = None) -> Array:
    return (values * mask).sum(axis=axis, keepdims=axis is not None) / np.maximum(
        mask.sum(axis=axis, keepdims=axis is not None), 1
    )


def _semivariance(first: Array, second: Array, both: Array, otherwise: float) -> float:
    return float(_mean((first - second) ** 2, both)) / 2 if both.any() else otherwise


def _period(residuals: Array, times: Array, step: float) -> float:
    """The period at which the stations' summed periodogram stands highest above a random walk's."""
    index = np.rint((times - times[0]) / max(step, np.ptp(times) / 1e5)).astype(int)
    step, length = np.ptp(times) / index[-1], 4 * (index[-1] + 1)
    series = np.zeros((index[-1] + 1, min(residuals.shape[1], 20)))
    series[index] = residuals[
        :, np.argsort(-np.count_nonzero(residuals, axis=0), kind="stable")[: series.shape[1]]
    ]
    frequency = np.fft.rfftfreq(length, step)[4:]
    power = (np.abs(np.fft.rfft(series, length, axis=0)[4:]) ** 2).sum(axis=1)
    return float(1 / frequency[np.argmax(power * np.sqrt(frequency))])


def starting_values(data: ModelData, family: Family, extent: Extent, known: Values) -> dict[str, float]:
    """A value for every parameter of the family. ``known`` holds those of the transform."""
    sites = data.sites
    mask, residuals = sites.mask, data.least_squares(known)[1]
    total = float(_mean(residuals**2, mask))
    # At one time, nothing tells a station's effect from the rest.
    station = _mean(residuals - _mean(residuals, mask, 1), mask, 0) * (len(mask) > 1)
    moving = (residuals - station) * mask
    time = _mean(moving, mask, 1)
    rest = max(float(_mean((moving - time) ** 2, mask)), 0.01 * total)
    spread = max(float(_mean(moving**2, mask)), rest)

    # What near neighbours do not share is taken for noise; the loss of memory over one step gives the range.
    nearest = sites.neighbours.nearest
    unshared = min(_semivariance(moving, moving[:, nearest], mask & mask[:, nearest], rest), rest)
    noise = max(0.6 * unshared, 0.01 * rest)
    change = _semivariance(moving[1:], moving[:-1], mask[1:] & mask[:-1], spread)
    memory = float(np.clip(1 - (change - noise) / (spread - noise), 0.2, 0.95))
    station_spread = max(float(np.mean(station**2)), 0.01 * rest)
    time_spread = max(float(np.mean(time**2)), 0.01 * rest)
    guesses = {
        "space_variance": station_spread,
        "space_nugget": 0.3 * station_spread,
        "time_variance": 0.3 * time_spread,
        "time_nugget": 0.1 * time_spread,
        "interaction_variance": spread - noise,
        "nugget": noise if "interaction_variance" in family.parameters else rest,
        "variance": total,
        "space_nugget_share": float(np.clip(unshared / spread, 0.05, 0.8)),
        "time_nugget_share": 0.2,
        "time_ar1": memory,
    }
    if len(mask) == 1:
        guesses |= {"space_variance": spread - noise, "nugget": noise}
    if "transient_variance" in family.parameters:
        guesses |= {
            "interaction_variance": 0.6 * (spread - noise),
            "transient_variance": 0.4 * (spread - noise),
        }
        guesses |= {"nugget": 0.6 * noise, "interaction_nugget": 0.4 * noise}
    if "time_ar1" not in family.parameters:
        guesses["time_ma1"] = 0.5

    def by_kind(parameter: Parameter) -> float:
        match parameter.kind:
            case Kind.VARIANCE:
                return 0.1 * rest / extent.slope_square(parameter)
            case Kind.DISTANCE:
                fall = np.clip((unshared - noise) / (spread - noise), 0.02, 0.7)
                reach = min(3 * extent.space.typical / -np.log1p(-fall), 2 * extent.space.longest)
                return float(reach) * parameter.guess
            case Kind.STRETCH:
                return extent.stretch(
                    parameter, float(np.sqrt(extent.space.typical * extent.space.longest)) / 3
                )
            case Kind.DURATION:
                return float(3 * extent.time.typical / -np.log(memory)) * parameter.guess
            case Kind.PERIOD:
                return _period(moving, sites.times, extent.time.typical)
        return {Kind.SMOOTHNESS: 0.6, Kind.RATIO: 1.0, Kind.SHARE: 0.5}.get(parameter.kind, 0.0)

    return {
        name: guesses[name] if name in guesses else by_kind(parameter)
        for name, parameter in family.parameters.items()
    }
