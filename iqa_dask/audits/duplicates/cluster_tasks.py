"""On a worker: reading one cluster of candidates, to see which are copies, or twins that disagree."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from iqa_dask.audits.duplicates.families import MemberVerdict, sort_cluster
from iqa_dask.audits.duplicates.judge import HELD_AT_FULL_SIZE, Judge, Member
from iqa_dask.corpus.corpus import Reader, changed, file_of
from iqa_dask.engine.fetcher import Content, fetch_one
from iqa_dask.images.decode import Opened, Rules
from iqa_dask.images.inventory.inventory import Inventory
from iqa_dask.images.provenance import Provenance
from iqa_dask.metrics.picture import Picture
from iqa_dask.text import counted

Row = Mapping[str, Any]
_MAX_HELD_BYTES = 1 << 27  # of a cluster's files, so that most are read once
_FEW_BYTES = 32
_SECTOR = 4096
_MIN_SECTORS = 8  # in a smaller file, one stretch of that length could be an edit


def compare_cluster(reader: Reader, rules: Rules, rows: Sequence[Row]) -> list[dict[str, Any]]:
    """Give a verdict on each member of one cluster."""
    # It reads for itself, since a whole cluster may be too large to be read ahead.
    held: dict[int, Content] = {}
    provenances: dict[int, Provenance] = {}
    fits_in_memory = sum(row["image_size"] for row in rows) < _MAX_HELD_BYTES

    def read(place: int) -> Content:
        content = held.get(place) or read_unchanged(reader, rows[place])
        if fits_in_memory:
            held[place] = content
        return content

    def describe(row: Row) -> Member:
        data = read(row["place"]).data
        opened = Opened(data, rules)
        picture = Picture(opened.pixels())
        if len(rows) <= HELD_AT_FULL_SIZE:  # which spares decoding it again for a proof
            provenances[row["place"]] = Provenance.of(data, picture)
        member = Member.of(row["place"], data, opened, picture)
        return member._replace(must_stay=row["must_stay"], is_in_trash=row["is_in_trash"])

    def provenance(place: int) -> Provenance:
        if place in provenances:
            return provenances[place]
        data = read(place).data
        return Provenance.of(data, Picture(Opened(data, rules).pixels()))

    members = [describe(row) for row in sorted(rows, key=lambda row: row["rank"])]
    return as_records(rows, list(sort_cluster(members, Judge(provenance))))


def compare_bytes(reader: Reader, rules: Rules, rows: Sequence[Row]) -> list[dict[str, Any]]:
    """Say of two files with payloads of one size in how many bytes those differ, if that looks like rot."""
    one, other = (np.frombuffer(Inventory(bytes(read_unchanged(reader, row).data)).payload, np.uint8) for row in rows)
    differs = one != other
    count = int(np.count_nonzero(differs))
    stretch = len(differs) - int(differs.argmax()) - int(differs[::-1].argmax())
    is_one_sector = stretch <= _SECTOR and len(differs) >= _MIN_SECTORS * _SECTOR
    why = counted(count, "byte") if count <= _FEW_BYTES or is_one_sector else ""
    return as_records(rows, [MemberVerdict(place, place, place, why) for place in range(2)])


def read_unchanged(reader: Reader, row: Row) -> Content:
    content = fetch_one(reader, file_of(row, "image"))
    if content.sha256 != row["sha256"]:
        raise changed()
    return content


def as_records(rows: Sequence[Row], verdicts: Sequence[MemberVerdict]) -> list[dict[str, Any]]:
    return [{"digest": rows[0]["digest"], **verdict._asdict()} for verdict in verdicts]
