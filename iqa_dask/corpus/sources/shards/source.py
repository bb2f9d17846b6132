"""Sources that are shards. Their corpus has no rows until workers have indexed them."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import pyarrow as pa

from iqa_dask.corpus.corpus import FILES, SIDES, Corpus, without_references
from iqa_dask.corpus.files import FileReader
from iqa_dask.corpus.globs import compiled, folder_tests, selector, split_glob
from iqa_dask.corpus.indexes import Index
from iqa_dask.corpus.listing import FolderListing, nothing_in
from iqa_dask.corpus.match import Match
from iqa_dask.corpus.names import escaped
from iqa_dask.corpus.references import AS_GIVEN, References, with_wanted
from iqa_dask.corpus.request import SourceRequest
from iqa_dask.corpus.shard_formats import shard_format
from iqa_dask.corpus.sheets.roles import carried_columns, check_roles, find_roles, plain
from iqa_dask.corpus.sheets.sheet import Sheet
from iqa_dask.corpus.sources.shards import parquet
from iqa_dask.corpus.sources.shards.fields import common_schema, converted
from iqa_dask.corpus.sources.shards.index import CARRIED, side_of
from iqa_dask.corpus.sources.shards.members import Shard, Wanted
from iqa_dask.corpus.sources.shards.reader import ShardReader
from iqa_dask.corpus.sources.shards.samples import key_and_ending
from iqa_dask.database.connection import Database
from iqa_dask.database.spool import Spool
from iqa_dask.errors import CorruptError, UnfinishedError, UsageError, unknown
from iqa_dask.images.formats import EXTENSIONS
from iqa_dask.options.shared import Selection
from iqa_dask.storage.base import Entry
from iqa_dask.storage.location import Location
from iqa_dask.storage.ranges import SMALL_BLOCK
from iqa_dask.tables import attributes
from iqa_dask.text import counted

_BRACES = re.compile(r"\{(\d+)\.\.(\d+)\}|\{([^{},]*(?:,[^{},]*)+)\}")
_MAX_SHARDS_NAMED = 1_000_000
_EMPTY_NAMED = 10
log = logging.getLogger(__name__)


def open_shards(request: SourceRequest) -> Corpus | None:
    """Open tar, zip or Parquet files that are named as one file, by braces or by a glob."""
    found = _find_shards(request.location, request.entry)
    if found is None:
        return None
    folder, shards = found
    if holds_images(folder, shards[0], request.selection, if_damaged=len(shards) > 1):
        return Shards(request.database, folder, shards, request.reference, request.selection).unopened()
    if len(shards) > 1:
        raise UsageError(
            f"{folder / shards[0].name} has no column of images; give such a manifest alone, or name its shards."
        )
    return None  # a Parquet file of paths, which is a manifest


def open_folder_with_archives(request: SourceRequest) -> Corpus | None:
    """Open a folder's images together with those in its archives, under --open-archives."""
    if request.entry or not request.selection.open_archives:
        return None
    database, reference, selection = request.database, request.reference, request.selection
    listing = request.list_folder()
    listing.wait()
    archives = _as_shards(listing.archives)
    shards = [shard for shard in archives if _has_images_of_any_name(listing.folder, shard, selection)]
    # img2dataset leaves a Parquet file without images beside each tar, which needs no mention.
    stems = {key_and_ending(shard.name)[0] for shard in shards}
    _warn_of_empty([shard for shard in archives if key_and_ending(shard.name)[0] not in stems])
    return Shards(database, listing.folder, shards, reference, selection, listing).unopened()


def _has_images_of_any_name(folder: Location, shard: Shard, selection: Selection) -> bool:
    """Tell whether a folder's archive has images, though --column may be meant for the others."""
    return holds_images(folder, shard, selection) or holds_images(folder, shard, replace(selection, columns={}))


def _warn_of_empty(shards: Sequence[Shard]) -> None:
    if shards:
        names = ", ".join(shard.name for shard in shards[:_EMPTY_NAMED]) + (", ..." if shards[_EMPTY_NAMED:] else "")
        log.warning(f"{counted(len(shards), 'shard gives', 'shards give')} no image: {names}")


