"""From data to parameters: the likelihood, its searches, and weighted least squares."""
