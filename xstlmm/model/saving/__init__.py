"""Saved fits: their format, and the NetCDF beneath it."""
