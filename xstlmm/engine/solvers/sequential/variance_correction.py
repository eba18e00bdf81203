"""What the effects of all spans add to prediction variances in one of them.

The predicted quantities ride along the chain as rows of its covariance that nothing observes. A quantity at a time in
a span is made of *parts* with known loadings: one for each profile of low rank; for each series one that decays from
the end of the span before; and for each series one that leads on to the span's own end.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.correlations import decayed, renewed
from xstlmm.engine.solvers.sequential.span_filter import SpanFilter


class VarianceCorrection(NamedTuple):
    """With c₀ the quantities' covariance under a span's Σ₀, ``g = Z' Σ₀⁻¹ c₀``, and w the loadings of the L parts:

        c' Σ⁻¹ c = c₀' Σ₀⁻¹ c₀ - g' spread g + 2 Σ_l w_l shrunk_l g + Σ_lm w_l w_m steady_lm.

    ``shrunk`` is (L, K, q). ``steady`` is (L, L, K, K), or its diagonal (L, L, K).
    """

    posterior: Array
    linear: Array
    quadratic: Array


def _pairs(left: Array, right: Array, count: int, *, full: bool) -> Array:
    """From two matrices (n, L K), the products of all their columns, or only of those of one quantity."""
    parts = left.shape[1] // count
    if full:
        return (left.T @ right).reshape(parts, count, parts, count).swapaxes(1, 2)
    return np.einsum("nlk,nmk->lmk", *(side.reshape(len(side), parts, count) for side in (left, right)))


def variance_corrections(
    filtered: SpanFilter, low_rank: Array, series: Array, rates: Array, *, full: bool
) -> Iterator[VarianceCorrection]:
    """One for each span.

    ``steady`` (r, K, n) and ``series`` (s, K, n) are the quantities' covariances with each effect of low rank and
    with each series, over all stations and time effects. ``rates`` (s,) are the series'.
    """
    (profiles, count, size), carrying = low_rank.shape, len(low_rank) + len(series)
    # As columns over C: the covariances of the parts that are carried. And how much of them the past has explained.
    crossed = np.einsum("rki,rl->rilk", low_rank, np.eye(profiles)).reshape(profiles * size, profiles * count)
    explained = np.zeros((carrying, carrying, *(count,) * (1 + full)))
    for index, (summary, step) in enumerate(zip(filtered.summaries, filtered.updates, strict=True)):
        arrived, effects = profiles + len(series) * (index > 0), step.white.shape[1]
        parts, known = arrived + len(series) * (index < len(filtered.transitions)), slice(arrived * count)
        linear = np.zeros((effects, parts * count))
        linear[step.incoming, known] = filtered.observed(index, crossed)
        rest = white = step.white[:, step.incoming] @ linear[step.incoming]
        total = _pairs(white, white, count, full=full)
        total[:arrived, :arrived] += explained[:arrived, :arrived]
        if index < len(filtered.transitions):
            transition, active = filtered.transitions[index], filtered.active[index + 1]
            onward, new = -transition.update.T @ white, series[..., active].reshape(-1, len(active)).T
            transition.onto(onward[:, known], crossed)
            onward[-len(active) :, known.stop :] = new
            informed = filtered.smoother_adjoints[index + 1].by_covariance @ onward
            linear -= transition.cross.T @ informed
            rest = white - transition.update @ informed
            total += _pairs(onward, informed, count, full=full)

            # On to the span's end, where the series' parts have decayed and taken in the span's own.
            decay = np.append(np.ones(profiles), decayed(rates * summary.lag))
            scale, ended = np.repeat(decay[:arrived], count), np.zeros((len(white), carrying * count))
            own = (series[..., summary.rows].reshape(-1, len(summary.rows)) @ summary.basis).T
            ended[:, profiles * count :] = last = step.white[:, step.incoming.stop :] @ own
            ended[:, known] += scale * white[:, known]
            explained.T[:] *= np.outer(decay, decay)
            explained += _pairs(ended, ended, count, full=full)
            crossed = np.zeros((len(onward), carrying * count))
            crossed[:, profiles * count :] = -transition.update.T @ last
            crossed[-len(active) :, profiles * count :] += (
                np.repeat(renewed(rates, summary.lag)[0], count) * new
            )
            crossed[:, known] += scale * onward[:, known]
        linear -= step.update.T @ rest
        yield VarianceCorrection(
            filtered.smoother_adjoints[index].posterior, linear.T.reshape(parts, count, effects), total
        )
