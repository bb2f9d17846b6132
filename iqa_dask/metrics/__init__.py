"""One file a metric, and one registry. Nothing here knows of Dask, storage or image files."""
