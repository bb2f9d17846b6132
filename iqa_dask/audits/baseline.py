"""What an audit remembers of each file, in `files.parquet`, and of each master, in `masters.parquet`.

A file that was not seen keeps its entry, and so does one that has gone, until its history runs out.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import IO

import pyarrow as pa

from iqa_dask.database.connection import Database, Table
from iqa_dask.tables import TEXT, attributes, mapped, parquet_slices, with_attributes, write_parquet

SCHEMA = pa.schema(
    {
        # As it was last seen
        "image": TEXT,
        "status": TEXT,
        "sha256": pa.large_binary(),
        "bytes": pa.int64(),
        "stamp": pa.int64(),
        "width": pa.int32(),
        "height": pa.int32(),
        "score": pa.float64(),
        "sketch": pa.large_binary(),
        "tags": pa.large_binary(),
        "is_other": pa.bool_(),  # than an image
        "is_doubtful": pa.bool_(),  # damaged, unless its owner says otherwise
        "listed_by": TEXT,  # a manifest of checksums
        # Why it is corrupted: how it rotted, or that its manifest has another checksum
        "rot": TEXT,
        "is_disputed": pa.bool_(),
        # What its owner has accepted, against a manifest and against signs of damage
        "accepted_sha256": pa.large_binary(),
        "accepted_payload": pa.large_binary(),
        # The last content that was known to be good, while the present one is corrupted or damaged
        "good_sha256": pa.large_binary(),
        # The dates on which findings that still stand were first made
        "corrupted_since": TEXT,
        "damaged_since": TEXT,
        "unreadable_since": TEXT,
        # The run that found it gone
        "absent_since": TEXT,
        # The folder of which most went with it
        "vanished_with": TEXT,
        # The name that it last had, and the number of the run that found it moved
        "former_name": TEXT,
        "moved_in": pa.int64(),
        # Why its going is no loss: it was "quarantined" or "rejected"
        "dismissed": TEXT,
        # Its keeper, if it was waste
        "copy_of": TEXT,
        # It was chosen as the keeper of copies, and stays that even after they have gone
        "is_keeper": pa.bool_(),
        # While it has a twin that disagrees: the date on which that was found, or "accepted" if its owner says so
        "conflict": TEXT,
    }
)


class Baseline:
    """`identity` is that of the grades in `score`."""

    def __init__(self, table: Table, identity: str = "") -> None:
        self.table, self.identity = table, identity

    @classmethod
    def empty(cls, database: Database) -> "Baseline":
        return cls(database.create_table("baseline", SCHEMA))

    @classmethod
    def read(cls, database: Database, stream: IO[bytes], date: str) -> "Baseline":
        """Read a baseline of any version. `date` is that of the run which wrote it."""
        slices = parquet_slices(stream)
        blank = next(slices)
        if "absent_since" not in blank.column_names:
            slices = (_from_version_1(rows, date) for rows in slices)
        return cls(database.from_slices("baseline", SCHEMA, slices), attributes(blank.schema).get("identity", ""))

    def with_keepers(self, findings: Table | None) -> "Baseline":
        """Migrate a baseline of version 3, whose keepers and copies are known only from the findings of its run."""
        if findings is None:
            return self
        query = f"""WITH copies AS (
                SELECT image, min(keeper) AS keeper FROM {findings} WHERE keeper IS NOT NULL GROUP BY ALL
            )
            SELECT * EXCLUDE (keeper) REPLACE (
                coalesce(is_keeper, image IN (SELECT keeper FROM copies)) AS is_keeper, keeper AS copy_of
            )
            FROM {self.table} LEFT JOIN copies USING (image)"""
        return Baseline(self.table.database.create_table_as("baseline", query), self.identity)

    def dismiss(self, why: str, names: str) -> None:
        """Mark the files that this SQL names, so that no alarm is raised if they have gone."""
        query = f"UPDATE {self.table} SET dismissed = $why WHERE image IN ({names}) AND absent_since IS NULL"
        self.table.database.execute(query, why=why)

    def accepted_payloads(self) -> frozenset[bytes]:
        query = f"SELECT DISTINCT accepted_payload FROM {self.table} WHERE accepted_payload IS NOT NULL"
        return frozenset(row["accepted_payload"] for row in self.table.database.fetch_rows(query))

    def write(self) -> Path:
        schema = with_attributes(SCHEMA.empty_table(), {"identity": self.identity}).schema
        slices: Iterator[pa.Table] = (rows.cast(SCHEMA) for rows in self.table.slices(SCHEMA.names))
        return write_parquet(self.table.database.new_file(), schema, slices)


def _from_version_1(rows: pa.Table, date: str) -> pa.Table:
    """Migrate rows of version 1, which had hashes as text, and no standing findings."""
    kept = rows.select(["image", "status", "bytes", "stamp", "width", "height"])
    added = {
        "sha256": mapped(lambda digest: bytes.fromhex(digest) or None, pa.large_binary(), rows["sha256"]),
        "score": pa.array(rows["score"].to_numpy(), from_pandas=True),
        "damaged_since": mapped(lambda status: date if status == "damaged" else None, TEXT, rows["status"]),
    }
    for name, column in added.items():
        kept = kept.append_column(name, column)
    return kept
