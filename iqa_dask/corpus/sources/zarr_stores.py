"""Recognising the two kinds of zarr store. Their own modules load zarr, which is slow, so that waits until then."""

from iqa_dask.corpus.corpus import Corpus
from iqa_dask.corpus.request import SourceRequest
from iqa_dask.errors import UsageError
from iqa_dask.storage.marker import read_marker


def open_zarr_store(request: SourceRequest) -> Corpus | None:
    """Open a pack store, or a user's group of pixel arrays."""
    if request.is_glob:
        return None
    store = request.location
    marker = read_marker(store)
    if marker and marker["kind"] != "pack":
        raise UsageError(f"{store} holds results, not images; give the images as SOURCE.")
    if not marker and not any((store / name).stat() for name in ("zarr.json", ".zgroup", ".zarray")):
        return None
    if request.reference:
        raise UsageError(f"{store} is a zarr store, which holds its own references; leave out --reference.")
    if marker:
        from iqa_dask.corpus.sources.pack_store import open_pack

        return open_pack(request.database, store, request.selection)
    from iqa_dask.corpus.sources.pixel_store import open_pixel_store

    return open_pixel_store(request.database, store, request.selection, request.data_range)
