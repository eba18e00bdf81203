"""Estimating the covariance parameters: the Newton search, its starts, and weighted least squares."""
