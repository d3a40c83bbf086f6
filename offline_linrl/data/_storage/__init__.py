"""Our own HDF5 files."""
