"""Many files and huge files, in one process or on a Dask cluster."""
