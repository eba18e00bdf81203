"""dask graphs: many fits, lazy prediction and lazy filling."""
