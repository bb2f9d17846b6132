"""The way back from stored results to their images.

A loose file is found by its name. A member of a shard or a store needs its place there, which `addresses.parquet` has.
"""

from dataclasses import dataclass

from iqa_dask.corpus.corpus import FILE_COLUMNS, SIDES, Corpus, Reader
from iqa_dask.corpus.files import FileReader
from iqa_dask.corpus.names import unescaped
from iqa_dask.corpus.sources.reopening import NamedReader, describe_reader, reopen_reader
from iqa_dask.corpus.sources.shards.members import locate_member
from iqa_dask.corpus.sources.shards.reader import ShardReader
from iqa_dask.database.connection import Database
from iqa_dask.errors import CorruptError, UsageError
from iqa_dask.options.declaration import Pairs
from iqa_dask.results.folder import ADDRESSES, ResultsFolder
from iqa_dask.results.plan import Plan
from iqa_dask.storage.base import MissingError, is_as_listed
from iqa_dask.tables import attributes, parquet_slices, with_attributes, write_parquet

# SQL for the start of a member's path, which has its shard's name, size and stamp.
SHARD_OF_PATH = """regexp_replace(image_path, ', "[^"]*"]$', '')"""

_COLUMNS = [name for side in SIDES for name in FILE_COLUMNS[side]]


@dataclass(frozen=True)
class StoredSource:
    """`files` is SQL for each `row` of the plan, with the columns from which `file_of` makes its files."""

    reader: Reader
    files: str

    @classmethod
    def of(cls, folder: ResultsFolder, plan: Plan, options: Pairs | None) -> "StoredSource":
        if plan.places:
            sizes = {"image": "image_size", "reference": "reference_bytes"}
            columns = (f"{side} AS {side}_path, {sizes[side]} AS {side}_size" for side in SIDES)
            unknown = (f"0::BIGINT AS {side}_{part}" for side in SIDES for part in ("stamp", "at"))
            files = f"(SELECT rowid AS row, {', '.join([*columns, *unknown])} FROM {plan.rows})"
            return cls(NamedReader(plan.places, options), files)
        database = plan.rows.database
        try:
            with (folder.location / ADDRESSES).opened(database.folder) as stream:
                slices = parquet_slices(stream)
                header = next(slices)
                addresses = database.from_slices("addresses", header.schema, slices)
        except (MissingError, CorruptError):
            raise _lacks_addresses(folder) from None
        about = attributes(header.schema)
        if about["run"] != plan.run:
            raise _lacks_addresses(folder)
        return cls(reopen_reader(about["reader"], options), f"(SELECT rowid AS row, * FROM {addresses})")

    def changed_shards(self, database: Database) -> set[str]:
        """Name the shards that are no longer as they were when they were scored."""
        if not isinstance(self.reader, ShardReader):
            return set()
        paths = database.fetch_rows(
            f"""SELECT min(image_path) AS path FROM {self.files} WHERE starts_with(image_path, chr(0))
            GROUP BY {SHARD_OF_PATH}"""
        )
        shards = sorted({locate_member(one["path"])[0] for one in paths})
        root = self.reader.root("image")
        entries = root.store.stat_many([(root / unescaped(shard.name)).path for shard in shards])
        return {
            shard.name
            for shard, entry in zip(shards, entries, strict=True)
            if not (entry and entry.size == shard.size and is_as_listed(entry.stamp, shard.stamp))
        }


def store_addresses(folder: ResultsFolder, corpus: Corpus, run: int) -> None:
    if isinstance(corpus.reader, FileReader):
        return
    about = {"run": run, "reader": describe_reader(corpus.reader)}
    schema = with_attributes(corpus.rows.slice(0, 0, _COLUMNS), about).schema
    draft = write_parquet(corpus.database.new_file(), schema, corpus.rows.slices(_COLUMNS))
    (folder.location / ADDRESSES).upload(draft)
    draft.unlink()


def _lacks_addresses(folder: ResultsFolder) -> UsageError:
    return UsageError(f"{folder.location} does not say where its images lie; run its job again first.")
