"""A table that names the images."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from unicodedata import normalize

import pyarrow as pa

from iqa_dask.corpus.columns import carried_columns, check_roles, find_roles, names_role
from iqa_dask.corpus.corpus import FILES, Selection
from iqa_dask.corpus.names import unescaped
from iqa_dask.corpus.sheet import Sheet
from iqa_dask.corpus.sheet_files import TableReader
from iqa_dask.errors import UsageError
from iqa_dask.storage.base import Entry, Store
from iqa_dask.storage.location import Location
from iqa_dask.tables import Column, firsts, from_rows, positions, slices
from iqa_dask.text import without_secrets

_PROBED = 20


def read_manifest(
    manifest: Location, selection: Selection, reference: Location | None
) -> tuple[Column, Column | None, pa.Table]:
    """The images' paths, the references' if it names any, and the other columns."""
    chosen = selection.columns
    check_roles(chosen)
    folders = {"image": manifest.parent, "reference": reference or manifest.parent}
    reader = TableReader(
        lambda titles: names_role(titles, "image", chosen),
        list_of="" if chosen else "image",
        encoding=selection.encoding,
        named_files=lambda sheet: named_files(sheet, chosen, folders),
    )
    sheet = reader.read(manifest)
    roles = find_roles(sheet, chosen)
    if "image" not in roles:
        found = ", ".join(sheet.cells.column_names)
        raise UsageError(f"{manifest} has no image column, only {found}; name it with --column image=NAME.")
    images = sheet.text(roles["image"])
    sheet.refuse(images.is_null(), roles["image"], "so the row names no image; fill it in or remove the row")
    references = sheet.text(roles["reference"]) if "reference" in roles else None
    if references is not None and references.null_count == len(references):
        references = None
    return images, references, carried_columns(sheet, roles, selection)


def named_files(sheet: Sheet, chosen: Mapping[str, str], folders: Mapping[str, Location]) -> dict[str, bool]:
    """Whether some of the paths that are more than ASCII exist."""
    found: dict[str, bool] = {}
    for role, title in find_roles(sheet, chosen).items():
        if role in folders:
            paths = list(dict.fromkeys(beyond_ascii(sheet.text(title))))[:_PROBED]
            found |= {path: file[-1] is None for path, file in zip(paths, _located(paths, folders[role]), strict=True)}
    return found


def beyond_ascii(names: Column) -> list[str]:
    return [name for name in names.drop_null().to_pylist() if not name.isascii()]


def locate(written: Column, folder: Location) -> pa.Table:
    """The file that each written path means. Each distinct one is looked up once."""
    distinct = written.drop_null()
    distinct = distinct.take(firsts(distinct))
    files = from_rows((row for (paths,) in slices(distinct) for row in _located(paths, folder)), FILES)
    return files.take(positions(written, distinct))


def _located(written: list[str], folder: Location) -> Iterator[tuple[object, ...]]:
    """A backslash is a Windows separator, unless only the name as written exists. Accents may be composed or not."""
    paths = [path.replace("\\", "/") for path in written]
    entries = _stat(paths, folder)
    for others in (written, *([normalize(form, path) for path in paths] for form in ("NFC", "NFD"))):
        doubtful = [index for index, entry in enumerate(entries) if not entry and paths[index] != others[index]]
        for index, entry in zip(doubtful, _stat([others[index] for index in doubtful], folder), strict=True):
            if entry:
                paths[index], entries[index] = others[index], entry
    for name, path, entry in zip(written, paths, entries, strict=True):
        _, size, stamp, problem = entry or Entry(
            path, problem="The file does not exist; check its path in the manifest."
        )
        yield without_secrets(name if "\\" not in name else path), path, size, stamp, None, problem or None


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
