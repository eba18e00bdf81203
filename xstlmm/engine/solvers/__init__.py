"""Exact solvers for the covariance of the observed cells. `base.Solver` is their contract."""
