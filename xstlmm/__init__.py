"""Exact, fast spatio-temporal linear mixed models for station data in xarray."""
