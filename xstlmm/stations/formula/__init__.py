"""Formulas: from text to terms, and from terms to columns. No part of a formula is run as Python."""
