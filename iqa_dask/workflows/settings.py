"""The settings that workflows share. Each keyword is the flag of its name."""

import sys
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields
from os import PathLike
from typing import Any

from iqa_dask.corpus.corpus import Corpus, Selection
from iqa_dask.corpus.source import open_corpus, open_table
from iqa_dask.engine.indexing import Indexing
from iqa_dask.engine.options import ClusterOptions
from iqa_dask.errors import UsageError, unknown
from iqa_dask.images.decode import Rules
from iqa_dask.storage.database import Database, open_database
from iqa_dask.storage.location import Location, Where
from iqa_dask.workflows.keywords import OWN_KEYWORDS
from iqa_dask.workflows.notices import mention_left_out

Progress = Callable[[int, int], None]
"""Is called with how many images are done, and how many there are to do."""

Source = Any
"""A path or URL; or a list of paths, a pandas DataFrame or an Arrow table, which is read as a manifest."""

_GROUPS = {"selection": Selection, "rules": Rules, "cluster": ClusterOptions}


@dataclass(frozen=True)
class Settings:
    selection: Selection
    rules: Rules
    cluster: ClusterOptions
    source_options: Mapping[str, Any] = field(default_factory=dict)
    reference_options: Mapping[str, Any] | None = None
    out_options: Mapping[str, Any] = field(default_factory=dict)
    retry_failed: bool = False
    progress: Progress | None = None
    scratch: Where | None = None
    driver_memory: str | int | None = None
    weights: Where | None = None

    @classmethod
    def of(cls, **keywords: Any) -> "Settings":
        given = {name: value for name, value in keywords.items() if value is not None}
        names = {group: [field.name for field in fields(kind)] for group, kind in _GROUPS.items()}
        own = [field.name for field in fields(cls) if field.name not in _GROUPS]
        known = [*own, *(name for group in names.values() for name in group)]
        if unknown_names := keywords.keys() - known:
            raise unknown("setting", min(unknown_names), {*known, *OWN_KEYWORDS} - unknown_names)
        if isinstance(given.get("progress"), bool):
            given["progress"] = _ProgressLine() if given["progress"] else None
        groups = {group: kind(**_picked(given, names[group])) for group, kind in _GROUPS.items()}
        return cls(**groups, **_picked(given, own))

    def database(self) -> AbstractContextManager[Database]:
        return open_database(self.scratch, self.driver_memory)

    def corpus(self, database: Database, source: Source, reference: Where | None = None) -> Corpus:
        """With all its rows. Shards are indexed by a cluster of their own."""
        corpus = self.begun_corpus(database, source, reference)
        if corpus.shards:
            from iqa_dask.engine.cluster import open_cluster

            indexing = Indexing(corpus.shards, self.rules.max_bytes, None, is_writer=False)
            with open_cluster(self.cluster, scratch=database.folder) as cluster:
                indexing.run(cluster, None, lambda receipt: None, self.counter)
            mention_left_out(corpus := indexing.corpus())
        return corpus

    def begun_corpus(
        self, database: Database, source: Source, reference: Where | None, patience: float | None = None
    ) -> Corpus:
        """Its listing may be unfinished after `patience` seconds, or its shards unopened."""
        options = self.source_options if self.reference_options is None else self.reference_options
        references = None if reference is None else Location.of(reference, options)
        if isinstance(source, str | PathLike):
            images = Location.of(source, self.source_options)
            corpus = open_corpus(database, images, references, self.selection, self.rules.data_range, patience)
        else:
            corpus = open_table(database, source, Location.of(".", self.source_options), references, self.selection)
        mention_left_out(corpus)
        return corpus

    def out(self, out: Where, *sources: Source | None) -> Location:
        location = Location.of(out, self.out_options)
        if any(isinstance(source, str | PathLike) and Location.of(source) == location for source in sources):
            raise UsageError(f"{location} is both read and written; choose another --out.")
        return location

    def counter(self, total: int) -> Callable[[int], None]:
        """A function to call with each number of images just finished."""
        tally = Tally(self.progress)
        tally.expect(total)
        return tally.advance


class Tally:
    """Progress through work whose total may grow."""

    def __init__(self, progress: Progress | None) -> None:
        self._progress, self.done, self._total = progress, 0, 0

    def expect(self, more: int) -> None:
        self._total = self.done + more
        self.advance(0)

    def advance(self, count: int) -> None:
        self.done += count
        if self._progress:
            self._progress(self.done, self._total)


class _ProgressLine:
    """A line that is written over, which terminals and notebooks both show."""

    _started = _shown = 0.0

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        self._started = self._started or now
        if done == total or now > self._shown + 0.2:
            self._shown, rate = now, done / max(now - self._started, 1e-3)
            line = f"\r{done:,} of {total:,} done, {rate:,.1f} a second.  "
            print(line, end="\n" if done == total else "", file=sys.stderr, flush=True)


def _picked(given: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: given[name] for name in names if name in given}
