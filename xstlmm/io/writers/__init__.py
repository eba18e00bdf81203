"""Results to files, in the format that the name promises, and whole or not at all."""
