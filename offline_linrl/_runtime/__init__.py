"""What the machine offers: memory, threads, compiled kernels and a Dask cluster."""
