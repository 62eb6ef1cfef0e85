"""Matrices read in blocks, and sweeps over them on threads and MPI ranks."""
