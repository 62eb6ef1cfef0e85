"""Files of plain arrays: NumPy, HDF5, NetCDF, Zarr, MATLAB and the like."""
