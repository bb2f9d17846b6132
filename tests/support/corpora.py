"""A source as the driver sees it, in memory."""

from types import SimpleNamespace

import pyarrow as pa

from iqa_dask.corpus.corpus import Selection
from iqa_dask.corpus.source import open_corpus
from iqa_dask.storage.database import all_of, open_database
from iqa_dask.storage.location import Location


def listed(source, reference=None, **selection):
    with open_database() as database:
        corpus = open_corpus(
            database, Location.of(source), reference and Location.of(reference), Selection(**selection)
        )
        tables = {name: getattr(corpus, name) for name in ("rows", "carried", "unused_references")}
        held = {name: pa.table({}) if table is None else all_of(table) for name, table in tables.items()}
    return SimpleNamespace(**held, skipped=corpus.skipped, has_references=corpus.has_references)