def _find_shards(source: Location, entry: Entry | None) -> tuple[Location, list[Shard]] | None:
    """Find the shards that a source names as one file, by braces or by a glob, and their folder; or return None."""
    if not shard_format(source.name):
        return None
    if entry:
        return source.parent, [Shard(escaped(source.name), entry.size, entry.stamp)]
    if (braces := _BRACES.search(source.url)) and not split_glob(source):
        cut = source.url.rindex("/", 0, braces.start())
        folder, names = Location(source.url[:cut] or "/", source.options), _expanded(source.url[cut + 1 :])
        entries = folder.store.stat_many([(folder / name).path for name in names])
        if absent := [name for name, one in zip(names, entries, strict=True) if one is None]:
            raise UsageError(f"{source} lacks {counted(len(absent), 'shard')}, such as {absent[0]}; check the range.")
        return folder, _as_shards(one._replace(path=name) for name, one in zip(names, entries, strict=True) if one)
    if (glob := split_glob(source)) and not next(source.walk(), None):
        patterns = [compiled(pattern) for pattern in _expanded(glob[1])]
        found = (
            one
            for one in glob[0].walk(folder_tests(glob[1]))
            if (one.problem and one.path.endswith("/")) or any(pattern.match(one.path) for pattern in patterns)
        )
        if not (shards := _as_shards(found)):
            raise nothing_in(source, Counter())
        return glob[0], shards
    return None


def holds_images(folder: Location, shard: Shard, selection: Selection, if_damaged: bool = True) -> bool:
    """Tell from its footer whether a Parquet file has images. It may be a manifest with some other column of bytes."""
    if shard_format(shard.name) != "parquet":
        return True
    schema = _schema_of(folder, shard)
    if schema is None:
        return if_damaged
    if not (columns := parquet.image_columns(schema)) or "image" in selection.columns:
        return selection.columns.get("image") in columns
    return not any(plain(title) in ("image", "distorted") for title in schema.names if title not in columns)


@dataclass
class Shards:
    """`listing` has any loose images beside them."""

    database: Database
    folder: Location
    shards: Sequence[Shard]
    reference: Location | None
    selection: Selection
    listing: FolderListing | None = None

    def __post_init__(self) -> None:
        check_roles(self.selection.columns)
        self.wanted = self._wanted()
        if self.reference and shard_format(self.reference.name):
            raise UsageError(
                "--reference cannot be shards; keep both in one, and name them with --column reference=NAME."
            )
        if self.reference and self.wanted.is_paired:
            raise UsageError("The shards hold their own references; leave out --reference.")

    def unopened(self) -> "UnopenedShards":
        rows = without_references(self.database, str(self.database.create_table("images", FILES)))
        has_references = self.reference is not None or self.wanted.is_paired
        reader = ShardReader(FileReader(self.folder, self.folder))
        return UnopenedShards(rows, reader, has_references, folder_listing=self.listing, shards=self)

    def corpus(self, indexes: Sequence[Spool]) -> Corpus:
        """Make the corpus from the index of each part, in order."""
        self._check_remarks(indexes)
        index = Index(self.database, self.selection)
        match = Match(self.selection.match) if self.selection.match else None
        schema = common_schema(indexes, CARRIED)
        carried = None
        for rows in self._slices(indexes):
            rows = rows.filter(index.selected(rows["image:name"]))
            index.add(with_wanted(side_of(rows, "image"), match), side_of(rows, "reference"))
            columns = self._carried(rows, schema)
            carried = carried or Spool(self.database, columns.schema)
            carried.append(columns)
        skipped = index.skipped + (self.listing.skipped() if self.listing else Counter())
        for one in indexes:
            skipped.update(attributes(one.schema)["skipped"])
        if not len(index):
            raise nothing_in(self.folder, skipped)
        if self.wanted.is_paired:
            corpus = index.corpus(
                self.unopened().reader, carried, "Its sample has no reference; check --column reference."
            )
        else:
            references = References(self.database, self.reference, self.folder, self.selection)
            corpus = references.corpus(index.images_in_order, AS_GIVEN)
            assert isinstance(corpus.reader, FileReader)
            corpus = replace(corpus, reader=ShardReader(corpus.reader), carried=carried)
        corpus.folder_listing = self.listing
        return replace(corpus, skipped=+skipped, has_unique_names=True, is_in_scope=selector(self.selection))

    def _wanted(self) -> Wanted:
        """Work out what the options mean for Parquet, and what for tar and zip. A source may have both."""
        selection = self.selection
        named = [name.strip() for names in selection.carry for name in names.split(",") if name.strip()]
        in_roles = [title for role, title in selection.columns.items() if role not in SIDES]
        sides = {role: title for role, title in selection.columns.items() if role in SIDES}
        wanted = Wanted(sides, sides, "reference" in sides, (*named, *in_roles), not named, selection.all_files)
        tables = [shard for shard in self.shards if shard_format(shard.name) == "parquet"]
        schemas = ((schema, shard) for shard in tables if (schema := _schema_of(self.folder, shard)))
        if (first := next(schemas, None)) is None:
            return wanted
        schema, shard = first
        if len(tables) < len(self.shards):
            columns = {role: title for role, title in sides.items() if title in parquet.image_columns(schema)}
            endings = {role: title for role, title in sides.items() if role not in columns or title in EXTENSIONS}
            wanted = replace(wanted, endings=endings, columns=columns)
        # Parquet alone tells before any work whether it has a field, though only a later file may have it.
        absent = [title for title in wanted.carried if title not in schema.names]
        if absent and len(tables) == len(self.shards) and not any(absent[0] in later.names for later, _ in schemas):
            raise unknown(f"column of {shard.name}:", absent[0], schema.names)
        has_references = "reference" in parquet.chosen_sides(schema, wanted.columns, shard.name)
        return replace(wanted, is_paired=wanted.is_paired or has_references)

    def _check_remarks(self, indexes: Sequence[Spool]) -> None:
        """Refuse a field that no sample has, and warn of shards without rows and of samples that are in doubt."""
        remarks = [attributes(index.schema) for index in indexes]
        offered = {name for about in remarks for name in about["offered"]}
        if absent := [name for name in self.wanted.carried if name not in offered]:
            raise unknown("field or ending to carry:", absent[0], sorted(offered - {""}))
        with_rows = {about["shard"] for about, index in zip(remarks, indexes, strict=True) if len(index)}
        _warn_of_empty([shard for shard in self.shards if shard.name not in with_rows])
        if doubtful := [about for about in remarks if about["doubtful"]]:
            images = counted(sum(about["doubtful"] for about in doubtful), "image lacks", "images lack")
            first = f"{doubtful[0]['shard']}::{doubtful[0]['first_doubtful'][0]}"
            log.warning(f"{images} fields or a reference, since several members could be meant, such as {first}.")

    def _slices(self, indexes: Sequence[Spool]) -> Iterator[pa.Table]:
        if self.listing:
            loose = self.database.create_table_as("loose", f"FROM {self.listing.files} ORDER BY name")
            for files in loose.slices(FILES.names):
                columns = {f"image:{name}": files[name].cast(FILES.field(name).type) for name in FILES.names}
                yield pa.table(
                    columns | {f"reference:{field.name}": pa.nulls(len(files), field.type) for field in FILES}
                )
        for index in indexes:
            yield from index.slices()

    def _carried(self, rows: pa.Table, schema: pa.Schema) -> pa.Table:
        """Make the carried columns of some rows. Opinions get their roles, as a manifest's do."""
        cells = {
            field.name.removeprefix(CARRIED): (
                converted(rows[field.name], field.type)
                if field.name in rows.column_names
                else pa.nulls(len(rows), field.type)
            )
            for field in schema
        }
        sheet = Sheet(str(self.folder), pa.table(cells), rows["image:name"])
        chosen = {role: title for role, title in self.selection.columns.items() if role not in SIDES}
        roles = {role: title for role, title in find_roles(sheet, chosen).items() if role not in SIDES}
        return carried_columns(sheet, roles, self.selection, {title: column.type for title, column in cells.items()})


