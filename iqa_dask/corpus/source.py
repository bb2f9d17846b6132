"""From SOURCE and --reference to a corpus."""

import re
from collections.abc import Sequence
from dataclasses import replace

from iqa_dask.corpus.corpus import Corpus, Selection
from iqa_dask.corpus.databases import open_rated_database
from iqa_dask.corpus.folders import BY_NAME, FolderSource, References, nothing_in, one_file, with_wanted
from iqa_dask.corpus.globs import selector, split_glob
from iqa_dask.corpus.in_memory import sheets_of
from iqa_dask.corpus.manifest import from_sheets, open_manifest
from iqa_dask.corpus.match import Match
from iqa_dask.corpus.shards.members import Shard
from iqa_dask.corpus.shards.source import Shards, find_shards, holds_images, with_archives
from iqa_dask.corpus.sheet_files import SUFFIXES
from iqa_dask.errors import UsageError
from iqa_dask.storage.database import Database
from iqa_dask.storage.location import Location
from iqa_dask.storage.marker import read_marker
from iqa_dask.tables import described

_INSIDE_AN_ARCHIVE = re.compile(r"(?:zip|tar)://(.*?)::(.+)")  # as fsspec writes it


def open_corpus(
    database: Database,
    source: Location,
    reference: Location | None,
    selection: Selection,
    data_range: float | None = None,
    patience: float | None = None,
) -> Corpus:
    """If a folder's listing takes longer than `patience` seconds, the corpus is `unfinished`, with some rows."""
    _check_pairing(reference, selection)
    if inside := _INSIDE_AN_ARCHIVE.fullmatch(source.url):
        source = Location.of(inside[2], source.options)
        selection = replace(selection, include=[f"*::{inside[1]}"] if inside[1].strip("*/") else selection.include)
    entry = source.stat()
    if (found := find_shards(source, entry)) and not _is_a_manifest(*found, selection):
        return Shards(database, *found, reference, selection).unopened()
    if selection.open_archives and not entry:
        return with_archives(database, source, reference, selection)
    if entry and source.suffix not in SUFFIXES:
        image = with_wanted(one_file(source, entry), Match(selection.match) if selection.match else None)
        images = database.hold("image", image)
        return References(database, reference, source.parent, selection).corpus(str(images), BY_NAME)
    if entry:
        corpus = open_manifest(database, source, reference, selection)
    elif packaged := _self_contained(database, source, reference, selection, data_range):
        corpus = packaged
    else:
        listing = FolderSource(database, source, reference, selection)
        while not listing.wait(patience) and not listing.count:
            pass
        return listing.corpus()
    return _finished(corpus, source, selection)


def open_table(
    database: Database, table: object, folder: Location, reference: Location | None, selection: Selection
) -> Corpus:
    """A list of paths, a DataFrame or an Arrow table, as a manifest in `folder`."""
    _check_pairing(reference, selection)
    return _finished(from_sheets(database, sheets_of(table), folder, reference, selection), folder, selection)


def _is_a_manifest(folder: Location, shards: Sequence[Shard], selection: Selection) -> bool:
    if holds_images(folder, shards[0], selection, if_damaged=len(shards) > 1):
        return False
    if len(shards) > 1:
        raise UsageError(
            f"{folder / shards[0].name} has no column of images; give such a manifest alone, or name its shards."
        )
    return True


def _check_pairing(reference: Location | None, selection: Selection) -> None:
    if selection.match and not reference:
        raise UsageError("--match pairs copies with references, so it needs --reference too.")
    if selection.pair_by != "path" and not reference:
        raise UsageError("--pair-by pairs copies with references, so it needs --reference too.")


def _finished(corpus: Corpus, source: Location, selection: Selection) -> Corpus:
    if not len(corpus.rows):
        raise nothing_in(source, corpus.skipped)
    corpus.is_in_scope = selector(selection)
    if selection.opinion_direction and corpus.carried is not None and "opinion" in corpus.carried.schema.names:
        direction = {"opinion": {"direction": selection.opinion_direction}}
        corpus.carried.schema = described(corpus.carried.schema.empty_table(), {}, direction).schema
    return corpus


def _self_contained(
    database: Database, source: Location, reference: Location | None, selection: Selection, data_range: float | None
) -> Corpus | None:
    """A pack store, pixel arrays or a rated database: sources that bring their own references."""
    if split_glob(source) and not next(source.walk(), None):
        return None
    marker = read_marker(source)
    if marker and marker["kind"] != "pack":
        raise UsageError(f"{source} holds results, not images; give the images as SOURCE.")
    if not marker and not any((source / name).stat() for name in ("zarr.json", ".zgroup", ".zarray")):
        return None if reference else open_rated_database(database, source, selection)
    if reference:
        raise UsageError(f"{source} is a zarr store, which holds its own references; leave out --reference.")
    if marker:
        from iqa_dask.corpus.pack_store import open_pack

        return open_pack(database, source, selection)
    from iqa_dask.corpus.pixel_store import open_pixel_store

    return open_pixel_store(database, source, selection, data_range)
