"""Classic NetCDF."""
