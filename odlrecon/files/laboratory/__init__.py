"""Readers for laboratories and synchrotrons: HDF5, MATLAB, TIFF and bare arrays."""
