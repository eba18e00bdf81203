"""Which variables of a Dataset are its positions, times and ids."""
