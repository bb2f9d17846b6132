"""What makes a shipped model that `iqa-dask train` alone does not. None of it is installed."""
