"""Sources whose references are found by name: a folder, a glob, one image, or a manifest that names none."""

from collections import Counter
from dataclasses import replace

import pyarrow as pa

from iqa_dask.corpus.corpus import FILES, Corpus, Selection, rows_of, without_references
from iqa_dask.corpus.files import FileReader
from iqa_dask.corpus.listing import ARCHIVES, OTHER_FILES, FolderListing
from iqa_dask.corpus.match import Match
from iqa_dask.corpus.names import escaped
from iqa_dask.corpus.pairing import Masters
from iqa_dask.errors import UnfinishedError, UsageError
from iqa_dask.storage.base import Entry
from iqa_dask.storage.database import Database, Table
from iqa_dask.storage.location import Location
from iqa_dask.tables import TEXT, from_rows, mapped

BY_NAME, AS_GIVEN = "ORDER BY image.name", "ORDER BY image.place"


class References:
    """What --reference names: nothing, one image for all, or a folder, which is listed in full before any pairing."""

    def __init__(self, database: Database, reference: Location | None, folder: Location, selection: Selection) -> None:
        self._database, self._folder, self._selection = database, folder, selection
        self._root = folder
        self._single: Table | None = None
        self._masters: Masters | None = None
        self._own_name: str | None = None
        self._shares_folder = False
        if reference is None:
            return
        if entry := reference.stat():
            self._root, self._single = reference.parent, database.load("single", FILES, [one_file(reference, entry)])
            self._own_name = reference.below(folder)
        else:
            self._list(reference)

    def corpus(self, images: str, order: str, typed: tuple[str, ...] = ()) -> Corpus:
        """`images` is SQL for files, with the column `wanted` if there is a --match."""
        database, reader = self._database, FileReader(self._folder, self._root, typed)
        if self._single is not None:
            if self._own_name and order == BY_NAME and database.value(f"SELECT count(*) > 1 FROM {images}"):
                images = f"(FROM {images} WHERE name NOT IN (SELECT name FROM {self._named(self._own_name)}))"
            return Corpus(
                rows_of(database, f"{images} AS image, {self._single} AS reference", order=order), reader, True
            )
        if self._masters is None:
            return Corpus(without_references(database, images, order), reader, False)
        are_copies = "wanted IS NOT NULL OR problem IS NOT NULL" if self._shares_folder and order == BY_NAME else "true"
        copies = database.keep("copies", f"FROM {images} WHERE {are_copies}")
        rows, unused = self._masters.paired_rows(copies, bool(self._selection.match), order)
        copies.drop()
        return Corpus(rows, reader, True, unused_references=unused, match=self._selection.match)

    def drop(self) -> None:
        if self._masters:
            self._masters.table.drop()

    def _list(self, reference: Location) -> None:
        selection = self._selection
        inside = self._folder if self._folder.below(reference) else None
        every_image = Selection(all_files=selection.all_files or bool(selection.include), match=selection.match)
        listing = FolderListing(self._database, reference, every_image, outside=inside)
        listing.wait()
        self._root = listing.folder
        # Where one folder holds both, --match tells the copies from the references.
        self._shares_folder = bool(selection.match) and self._root.below(self._folder) == ""
        are_references = "wanted IS NULL" if self._shares_folder else "true"
        files = f"(SELECT * EXCLUDE (wanted) FROM {listing.files} WHERE {are_references})"
        if lost := self._database.rows(f"FROM {files} WHERE status = 'unavailable' AND name LIKE '%/' LIMIT 1"):
            raise UnfinishedError(
                f"The references in {self._root / lost[0]['name']} cannot be listed. {lost[0]['problem']}"
            )
        self._masters = Masters(self._database, files, by_name=selection.pair_by == "name")
        listing.drop()
        if not len(self._masters.table):
            raise nothing_in(reference, Counter())

    def _named(self, name: str) -> Table:
        return self._database.keep("name", "SELECT $name AS name", name=escaped(name))


class FolderSource:
    """A corpus that grows while its folder is listed."""

    def __init__(self, database: Database, source: Location, reference: Location | None, selection: Selection) -> None:
        self._source = source
        self._listing = FolderListing(database, source, selection, outside=reference)
        self._references = References(database, reference, self._listing.folder, selection)

    @property
    def count(self) -> int:
        return self._listing.count

    def wait(self, seconds: float | None) -> bool:
        return self._listing.wait(seconds)

    def corpus(self) -> Corpus:
        listing = self._listing
        has_ended = listing.wait(0)
        corpus = self._references.corpus(listing.files, BY_NAME)
        corpus = replace(corpus, has_unique_names=True, is_in_scope=listing.is_in_scope)
        if not has_ended:
            return replace(corpus, unfinished=self)
        corpus.skipped = listing.skipped()
        listing.drop()
        self._references.drop()
        if not len(corpus.rows):
            raise nothing_in(self._source, corpus.skipped)
        return corpus


def one_file(file: Location, entry: Entry) -> pa.Table:
    path = file.url.rpartition("/")[2]
    return from_rows([(escaped(file.name), escaped(path), entry.size, entry.stamp, None, None, None, False)], FILES)


def with_wanted(files: pa.Table, match: Match | None) -> pa.Table:
    wanted = mapped(match.reference_stem, TEXT, files["name"]) if match else pa.nulls(len(files), TEXT)
    return files.append_column("wanted", wanted)


def nothing_in(source: Location, skipped: Counter[str]) -> UsageError:
    if not +skipped:
        return UsageError(f"{source} does not exist or holds no images; check the path.")
    cure = "use --all-files if images lack an extension" if skipped[OTHER_FILES] else "check the path and any globs"
    if skipped[ARCHIVES]:
        cure = "use --open-archives to look inside its tar, zip and Parquet files"
    found = ", ".join(f"{kind}: {count:,}" for kind, count in skipped.items())
    return UsageError(f"{source} holds no images to score ({found}); {cure}.")
