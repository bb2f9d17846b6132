"""What --reference names, for the sources whose references are found by name."""

from collections import Counter

import pyarrow as pa

from iqa_dask.corpus.corpus import FILES, Corpus, build_rows, without_references
from iqa_dask.corpus.files import FileReader
from iqa_dask.corpus.listing import FolderListing, nothing_in
from iqa_dask.corpus.match import Match
from iqa_dask.corpus.names import escaped
from iqa_dask.corpus.pairing import Masters
from iqa_dask.database.connection import Database, Table
from iqa_dask.errors import UnfinishedError
from iqa_dask.options.shared import Selection
from iqa_dask.storage.base import Entry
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
            self._root, self._single = (
                reference.parent,
                database.from_slices("single", FILES, [one_file(reference, entry)]),
            )
            self._own_name = reference.below(folder)
        else:
            self._list(reference)

    def corpus(self, images: str, order: str, typed: tuple[str, ...] = ()) -> Corpus:
        """Pair images with these references.

        `images` is SQL for files, with the column `wanted` if there is a --match.
        """
        database, reader = self._database, FileReader(self._folder, self._root, typed)
        if self._single is not None:
            if self._own_name and order == BY_NAME and database.fetch_value(f"SELECT count(*) > 1 FROM {images}"):
                images = f"(FROM {images} WHERE name NOT IN (SELECT name FROM {self._named(self._own_name)}))"
            return Corpus(
                build_rows(database, f"{images} AS image, {self._single} AS reference", order=order), reader, True
            )
        if self._masters is None:
            return Corpus(without_references(database, images, order), reader, False)
        are_copies = "wanted IS NOT NULL OR problem IS NOT NULL" if self._shares_folder and order == BY_NAME else "true"
        copies = database.create_table_as("copies", f"FROM {images} WHERE {are_copies}")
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
        if lost := self._database.fetch_rows(f"FROM {files} WHERE status = 'unavailable' AND name LIKE '%/' LIMIT 1"):
            raise UnfinishedError(
                f"The references in {self._root / lost[0]['name']} cannot be listed. {lost[0]['problem']}"
            )
        self._masters = Masters(self._database, files, by_name=selection.pair_by == "name")
        listing.drop()
        if not len(self._masters.table):
            raise nothing_in(reference, Counter())

    def _named(self, name: str) -> Table:
        return self._database.create_table_as("name", "SELECT $name AS name", name=escaped(name))


def one_file(file: Location, entry: Entry) -> pa.Table:
    path = file.url.rpartition("/")[2]
    return from_rows([(escaped(file.name), escaped(path), entry.size, entry.stamp, None, None, None, False)], FILES)


def with_wanted(files: pa.Table, match: Match | None) -> pa.Table:
    wanted = mapped(match.reference_stem, TEXT, files["name"]) if match else pa.nulls(len(files), TEXT)
    return files.append_column("wanted", wanted)
