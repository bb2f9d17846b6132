"""From what a person typed, or `list` printed, to the names that an audit has."""

import os
from collections.abc import Iterator, Sequence

import pyarrow as pa

from iqa_dask.audits.baseline import Baseline
from iqa_dask.audits.losses import WHOLE_ARCHIVE
from iqa_dask.corpus.names import escaped
from iqa_dask.corpus.places import Place
from iqa_dask.database.connection import Table
from iqa_dask.storage.location import Location
from iqa_dask.tables import TEXT, from_rows

_GUESSES = pa.schema({"position": pa.int64(), "rank": pa.int64(), "name": TEXT})


def find_names(given: Sequence[str], baseline: Baseline, place: Place | None) -> Table:
    """Select the `name` of each file or folder that the baseline knows, with its `position` among those given.

    A name as the audit has it goes before a path. A folder's name ends in a slash, or is empty for the archive.
    """
    database = baseline.table.database
    guesses = [(position, 0, _as_typed(text)) for position, text in enumerate(given) if text]
    if place:
        from_paths = _from_written_paths(given, baseline, place) if place.is_typed else _from_paths(given, place)
        guesses += [(position, 1, name) for position, name in from_paths]
    guessed = database.from_arrow("guesses", from_rows(guesses, _GUESSES))
    return database.create_table_as(
        "names",
        f"""WITH files AS MATERIALIZED (FROM {guessed} WHERE name IN (SELECT image FROM {baseline.table})),
        folders AS (
            SELECT * REPLACE (if(name = '', '', rtrim(name, '/') || '/') AS name) FROM {guessed}
            WHERE position NOT IN (SELECT position FROM files)
        )
        SELECT position, arg_min(name, rank) AS name FROM (
            FROM files UNION ALL FROM folders WHERE EXISTS (FROM {baseline.table} WHERE starts_with(image, name))
        ) GROUP BY position""",
    )


def names_of(text: str, place: Place | None) -> list[str]:
    """List the names that one typed text may stand for, the likeliest first."""
    from_paths = [name for _, name in _from_paths([text], place)] if place else []
    return [_as_typed(text), *from_paths, _as_typed(Location.of(text).url)]


def _as_typed(text: str) -> str:
    if text == WHOLE_ARCHIVE:
        return ""
    try:
        text.encode()
    except UnicodeEncodeError:  # it has the bytes themselves, where the audit has escapes
        return escaped(text)
    return text


def _from_paths(given: Sequence[str], place: Place) -> Iterator[tuple[int, str]]:
    root = place.file("")
    prefix = f"{root.url.removesuffix('/')}/"
    for position, file in _locations(given):
        # Links are resolved only if they must be, since the archive knows a link by its own name.
        name = file.url.removeprefix(prefix) if file.url.startswith(prefix) else file.below(root)
        if name is not None:
            yield position, escaped(name)


def _from_written_paths(given: Sequence[str], baseline: Baseline, place: Place) -> Iterator[tuple[int, str]]:
    """Find the names in a manifest that lead to the given paths. It may have written them in any way."""
    positions = {file.url: position for position, file in _locations(given)}
    for piece in baseline.table.slices(["image"]):
        for name in piece["image"].to_pylist():
            file = place.file(name)
            if (url := os.path.normpath(file.url) if file.is_local else file.url) in positions:
                yield positions[url], name


def _locations(given: Sequence[str]) -> Iterator[tuple[int, Location]]:
    return ((position, Location.of(text)) for position, text in enumerate(given) if text)
