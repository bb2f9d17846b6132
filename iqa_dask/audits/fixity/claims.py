"""What manifests claim of an archive's files, and which files they mean.

A path in a manifest is only ever looked up in the archive's listing. It is never opened, so it can lead nowhere else.
"""

import hashlib
import posixpath
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import pyarrow as pa

from iqa_dask.corpus.listing import EXCLUDED, FolderListing
from iqa_dask.database.connection import Database, Table
from iqa_dask.tables import TEXT, from_rows, mapped

HEX_DIGITS = {
    name: 2 * hashlib.new(name, usedforsecurity=False).digest_size
    for name in sorted(hashlib.algorithms_guaranteed)
    if not name.startswith("shake")  # which has no fixed length
}
"""The algorithms that are known, each with the length of its checksums."""

_SCHEMA = pa.schema({"manifest": TEXT, "checksum": TEXT, "name": TEXT, "respelt": TEXT, "bag": TEXT})
_ROWS_PER_SLICE = 50_000


class Claim(NamedTuple):
    """One line of a manifest. Its names are as the archive's listing would have them."""

    manifest: str
    checksum: str  # as in "md5:0cc1..."
    name: str
    respelt: str | None = None  # what it may mean instead, if no file has that name
    bag: str | None = None  # the folder of its bag


def new_claims(database: Database) -> Table:
    return database.create_table("claims", _SCHEMA)


def add_claims(table: Table, claims: Iterable[Claim]) -> None:
    remaining = iter(claims)
    while piece := list(islice(remaining, _ROWS_PER_SLICE)):
        table.append(from_rows(piece, _SCHEMA))


def normalised(path: str) -> str:
    """Take `.`, `..` and doubled slashes out of a path."""
    return posixpath.normpath(path) if "./" in path or "//" in path or path.endswith(".") else path


def leads_out(path: str) -> bool:
    """Tell whether a normalised path leaves the folder that it starts in."""
    return path == ".." or path.startswith(("../", "/"))


def find_files(claims: Table, files: Table) -> Table:
    """Give each claim the name of its `file`, or null if there is none. `files` has every name in the archive."""
    database = claims.database
    found = database.create_table_as(
        "claims", f"SELECT claim.*, file.name AS file FROM {claims} AS claim LEFT JOIN {files} AS file USING (name)"
    )
    # Disks differ in how they spell a name. BagIt allows for the Unicode form, but not for the case.
    for key, condition in (("nfc_normalize({})", "true"), ("lower(nfc_normalize({}))", "bag IS NULL")):
        for spelling in ("name", "respelt"):
            is_open = f"file IS NULL AND {spelling} IS NOT NULL AND {condition}"
            if database.fetch_value(f"SELECT count(*) FROM {found} WHERE {is_open}"):
                database.execute(
                    f"""UPDATE {found} SET file = only_one FROM (
                        SELECT {key.format("name")} AS key, min(name) AS only_one FROM {files}
                        GROUP BY key HAVING count(*) = 1
                    ) WHERE {is_open} AND {key.format(spelling)} = key"""
                    # A file that its manifest lists by its very name is not also the one that has gone.
                    f" AND (manifest, only_one) NOT IN (SELECT (manifest, file) FROM {found} WHERE file IS NOT NULL)"
                )
    return found


def absent_files(claims: Table, listing: FolderListing, unlisted: Table) -> Table:
    """Select each `image` that a `manifest` lists and the archive lacks, unless this run would not have seen it."""
    database = claims.database
    lacking = database.create_table_as(
        "lacking",
        f"""SELECT name AS image, min(manifest) AS manifest FROM {claims}
        WHERE file IS NULL AND NOT EXISTS (FROM {unlisted} WHERE starts_with(name, folder)) GROUP BY name""",
    )

    def in_scope(rows: pa.Table) -> pa.Table:
        return rows.filter(mapped(lambda name: listing.kind_of(name) != EXCLUDED, pa.bool_(), rows["image"]))

    return database.from_slices("absent", lacking.schema, map(in_scope, lacking.slices()))
