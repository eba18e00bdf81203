"""How readings relate to the Gaussian field: transforms, censoring and heavy tails, by expectation propagation."""
