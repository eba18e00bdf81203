"""The part of ``c' Σ⁻¹ c`` that comes from the random effects and from the other spans. The derivation is our own.

The predictands are appended to the state of `span_filter` as rows that are never observed, as in fixed-point
smoothing. A predictand at a time within a span is a sum of L *parts*, each times a known loading: one part for
each rank-one profile, and for each series one for either boundary profile that the span has (see `span`). The
parts do not depend on the time, so their covariances are computed once for each span.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.covariance.correlations import decayed, renewed
from xstlmm.engine.solvers.sequential.span_filter import SpanFilter


class VarianceCorrection(NamedTuple):
    """The terms that turn one span's ``c₀' Σ₀⁻¹ c₀`` into ``c' Σ⁻¹ c``, for K predictands.

    With c₀ their covariance with the span's data under Σ₀, ``g = Z' Σ₀⁻¹ c₀``, and w the loadings of the L
    parts, ``c' Σ⁻¹ c`` is the symmetric part of

        c₀' Σ₀⁻¹ c₀ - g' posterior g + 2 Σ_l w_l linear_l g + Σ_lm w_l w_m quadratic_lm.

    ``posterior`` is Ψ (q, q), and ``linear`` is (L, K, q). ``quadratic`` is (L, L, K, K), or its diagonal (L,
    L, K).
    """

    posterior: Array
    linear: Array
    quadratic: Array


def _pairs(left: Array, right: Array, count: int, *, full: bool) -> Array:
    """``left' right`` for two matrices (n, L K), as (L, L, K, K), or its diagonal (L, L, K) unless ``full``."""
    parts = left.shape[1] // count
    if full:
        return (left.T @ right).reshape(parts, count, parts, count).swapaxes(1, 2)
    return np.einsum("nlk,nmk->lmk", *(side.reshape(len(side), parts, count) for side in (left, right)))


def variance_corrections(
    filtered: SpanFilter, low_rank: Array, series: Array, rates: Array, *, full: bool
) -> Iterator[VarianceCorrection]:
    """The correction for each span, in order of time. n counts all stations and time effects.

    Parameters
    ----------
    filtered : SpanFilter
        The filter over the spans.
    low_rank : (r, K, n) array
        The predictands' covariance with the effects of each rank-one profile.
    series : (s, K, n) array
        Their covariance with each exponential series at lag zero.
    rates : (s,) array
        The series' decay rates.
    full : bool
        Whether covariances between different predictands are wanted.
    """
    (profiles, count, size), carrying = low_rank.shape, len(low_rank) + len(series)
    # `crossed` is the parts' covariance with the state, and `explained` their covariance that earlier spans explain.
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

            # Move to the span's end: the series' parts decay, and gain the span's innovations.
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
