"""Opinions from results, from a table, or from a file that is joined on by image name."""

import logging
from pathlib import PureWindowsPath
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.arrays import Array
from iqa_dask.corpus.matching import match_names
from iqa_dask.corpus.sheets.files import TableReader
from iqa_dask.corpus.sheets.roles import carried_columns, check_roles, find_roles, names_role, with_direction
from iqa_dask.corpus.sheets.sheet import Sheet
from iqa_dask.corpus.sources.manifest import named_files, non_ascii_names
from iqa_dask.errors import UsageError, unknown
from iqa_dask.options.shared import TableOptions
from iqa_dask.storage.location import Location
from iqa_dask.tables import TEXT, ArrowColumn, as_numpy, attributes
from iqa_dask.text import counted

OPINION_COLUMNS = ("opinion", "opinion_std", "distortion")

log = logging.getLogger(__name__)


def read_table(file: Location, selection: TableOptions, scored: ArrowColumn | None = None) -> tuple[pa.Table, Sheet]:
    """Read a table of opinions or scores, with its columns under their usual names. The header is the first line that
    names opinions or images.

    `scored` has the names that it will be joined to, which settle its encoding.
    """
    chosen = selection.columns
    check_roles(chosen)

    def is_header(titles: list[str]) -> bool:
        return names_role(titles, "opinion", chosen) or names_role(titles, "image", chosen)

    def known_files(sheet: Sheet) -> dict[str, bool]:
        title = find_roles(sheet, chosen).get("image")
        if scored is None or title is None:
            return {name: True for name, exists in named_files(sheet, chosen, {"image": file.parent}).items() if exists}
        known = set(map(_bare_name, non_ascii_names(scored)))
        return {name: _bare_name(name) in known for name in non_ascii_names(sheet.text(title))}

    sheet = TableReader(is_header, encoding=selection.encoding, named_files=known_files).read(file)
    found, first = find_roles(sheet, chosen), sheet.cells.column_names[0]
    summing = pc.match_substring_regex(sheet.text(first), r"(?i)^(total|sum|mean|average):?$")
    sheet.refuse(summing, first, "so it sums up other rows; remove it")
    table = carried_columns(sheet, found, selection)
    for role in (role for role in ("image", "reference") if role in found):
        table = (
            table.append_column(role, sheet.text(found[role]))
            if table.num_columns
            else pa.table({role: sheet.text(found[role])})
        )
    return table, sheet


def with_opinions(table: pa.Table, name: str, file: Location | None, selection: TableOptions) -> pa.Table:
    """Return the table with opinions: its own, or those of `file` joined on."""
    if file is not None:
        rated = read_table(file, selection, table["image"] if "image" in table.column_names else None)[0]
        for side, columns in ((name, table.column_names), (file, rated.column_names)):
            if "image" not in columns:
                raise UsageError(f"{side} has no image column to join opinions by; name it with --column image=NAME.")
        _require_opinions(rated, str(file), "name its column with --column opinion=NAME")
        table = _joined(table, rated, file)
    _require_opinions(table, name, "give them with --opinions FILE, or name their column with --column opinion=NAME")
    if selection.opinion_direction:
        field = with_direction(table.select(["opinion"]), selection.opinion_direction).field("opinion")
        table = table.set_column(table.column_names.index("opinion"), field, table["opinion"])
    return table


def with_opinions_from(table: pa.Table, title: str) -> pa.Table:
    """Take the opinions from a column that results carried under another name."""
    if title not in table.column_names:
        raise unknown("column", title, table.column_names)
    sheet = Sheet("the results", table.select([title]), pa.array(range(1, len(table) + 1)))
    opinions = carried_columns(sheet, {"opinion": title}, TableOptions())
    table = table.drop_columns([name for name in ("opinion", "opinion_std") if name in table.column_names])
    return table.append_column(opinions.field("opinion"), opinions["opinion"])


def higher_is_better(table: pa.Table) -> bool:
    return bool(attributes(table.field("opinion")).get("direction", "higher") == "higher")


def reference_groups(table: pa.Table) -> Array:
    """Group the rows by their references' names, whatever their order. A row without one is a group of its own."""
    names = as_numpy(table["reference"]) if "reference" in table.column_names else np.full(len(table), "", object)
    group = np.unique(names, return_inverse=True)[1]
    return np.where(names == "", len(table) + np.arange(len(table)), group)


def distortions(table: pa.Table) -> Array:
    return (
        as_numpy(table["distortion"].cast(TEXT))
        if "distortion" in table.column_names
        else np.full(len(table), "", object)
    )


def as_quality(opinions: Array, higher: bool, scale: tuple[float, float] | None) -> Array:
    """Rescale opinions from 0 for the worst end of the scale to 100. Without a scale, the extremes are its ends."""
    low, high = sorted(scale) if scale else (np.nanmin(opinions), np.nanmax(opinions))
    if not low < high:
        raise UsageError("The scale of opinions has no width; give different ends, or opinions that differ.")
    share = ((opinions - low) / (high - low)).clip(0, 1)
    return np.asarray(100 * (share if higher else 1 - share))


def _bare_name(path: str) -> str:
    return normalize("NFC", PureWindowsPath(path).stem).lower()


def _require_opinions(table: pa.Table, name: str, cure: str) -> None:
    if "opinion" not in table.column_names:
        raise UsageError(f"{name} has no opinions; {cure}.")


def _joined(table: pa.Table, rated: pa.Table, file: Location) -> pa.Table:
    """Join opinions on by the images' names. An image that has several, or none, is left unrated."""
    rated = rated.filter(rated["image"].is_valid())
    source = attributes(table.schema).get("source", "")
    matching = match_names(table["image"].fill_null("").to_pylist(), rated["image"].to_pylist(), source)
    if matching is None or matching.rows.count(None) == len(table):
        raise UsageError(
            f"No image in {file} is surely among those scored, such as {table['image'][0]}; "
            "check that both name the images alike, with their folders."
        )
    unrated = matching.rows.count(None)
    told = f"Opinions are matched by {matching.way}, for {counted(len(table) - unrated, 'image')}."
    if matching.ignores_folders:
        told += f" Their folders differ from those in {file}, so check that they are the same images."
    if unrated:
        told += f" {counted(unrated, 'image has', 'images have')} no opinion in {file}, or several."
    log.log(logging.WARNING if unrated or matching.ignores_folders else logging.INFO, told)
    rated = rated.take(pa.array(matching.rows, pa.int64()))
    has_references = "reference" in table.column_names and any(as_numpy(table["reference"]))
    wanted = OPINION_COLUMNS if has_references else (*OPINION_COLUMNS, "reference")
    names = [name for name in wanted if name in rated.column_names]
    table = table.drop_columns([name for name in {*names, "opinion_std"} if name in table.column_names])
    for name in names:
        table = table.append_column(rated.field(name), rated[name])
    return table
