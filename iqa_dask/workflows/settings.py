"""The settings that workflows share. Each keyword is the flag of its name."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from iqa_dask.corpus.corpus import Corpus, Selection
from iqa_dask.corpus.source import open_corpus
from iqa_dask.engine.options import ClusterOptions
from iqa_dask.errors import UsageError, unknown
from iqa_dask.images.decode import Rules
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

    @classmethod
    def of(cls, **keywords: Any) -> "Settings":
        given = {name: value for name, value in keywords.items() if value is not None}
        names = {group: [field.name for field in fields(kind)] for group, kind in _GROUPS.items()}
        own = [field.name for field in fields(cls) if field.name not in _GROUPS]
        known = [*own, *(name for group in names.values() for name in group)]
        for name in keywords.keys() - known:
            raise unknown("setting", name, known)
        groups = {group: kind(**_picked(given, names[group])) for group, kind in _GROUPS.items()}
        return cls(**groups, **_picked(given, own))

    def corpus(self, source: Where, reference: Where | None = None) -> Corpus:
        options = self.source_options if self.reference_options is None else self.reference_options
        references = None if reference is None else Location.of(reference, options)
        corpus = open_corpus(
            Location.of(source, self.source_options), references, self.selection, self.rules.data_range
        )
        mention_left_out(corpus)
        return corpus

    def out(self, out: Where, *sources: Where | None) -> Location:
        location = Location.of(out, self.out_options)
        if any(source is not None and Location.of(source) == location for source in sources):
            raise UsageError(f"{location} is both read and written; choose another --out.")
        return location

    def counter(self, total: int) -> Callable[[int], None]:
        """A function to call with each number of images just finished."""
        done = 0

        def advance(count: int) -> None:
            nonlocal done
            done += count
            if self.progress:
                self.progress(done, total)

        advance(0)
        return advance


def _picked(given: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    return {name: given[name] for name in names if name in given}
