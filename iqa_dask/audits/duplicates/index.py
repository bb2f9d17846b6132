"""Which pictures may be copies of each other, without comparing all pairs.

The hashes are sorted 16 times, each time by another 32 of their bits, and each is compared with the few that follow it
(Charikar, 2002). Neighbours in such an order share about as many leading bits as the archive's size calls for, so the
key is in effect short for a thousand pictures and long for a hundred million, and no clump of hashes costs more than
its length.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from iqa_dask.database.connection import Table
from iqa_dask.images.perceptual_hash import MAX_DISTANCE, TURNS, turned_bits
from iqa_dask.kernels.hamming import near_pairs

WINDOW = 64
_PAIRS_PER_ROW = 2  # in each order; more would add little, since pairs only have to connect their cluster
_WORDS = [f"word_{number}" for number in range(8)]
_ENTRIES = pa.schema({"row": pa.int64()} | dict.fromkeys(_WORDS, pa.uint32()))
PAIRS = pa.schema({"one": pa.int64(), "other": pa.int64()})
_SHUFFLE = np.arange(256) * 101 % 256  # neighbouring frequencies agree too often to make one key
_SLICE = 1 << 18


def candidate_pairs(hashes: Table) -> Table:
    """Find pairs of rows whose hashes are near.

    `hashes` has each `row`'s `hash`, as the 33 bytes that `perceptual_hash` spells.
    """
    database = hashes.database
    entries = database.from_slices("entries", _ENTRIES, map(_entries, hashes.slices()))
    found = database.from_slices("pairs", PAIRS, map(_pairs_among, _in_every_order(entries)))
    pairs = database.create_table_as(
        "pairs",
        f"SELECT DISTINCT least(one, other) AS one, greatest(one, other) AS other FROM {found} WHERE one <> other",
    )
    entries.drop()
    found.drop()
    return pairs


def clusters_of(pairs: Table) -> Table:
    """List each `row` that is in a pair, with the least row that pairs lead to as its `cluster`."""
    database = pairs.database
    links = database.create_table_as(
        "links", f"SELECT one AS row, other FROM {pairs} UNION ALL SELECT other, one FROM {pairs}"
    )
    clusters = database.create_table_as(
        "clusters", f"SELECT row, least(row, min(other)) AS cluster FROM {links} GROUP BY row"
    )
    while True:
        # A cluster joins the least one that it touches, and rows follow theirs, so long chains halve in each round.
        joins = database.create_table_as(
            "joins",
            f"""SELECT own.cluster, min(theirs.cluster) AS joined FROM {links} AS link
            JOIN {clusters} AS own USING (row) JOIN {clusters} AS theirs ON theirs.row = link.other
            WHERE theirs.cluster < own.cluster GROUP BY own.cluster""",
        )
        if not len(joins):
            links.drop()
            return clusters
        earlier, clusters = (
            clusters,
            database.create_table_as(
                "clusters",
                f"""SELECT row, coalesce(second.joined, first.joined, own.cluster) AS cluster FROM {clusters} AS own
            LEFT JOIN {joins} AS first ON first.cluster = own.cluster
            LEFT JOIN {joins} AS second ON second.cluster = first.joined""",
            ),
        )
        earlier.drop()
        joins.drop()


def _entries(rows: pa.Table) -> pa.Table:
    """Enter each picture twice: as it stands, which finds most copies, and after its standard turn, for turned ones."""
    stored = np.frombuffer(b"".join(rows["hash"].to_pylist()), np.uint8).reshape(-1, 33)
    bits, turns = np.unpackbits(stored[:, :32], axis=1).view(bool).reshape(-1, 16, 16), stored[:, 32]
    numbers = np.asarray(rows["row"])
    versions = [bits, *(turned_bits(bits[turns == turn], turn) for turn in TURNS[1:])]
    words = np.packbits(np.concatenate(versions).reshape(-1, 256).take(_SHUFFLE, axis=1), axis=1).view(np.uint32)
    owners = np.concatenate([numbers, *(numbers[turns == turn] for turn in TURNS[1:])])
    return pa.table([owners, *words.T], schema=_ENTRIES)


def _in_every_order(entries: Table) -> Iterator[pa.Table]:
    """Yield slices of the sorted entries, which overlap by a window."""
    database, count = entries.database, len(entries)
    for key in _keys(count):
        query = f"FROM {entries} ORDER BY {key}"
        if count <= _SLICE:
            yield database.fetch_arrow(query)
            continue
        in_order = database.create_table_as("in_order", query)
        yield from (in_order.slice(start, stop + WINDOW) for start, stop in in_order.slice_bounds(_SLICE))
        in_order.drop()


def _keys(count: int) -> Iterator[str]:
    """Yield the orders to sort by, each with the row last, so that the same archive gives the same pairs.

    A window that holds all the entries needs only one order.
    """
    for word in _WORDS if count > WINDOW else _WORDS[:1]:
        yield f"{word}, row"
        if count > WINDOW:
            yield f"{word} % 65536 * 65536 + {_WORDS[_WORDS.index(word) - 1]} // 65536, row"


def _pairs_among(entries: pa.Table) -> pa.Table:
    hashes = np.stack([np.asarray(entries[word]) for word in _WORDS], axis=1).view(np.uint64)
    pairs = np.asarray(entries["row"])[near_pairs(hashes, WINDOW, MAX_DISTANCE, _PAIRS_PER_ROW)]
    return pa.table(list(pairs.T), schema=PAIRS)
