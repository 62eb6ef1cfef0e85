"""XDMF 2 and 3: an XML index into arrays that are mostly in HDF5 files."""
