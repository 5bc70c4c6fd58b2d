"""Many runs side by side, on local cores or a Dask cluster."""
