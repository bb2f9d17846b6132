"""A table that names the images."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain
from unicodedata import normalize

import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.corpus.corpus import FILES, SIDES, Corpus
from iqa_dask.corpus.files import FileReader
from iqa_dask.corpus.indexes import Carried, Index
from iqa_dask.corpus.match import Match
from iqa_dask.corpus.names import unescaped
from iqa_dask.corpus.references import AS_GIVEN, References, with_wanted
from iqa_dask.corpus.request import SourceRequest
from iqa_dask.corpus.sheets.files import SUFFIXES, TableReader
from iqa_dask.corpus.sheets.roles import check_roles, find_roles, names_role
from iqa_dask.corpus.sheets.sheet import Sheet
from iqa_dask.corpus.sources.shards.parquet import image_columns
from iqa_dask.database.connection import Database
from iqa_dask.errors import UsageError
from iqa_dask.options.shared import Selection
from iqa_dask.storage.base import Entry, Store
from iqa_dask.storage.location import Location
from iqa_dask.storage.paths import looks_like_windows
from iqa_dask.tables import ArrowColumn, firsts, from_rows, in_python, positions
from iqa_dask.text import without_secrets

_PROBED = 20
_LONGEST_PATH = 8192  # a signed URL can have thousands of characters
_NO_PATH = r"""^(data:image/|b['"]\\x|\[?\{["']|\[["'].*["']\]$)"""  # an image inline, a record or a list


def open_manifest(request: SourceRequest) -> Corpus | None:
    """Open a table whose rows name the images."""
    if not request.entry or request.location.suffix not in SUFFIXES:
        return None
    database, manifest, reference, selection = request.database, request.location, request.reference, request.selection
    chosen = selection.columns
    check_roles(chosen)
    folders = {"image": manifest.parent, "reference": reference or manifest.parent}
    reader = TableReader(
        lambda titles: names_role(titles, "image", chosen),
        list_of="" if chosen else "image",
        encoding=selection.encoding,
        named_files=lambda sheet: named_files(sheet, chosen, folders),
    )
    return from_sheets(database, reader.slices(manifest, database.folder), manifest.parent, reference, selection)


def from_sheets(
    database: Database, sheets: Iterator[Sheet], folder: Location, reference: Location | None, selection: Selection
) -> Corpus:
    """Make a corpus of a manifest's slices. Relative paths start in `folder`."""
    check_roles(chosen := selection.columns)
    folders, first = {"image": folder, "reference": reference or folder}, next(sheets)
    roles = find_roles(first, chosen)
    if "image" not in roles:
        found = ", ".join(first.cells.column_names)
        raise UsageError(f"{first.name} has no image column, only {found}; name it with --column image=NAME.")
    index, carried = Index(database, selection), Carried(database, roles, selection)
    match = Match(selection.match) if selection.match else None
    for sheet in chain([first], sheets):
        for title in (roles[side] for side in SIDES if side in roles):
            _check_paths(sheet, title)
        paths = sheet.text(roles["image"])
        sheet.refuse(paths.is_null(), roles["image"], "so the row names no image; fill it in or remove the row")
        images = with_wanted(locate(paths, folders["image"]), match)
        kept = index.selected(images["name"])
        references = sheet.text(roles["reference"]).filter(kept) if "reference" in roles else None
        index.add(images.filter(kept), None if references is None else locate(references, folders["reference"]))
        carried.add(sheet, kept)

    if not index.has_references:
        corpus = References(database, reference, folder, selection).corpus(index.images_in_order, AS_GIVEN, ("image",))
        return replace(corpus, carried=carried.table(), skipped=index.skipped)
    if selection.match or selection.pair_by != "path" or (reference and reference.stat()):
        raise UsageError(f"{first.name} names its references; --reference can only be the folder that holds them.")
    return index.corpus(FileReader(folders["image"], folders["reference"], SIDES), carried.table())


def _check_paths(sheet: Sheet, title: str) -> None:
    """Refuse a column that holds the images themselves, or lists, where paths are expected."""
    cure = "give a path in each row, or put the images into a Parquet column of bytes, or of lists of bytes"
    kind = sheet.cells[title].type
    if pa.types.is_nested(kind) or title in image_columns(sheet.cells.schema):
        raise UsageError(f"The column {title} of {sheet.name} does not hold paths; {cure}.")
    sheet.refuse(pc.match_substring_regex(sheet.text(title), _NO_PATH), title, f"which is no path; {cure}")
    sheet.refuse(pc.greater(pc.utf8_length(sheet.text(title)), _LONGEST_PATH), title, f"which is no path; {cure}")


def named_files(sheet: Sheet, chosen: Mapping[str, str], folders: Mapping[str, Location]) -> dict[str, bool]:
    """Tell whether some of the paths that are more than ASCII exist."""
    found: dict[str, bool] = {}
    for role, title in find_roles(sheet, chosen).items():
        if role in folders:
            paths = list(dict.fromkeys(non_ascii_names(sheet.text(title))))[:_PROBED]
            found |= {
                path: file[FILES.names.index("status")] is None
                for path, file in zip(paths, _located(paths, folders[role]), strict=True)
            }
    return found


def non_ascii_names(names: ArrowColumn) -> list[str]:
    return [name for name in names.drop_null().to_pylist() if not name.isascii()]


def locate(written: ArrowColumn, folder: Location) -> pa.Table:
    """Find the file that each written path means. Each distinct one is looked up once."""
    distinct = written.drop_null()
    distinct = distinct.take(firsts(distinct))
    files = from_rows((row for (paths,) in in_python(distinct) for row in _located(paths, folder)), FILES)
    return files.take(positions(written, distinct))


def _located(written: list[str], folder: Location) -> Iterator[tuple[object, ...]]:
    """Look paths up, in each way that they may be spelt.

    A backslash is a Windows separator, unless only the name as written exists. Accents may be composed or not.
    """
    paths = [path.replace("\\", "/") for path in written]
    entries = _stat(paths, folder)
    for others in (written, *([normalize(form, path) for path in paths] for form in ("NFC", "NFD"))):
        doubtful = [index for index, entry in enumerate(entries) if not entry and paths[index] != others[index]]
        for index, entry in zip(doubtful, _stat([others[index] for index in doubtful], folder), strict=True):
            if entry:
                paths[index], entries[index] = others[index], entry
    for name, path, entry in zip(written, paths, entries, strict=True):
        shown = without_secrets(name if "\\" not in name else path)
        if entry is None:
            cure = "write it as this system knows it" if looks_like_windows(name) else "check its path in the manifest"
            yield shown, path, 0, 0, None, "missing", f"The file does not exist; {cure}.", False
        else:
            status = "unavailable" if entry.problem else None
            yield shown, path, entry.size, entry.stamp, None, status, entry.problem or None, entry.archived


def _stat(paths: list[str], folder: Location) -> list[Entry | None]:
    by_store: dict[Store, dict[int, str]] = defaultdict(dict)
    stores: dict[str, Store] = {}
    for index, path in enumerate(paths):
        location = folder.resolve(unescaped(path))
        scheme = "" if location.is_local else location.url.partition("://")[0]
        if scheme not in stores:
            stores[scheme] = location.store
        by_store[stores[scheme]][index] = location.path
    found: dict[int, Entry | None] = {}
    for store, wanted in by_store.items():
        found.update(zip(wanted, store.stat_many(list(wanted.values())), strict=True))
    return [found[index] for index in range(len(paths))]
