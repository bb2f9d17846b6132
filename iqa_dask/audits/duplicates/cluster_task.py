"""On a worker: reading one cluster of candidates, to see which are copies."""

from collections.abc import Mapping, Sequence
from typing import Any

from iqa_dask.audits.duplicates.families import Member, Sorter
from iqa_dask.audits.duplicates.likeness import Overview
from iqa_dask.corpus.corpus import Reader, changed, file_of
from iqa_dask.engine.fetcher import Content, fetch_one
from iqa_dask.images.decode import Opened, Rules
from iqa_dask.images.provenance import Provenance, extra_content, fidelity_features, moment_taken
from iqa_dask.metrics.picture import Picture

_MAX_HELD_BYTES = 1 << 27  # of a cluster's files, so that most are read once


def compare_cluster(reader: Reader, rules: Rules, rows: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """Give a verdict on each member of one cluster. The rows are in order of preference."""
    # It reads for itself, since a whole cluster may be too large to be read ahead.
    held: dict[int, Content] = {}
    fits_in_memory = sum(row["image_size"] for row in rows) < _MAX_HELD_BYTES

    def read(place: int) -> Content:
        content = held.get(place) or fetch_one(reader, file_of(rows[place], "image"))
        if content.sha256 != rows[place]["sha256"]:
            raise changed()
        if fits_in_memory:
            held[place] = content
        return content

    def describe(place: int) -> Member:
        data = read(place).data
        opened = Opened(data, rules)
        overview = Overview.of(Picture(opened.pixels()))
        size = rows[place]["image_size"]
        return Member(place, size, overview, moment_taken(data), extra_content(data, opened), fidelity_features(opened))

    def provenance(place: int) -> Provenance:
        data = read(place).data
        return Provenance.of(data, Opened(data, rules))

    members = [describe(place) for place in range(len(rows))]
    return [{"digest": rows[0]["digest"], **verdict._asdict()} for verdict in Sorter(provenance).verdicts(members)]
