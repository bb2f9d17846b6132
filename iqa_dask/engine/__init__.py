"""Batches, tiles, the cluster and retries: the only place that knows Dask."""
