"""A source as the driver sees it, in memory."""

from types import SimpleNamespace

import pyarrow as pa

from iqa_dask.corpus.request import SourceRequest
from iqa_dask.corpus.sources.registry import open_corpus
from iqa_dask.database.connection import open_database, read_all
from iqa_dask.options.shared import Selection
from iqa_dask.storage.location import Location


def listed(source, reference=None, **selection):
    with open_database() as database:
        references = reference and Location.of(reference)
        corpus = open_corpus(SourceRequest(database, source, Location.of(source), references, Selection(**selection)))
        tables = {name: getattr(corpus, name) for name in ("rows", "carried", "unused_references")}
        held = {name: pa.table({}) if table is None else read_all(table) for name, table in tables.items()}
    return SimpleNamespace(**held, skipped=corpus.skipped, has_references=corpus.has_references)
