"""Every kind of source, and the way from SOURCE and --reference to a corpus."""

import re
from collections.abc import Callable
from dataclasses import replace

from iqa_dask.corpus.corpus import Corpus
from iqa_dask.corpus.globs import selector
from iqa_dask.corpus.request import SourceRequest
from iqa_dask.corpus.sources.folder import open_folder, open_image
from iqa_dask.corpus.sources.in_memory import open_in_memory
from iqa_dask.corpus.sources.manifest import open_manifest
from iqa_dask.corpus.sources.rated_databases import open_rated_database
from iqa_dask.corpus.sources.shards.source import open_folder_with_archives, open_shards
from iqa_dask.corpus.sources.zarr_stores import open_zarr_store
from iqa_dask.errors import UsageError
from iqa_dask.storage.location import Location
from iqa_dask.tables import with_attributes

# Each returns None for a source that is not of its kind. The first that opens it wins, and the last takes anything.
SOURCES: tuple[Callable[[SourceRequest], Corpus | None], ...] = (
    open_in_memory,
    open_shards,
    open_folder_with_archives,
    open_manifest,
    open_image,
    open_zarr_store,
    open_rated_database,
    open_folder,
)

_INSIDE_AN_ARCHIVE = re.compile(r"(?:zip|tar)://(.*?)::(.+)")  # as fsspec writes it


def open_corpus(request: SourceRequest) -> Corpus:
    """Open any source. Shards, and a folder that takes longer than the request's patience, are not yet complete."""
    _check_pairing(request)
    request = _without_archive_scheme(request)
    corpus = next(corpus for open_source in SOURCES if (corpus := open_source(request)) is not None)
    if corpus.is_complete:
        request.check_not_empty(corpus)
    corpus.is_in_scope = corpus.is_in_scope or selector(request.selection)
    direction = request.selection.opinion_direction
    if direction and corpus.carried is not None and "opinion" in corpus.carried.schema.names:
        header = corpus.carried.schema.empty_table()
        corpus.carried.schema = with_attributes(header, {}, {"opinion": {"direction": direction}}).schema
    return corpus


def _check_pairing(request: SourceRequest) -> None:
    if request.reference:
        return
    if request.selection.match:
        raise UsageError("--match pairs copies with references, so it needs --reference too.")
    if request.selection.pair_by != "path":
        raise UsageError("--pair-by pairs copies with references, so it needs --reference too.")


def _without_archive_scheme(request: SourceRequest) -> SourceRequest:
    """Read `zip://GLOB::ARCHIVE` as the archive, with that glob as --include."""
    if not (inside := _INSIDE_AN_ARCHIVE.fullmatch(request.location.url)):
        return request
    members, archive = inside.groups()
    selection = replace(request.selection, include=[f"*::{members}"]) if members.strip("*/") else request.selection
    return replace(request, location=Location.of(archive, request.location.options), selection=selection)
