"""Which files that are new by their names are old ones that have left another name."""

from iqa_dask.database.connection import Table
from iqa_dask.images.inventory.sketch import IDENTITY_BYTES, RUNS

_NAME = "regexp_extract({}.image, '[^/]*$')"


def find_moves(arrived: Table, gone: Table) -> Table:
    """Select each `image` that arrived with the `origin` that has gone. The surest evidence is used first."""
    moves = _Matcher(arrived, gone)
    if len(arrived) and len(gone):
        # Disks differ in the case and the Unicode form in which they spell a name.
        moves.match("lower(nfc_normalize(image))")
        # Of equal files, each that left matches one that arrived.
        order = "absent_since NULLS FIRST, image"
        moves.match(f"if(sha256 IS NULL, NULL, (sha256, row_number() OVER (PARTITION BY sha256 ORDER BY {order})))")
        # A move keeps the size and date, also of a file that rotted since it was last read. Dates in whole
        # seconds can agree by chance, so then the file's name must too.
        has_same_name = f"{_NAME.format('arrived')} = {_NAME.format('gone')}"
        moves.match("if(sha256 IS NULL, NULL, (bytes, stamp))", f"arrived.stamp % 1000000000 <> 0 OR {has_same_name}")
        # One that was also tagged keeps every stripe of its sketch, and one that rotted keeps at least one of these.
        for stripe in (0, 5, 10):
            start = IDENTITY_BYTES + 4 * stripe + 1
            moves.match(
                f"if(bytes >= {RUNS} AND octet_length(sketch) > 0, sketch[1:8] || sketch[{start}:{start + 3}], NULL)"
            )
    return moves.table


class _Matcher:
    def __init__(self, arrived: Table, gone: Table) -> None:
        self._arrived, self._gone = arrived, gone
        self.table = arrived.database.create_table_as("moves", f"SELECT image, image AS origin FROM {arrived} LIMIT 0")

    def match(self, key: str, condition: str = "true") -> None:
        """Pair the files that are still unmatched by a key, where only one on each side has it."""
        arrived, gone = (
            f"""(
                FROM (
                    SELECT image, stamp, {key} AS key FROM {side} WHERE image NOT IN (SELECT {name} FROM {self.table})
                )
                WHERE key IS NOT NULL QUALIFY count(*) OVER (PARTITION BY key) = 1
            )"""
            for side, name in ((self._arrived, "image"), (self._gone, "origin"))
        )
        self.table.database.execute(
            f"""INSERT INTO {self.table} SELECT arrived.image, gone.image
            FROM {arrived} AS arrived JOIN {gone} AS gone USING (key) WHERE {condition}"""
        )
