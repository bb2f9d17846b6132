"""Loose files: a folder or prefix, a glob, or one image."""

from dataclasses import replace

from iqa_dask.corpus.corpus import Corpus
from iqa_dask.corpus.match import Match
from iqa_dask.corpus.references import BY_NAME, References, one_file, with_wanted
from iqa_dask.corpus.request import SourceRequest


def open_image(request: SourceRequest) -> Corpus | None:
    """Open a single file as a corpus of one row."""
    if not request.entry:
        return None
    match = Match(request.selection.match) if request.selection.match else None
    image = request.database.from_arrow("image", with_wanted(one_file(request.location, request.entry), match))
    references = References(request.database, request.reference, request.location.parent, request.selection)
    return references.corpus(str(image), BY_NAME)


def open_folder(request: SourceRequest) -> Corpus:
    """List a folder or a glob. After the request's patience, the first files are returned while the listing goes on."""
    folder = _GrowingFolder(request)
    while not folder.wait(request.patience) and not folder.count:
        pass
    return folder.corpus()


class _GrowingFolder:
    """A corpus that grows while its folder is listed."""

    def __init__(self, request: SourceRequest) -> None:
        self._request = request
        self._listing = request.list_folder()
        self._references = References(request.database, request.reference, self._listing.folder, request.selection)

    @property
    def count(self) -> int:
        return self._listing.count

    def wait(self, seconds: float | None) -> bool:
        return self._listing.wait(seconds)

    def corpus(self) -> Corpus:
        listing = self._listing
        # Asked before the files are taken, or the last of them could arrive in between and be missed.
        has_ended = listing.wait(0)
        corpus = self._references.corpus(listing.files, BY_NAME)
        corpus = replace(corpus, has_unique_names=True, is_in_scope=listing.is_in_scope, folder_listing=listing)
        if not has_ended:
            return replace(corpus, unfinished=self)
        corpus.skipped = listing.skipped()
        if corpus.has_references:
            listing.exclude_all_but(corpus.rows)
        listing.drop()
        self._references.drop()
        self._request.check_not_empty(corpus)
        return corpus
