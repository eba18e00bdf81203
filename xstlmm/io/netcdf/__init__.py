"""NetCDF files: stations in any CF layout, and grids."""
