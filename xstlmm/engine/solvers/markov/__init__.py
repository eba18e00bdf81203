"""The Markov solver: a Kalman filter and smoother, exact for any gaps and linear in the number of times.

Every component but the white one is written in state-space form (see `covariance.statespace`):

    x_t = M_t x_(t-1) + η_t,    η_t ~ N(0, Q_t)        the state, of n numbers, with the stationary covariance P∞
    y_t = H_t x_t + ε_t,        ε_t ~ N(0, N_t)        the values of the k stations that report at time t

N_t is the white component's matrix N at those stations, plus any known noise. The recursions are the standard
ones of Durbin and Koopman (2012), who write T for M and Z for H. In this package n is the size of the state.

    state             The layout of the state, and products with M and H.
    recursions        The filter and the smoother for the covariances.
    solver            The same for the means, and the `Solver` interface.
    adjoint           The derivatives of the log determinant.
    quadratic_forms, autoregression
                      Prediction variances.
    stations          Each station's block of Σ⁻¹.
"""
