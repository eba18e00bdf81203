"""Exact solvers for Σ, the covariance of the observed cells. `base.Solver` is their interface.

On the full grid of T times and S stations, ``Σ = Σ_k R_k ⊗ A_k + diag(noise)``. Each *component* k is a
correlation in time R_k (T, T) times a spatial covariance A_k (S, S). The product-sum model of Dumelle, Ver
Hoef, Fuentes and Gitelman (arXiv:2005.00952) is

    R ⊗ A + I ⊗ N + 11' ⊗ B:    a field that evolves, white noise, and station effects.

    spectral      The paper's algorithm: eigendecompositions, Woodbury updates and Helmert-Wolf blocking.
    sequential    Helmert-Wolf blocking in one sweep over time, for exponential R. Our own algorithm.
    markov        A Kalman filter and smoother.
    dense         The Cholesky factor of Σ.
    diagonal      Independent errors.

`parts` says which models each can take, and `planner` chooses among them. docs/mathematics.md has the
derivations and the full references.

Shapes use n for the observed cells, m for the gaps, c for the columns of a right-hand side, K for the
predictands and M for the target times, unless a module says otherwise. A name ``by_x`` is the derivative with
respect to x of the function being differentiated, and has the shape of x. To *whiten* is to multiply by an
inverse Cholesky factor.
"""
