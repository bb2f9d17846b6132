"""The settings that workflows share. Each keyword is the flag of its name."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields
from typing import Any

from iqa_dask.corpus.corpus import Corpus, Selection
from iqa_dask.corpus.source import open_corpus
from iqa_dask.engine.options import ClusterOptions
from iqa_dask.errors import UsageError, unknown
from iqa_dask.images.decode import Rules
from iqa_dask.storage.database import Database, open_database
from iqa_dask.storage.location import Location, Where
from iqa_dask.workflows.notices import mention_left_out

Progress = Callable[[int, int], None]
"""Is called with how many images are done, and how many there are to do."""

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
            raise unknown("setting", min(unknown_names), known)
        groups = {group: kind(**_picked(given, names[group])) for group, kind in _GROUPS.items()}
        return cls(**groups, **_picked(given, own))

    def database(self) -> AbstractContextManager[Database]:
        return open_database(self.scratch, self.driver_memory)

    def corpus(
        self, database: Database, source: Where, reference: Where | None = None, patience: float | None = None
    ) -> Corpus:
        options = self.source_options if self.reference_options is None else self.reference_options
        references = None if reference is None else Location.of(reference, options)
        images = Location.of(source, self.source_options)
        corpus = open_corpus(database, images, references, self.selection, self.rules.data_range, patience)
        mention_left_out(corpus)
        return corpus

    def out(self, out: Where, *sources: Where | None) -> Location:
        location = Location.of(out, self.out_options)
        if any(source is not None and Location.of(source) == location for source in sources):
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


def _picked(given: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: given[name] for name in names if name in given}
