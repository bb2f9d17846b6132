"""What each kind of source is shown, to decide whether it is that kind and to open it."""

from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any

from iqa_dask.corpus.corpus import Corpus
from iqa_dask.corpus.globs import split_glob
from iqa_dask.corpus.listing import CONTENT_KINDS, FolderListing, nothing_in
from iqa_dask.database.connection import Database
from iqa_dask.options.shared import Selection
from iqa_dask.storage.base import Entry
from iqa_dask.storage.location import Location


@dataclass(frozen=True)
class SourceRequest:
    """What the storage answers is kept, since in a bucket each question is a request."""

    database: Database
    source: Any  # as it was given: a path, a URL or a table
    location: Location  # for a table, the folder in which its paths start
    reference: Location | None
    selection: Selection
    data_range: float | None = None
    patience: float | None = None  # seconds after which a listing may go on in the background
    keeps_left_out: bool = False  # a folder's listing also records the files that are no images
    guards_other_files: bool = False  # then those files are not skipped, and a source needs no images

    @property
    def is_path(self) -> bool:
        return isinstance(self.source, str | PathLike)

    @cached_property
    def entry(self) -> Entry | None:
        """Look the source up as a file. A folder, a glob and a path that does not exist have no entry."""
        return self.location.stat()

    @cached_property
    def is_glob(self) -> bool:
        """Tell whether the source is a pattern, which it is only if nothing has that very name."""
        return split_glob(self.location) is not None and next(self.location.walk(), None) is None

    def list_folder(self) -> FolderListing:
        """Start to list the source as a folder."""
        return FolderListing(
            self.database, self.location, self.selection, self.reference, self.keeps_left_out, self.guards_other_files
        )

    def check_not_empty(self, corpus: Corpus) -> None:
        """Refuse a source that has nothing to work on."""
        has_enough = self.guards_other_files and any(corpus.skipped[kind] for kind in CONTENT_KINDS)
        if not has_enough and not len(corpus.rows):
            raise nothing_in(self.location, corpus.skipped)
