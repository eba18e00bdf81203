"""Choices that held-out data make: what to learn from a record, and how far to trust it."""
