"""Where and when to predict: a user's target in the terms of a fit, and the labels of its results."""
