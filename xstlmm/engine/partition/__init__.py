"""Which stations are factorised together: all of them, or the blocks of a Vecchia approximation."""
