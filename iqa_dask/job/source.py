"""Opening a job's source, as its options say."""

from os import PathLike
from typing import Any

from iqa_dask.corpus.corpus import Corpus
from iqa_dask.corpus.request import SourceRequest
from iqa_dask.corpus.sources.registry import open_corpus
from iqa_dask.corpus.sources.shards.source import UnopenedShards
from iqa_dask.database.connection import Database
from iqa_dask.engine.indexing import Indexing
from iqa_dask.engine.runner import Runner
from iqa_dask.job.notices import mention_left_out
from iqa_dask.options.shared import JobOptions, Selection
from iqa_dask.storage.location import Location, Where


def start_listing(
    database: Database,
    options: JobOptions,
    source: Any,
    reference: Where | None,
    patience: float | None = None,
    keeps_left_out: bool = False,
    guards_other_files: bool = False,
) -> Corpus:
    """Open a source. After `patience` seconds its listing may be unfinished, and shards are not yet indexed."""
    reference_options = options.source_options if options.reference_options is None else options.reference_options
    request = SourceRequest(
        database,
        source,
        location=Location.of(source if isinstance(source, str | PathLike) else ".", options.source_options),
        reference=None if reference is None else Location.of(reference, reference_options),
        selection=options.extract(Selection),
        data_range=options.data_range,
        patience=patience,
        keeps_left_out=keeps_left_out,
        guards_other_files=guards_other_files,
    )
    corpus = open_corpus(request)
    mention_left_out(corpus)
    return corpus


def list_all(database: Database, options: JobOptions, source: Any, reference: Where | None = None) -> Corpus:
    """Open a source with all its rows. Shards are indexed by a cluster of their own."""
    corpus = start_listing(database, options, source, reference)
    if isinstance(corpus, UnopenedShards):
        indexing = Indexing(corpus.shards, options.max_bytes, cache=None, is_writer=False)
        with Runner(options, scratch=database.folder) as runner:
            indexing.run(runner)
        corpus = indexing.corpus()
        mention_left_out(corpus)
    return corpus
