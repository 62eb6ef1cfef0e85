"""HDF5, which includes NetCDF 4."""
