"""Station files as people have them, read into station × time Datasets.

Text goes through `files`, `text`, `header` and `delimited` to a `Table`, and through `long` or `wide` to
`Readings`. NetCDF goes through `decoding` and `geometries`. `unstack` puts readings on one time axis.
"""
