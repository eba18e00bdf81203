"""The Markov solver: a Kalman filter and its backward pass, exact for any gaps and linear in time."""
