"""dask graphs: many fits, and lazy prediction."""