@dataclass(kw_only=True)
class UnopenedShards(Corpus):
    """A corpus without rows, which stands for shards until workers have indexed them."""

    shards: Shards

    @property
    def is_complete(self) -> bool:
        return False


def _schema_of(folder: Location, shard: Shard) -> pa.Schema | None:
    try:
        return parquet.opened(shard.stream(folder, SMALL_BLOCK)).schema_arrow
    except CorruptError:
        return None


def _as_shards(entries: Iterable[Entry]) -> list[Shard]:
    shards = []
    for entry in entries:
        if entry.problem:
            raise UnfinishedError(f"Not all shards can be seen. {entry.path}: {entry.problem}")
        shards.append(Shard(escaped(entry.path), entry.size, entry.stamp))
    return sorted(set(shards))


def _expanded(pattern: str) -> list[str]:
    """Expand braces as a shell does: `{000..012}` and `{a,b}`."""
    choices, end, count = list[Sequence[object]](), 0, 1
    for found in _BRACES.finditer(pattern):
        first, last, listed = found.groups()
        values = listed.split(",") if listed else range(int(first), int(last) + 1)
        if (count := count * len(values)) > _MAX_SHARDS_NAMED or not count:
            raise UsageError(f"'{pattern}' must name from 1 to {_MAX_SHARDS_NAMED:,} shards; check the range.")
        width = len(first) if first and first.startswith("0") else 0
        choices += [[pattern[end : found.start()]], [str(value).zfill(width) for value in values]]
        end = found.end()
    return ["".join(map(str, pieces)) + pattern[end:] for pieces in product(*choices)]
