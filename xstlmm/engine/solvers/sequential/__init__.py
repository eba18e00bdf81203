"""The sequential solver: Helmert-Wolf blocking in one sweep over time, at a cost linear in the number of gaps.

It factorises ``Σ = R ⊗ A + I ⊗ N + Z B Z'`` on the observed cells, where R is exponential in time and Z is the
design of random effects such as station effects. Removing the gaps from the full grid's precision is the idea
of Dumelle, Ver Hoef, Fuentes and Gitelman (arXiv:2005.00952, section 3.2). Doing so without forming the gaps'
matrix is our own algorithm, which docs/mathematics.md derives. The modules, in the order in which to read them:

    modes, bridges            The full grid as independent series, each inverted by a scalar Kalman filter.
    gaps, scaling, sweep      The Cholesky factor of the gaps' block of the full grid's precision.
    span_factors, span        Those steps for one span, which is a period with the stations that report in it.
    time_effects              Time effects with their own range, as further modes.
    span_update, span_filter  The random effects, and a Kalman filter from span to span.
    adjoint                   The derivatives of the log determinant, by the sweep in reverse.
    quadratic_forms, variance_correction
                              Prediction variances.
    costs, layout, solver     Where to cut the record into spans, and the `Solver` interface.

Notation, besides that of `solvers`:

    J    The number of modes: one for each station of a span, and one for each time effect with its own range.
    u    A profile: the known function of time that multiplies a random effect. A station effect has u = 1.
    r    The number of profiles. Each has one effect in each mode, so Z has q = r J columns.
    Σ₀   The covariance of a span's observed cells without the random effects.
    Ψ    The covariance (q, q) of the effects given all the data.

Three letters serve twice. In formulas, K is the full grid's precision, M is its block at the gaps, and q_t is a
Kalman gain. In shapes they are counts: of predictands, target times and effects.

A time is *sparse* if it is left out of the full grid because few stations report at it, and *full* otherwise.
"""
