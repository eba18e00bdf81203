"""Trusting what a record says about near stations more than what it says about distant ones.

Divide a learned matrix on both sides by the symmetric root of the family's. Its sampling error is then alike in all
S² entries, while what the family gets wrong lies mostly between neighbours. So each entry keeps its own share.
"""

import numpy as np

from xstlmm.engine.arrays import Array
from xstlmm.engine.sites import Pairs, Places

CONDITION = 1e8
"""A matrix is divided by only so far as this condition allows."""
_TIE = 1e-9


def remoteness(stations: Places) -> Array:
    """(S, S): about k where each of two stations is the other's k-th neighbour, however dense the network is there."""
    distance = Pairs(stations, stations).distance
    nearer = np.array([np.sort(row).searchsorted(row * (1 - _TIE)) for row in distance])
    return np.asarray(np.sqrt(nearer * nearer.T))


def _valid(shares: Array) -> Array:
    """Nearly these shares, positive semi-definite and with the same diagonal."""
    sizes, vectors = np.linalg.eigh(shares)
    found = (vectors * np.maximum(sizes, 0)) @ vectors.T
    factors = np.sqrt(shares.diagonal() / found.diagonal())
    return np.asarray(found * np.outer(factors, factors))


def tapered(change: Array, matrix: Array, shares: Array, *, inverse: bool = False) -> Array:
    """What is kept of each (S, S) block of a ``change`` to the ``matrix``; or of the G in ``K G K``, if ``inverse``.

    The ``shares`` (S, S) lie in (0, 1]. By Schur's product theorem a valid covariance stays valid.
    """
    sizes, vectors = np.linalg.eigh(matrix)
    roots = np.maximum(sizes, sizes[-1] / CONDITION) ** (-0.5 if inverse else 0.5)
    blocks = len(change) // len(matrix)
    inward, outward = (np.kron(np.eye(blocks), (vectors * part) @ vectors.T) for part in (1 / roots, roots))
    found = outward @ (np.tile(_valid(shares), (blocks, blocks)) * (inward @ change @ inward)) @ outward
    return np.asarray((found + found.T) / 2)
