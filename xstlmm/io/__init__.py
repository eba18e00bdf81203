"""Station files as people have them, read into station × time Datasets.

`tables` and `netcdf` each give `Readings`, and `unstack` puts readings on one time axis.
"""
