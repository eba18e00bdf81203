"""Censored values and heavy tails: each such reading is replaced by a Gaussian pseudo-value with a noise of its own."""
