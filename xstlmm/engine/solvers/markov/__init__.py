"""The Markov solver: a Kalman filter and its backward pass, exact for any gaps and linear in time."""

from xstlmm.engine.solvers.markov.solver import MarkovSolver

__all__ = ["MarkovSolver"]
