"""On a worker: reading clusters of candidates, to see which are copies."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any

from iqa_dask.audits.duplicates.families import Member, Sorter
from iqa_dask.audits.duplicates.likeness import Overview
from iqa_dask.corpus.corpus import Reader, changed, file_of
from iqa_dask.engine.fetcher import Content, fetch_one
from iqa_dask.errors import RowError
from iqa_dask.images.decode import Opened, Rules
from iqa_dask.images.provenance import Provenance, extras, moment_taken, riches
from iqa_dask.metrics.picture import Picture

Row = Mapping[str, Any]
_HELD_BYTES = 1 << 27  # of files, so that most are read once


def confirm(reader: Reader, rules: Rules, rows: Sequence[Row]) -> list[dict[str, Any]]:
    """`rows` are whole clusters, each in order of preference. A cluster that cannot be read gets no verdicts."""
    verdicts: list[dict[str, Any]] = []
    for digest, cluster in groupby(rows, lambda row: row["digest"]):
        with suppress(RowError, MemoryError):
            verdicts += [{"digest": digest, **one} for one in _sorted_out(reader, rules, list(cluster))]
    return verdicts


def _sorted_out(reader: Reader, rules: Rules, rows: Sequence[Row]) -> list[dict[str, Any]]:
    held: dict[int, Content] = {}
    is_small = sum(row["image_size"] for row in rows) < _HELD_BYTES

    def read(place: int) -> Content:
        content = held.get(place) or fetch_one(reader, file_of(rows[place], "image"))
        if content.sha256 != rows[place]["sha256"]:
            raise changed()
        if is_small:
            held[place] = content
        return content

    def member(place: int) -> Member:
        data = read(place).data
        opened = Opened(data, rules)
        overview = Overview.of(Picture(opened.pixels()))
        return Member(
            place, rows[place]["image_size"], overview, moment_taken(data), extras(data, opened), riches(opened)
        )

    def provenance(place: int) -> Provenance:
        data = read(place).data
        return Provenance.of(data, Opened(data, rules))

    return [verdict._asdict() for verdict in Sorter(provenance).verdicts(list(map(member, range(len(rows)))))]
