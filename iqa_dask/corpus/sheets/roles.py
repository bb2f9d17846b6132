"""What the columns of a manifest or an opinion table mean."""

import re
from collections.abc import Mapping, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from iqa_dask.corpus.corpus import CODED_BYTES
from iqa_dask.corpus.sheets.sheet import Sheet
from iqa_dask.errors import UsageError, unknown
from iqa_dask.options.shared import TableOptions
from iqa_dask.tables import ArrowColumn, with_attributes

# For each role, groups of names. An earlier group wins; two names of one group are ambiguous.
_NAMES: dict[str, tuple[tuple[str, ...], ...]] = {
    "image": (
        ("image", "distorted"),
        ("dist_img", "dist_name", "image_name", "image_path", "distorted_image", "dist", "img"),
        ("path", "file_path", "filepath"),
        ("file", "filename", "file_name"),
    ),
    "reference": (("reference",), ("ref_img", "ref_name", "reference_image", "reference_path", "ref")),
    "opinion": (("opinion",), ("mos", "dmos")),
    "opinion_std": (("opinion_std",), ("mos_std", "dmos_std")),
    "distortion": (("distortion",), ("distortion_type", "dist_type")),
    "bytes": (),  # only where it is named
}


def plain(title: str) -> str:
    return re.sub(r"[\s_-]+", "_", title.strip().strip("#'\"“”").strip().lower())


def names_role(titles: Sequence[str], role: str, chosen: Mapping[str, str]) -> bool:
    known = [plain(chosen[role])] if role in chosen else [name for group in _NAMES[role] for name in group]
    return any(plain(title) in known for title in titles)


def check_roles(chosen: Mapping[str, str]) -> None:
    if unknown_roles := chosen.keys() - _NAMES.keys():
        raise unknown("column role", min(unknown_roles), _NAMES)


def find_roles(sheet: Sheet, chosen: Mapping[str, str]) -> dict[str, str]:
    """Find the title of the column that plays each role."""
    titles, roles = sheet.cells.column_names, dict[str, str]()
    taken = {plain(title) for title in chosen.values()}
    for role, groups in _NAMES.items():
        free = [title for title in titles if role in chosen or plain(title) not in taken]
        for group in [(plain(chosen[role]),)] if role in chosen else groups:
            found = [title for title in free if plain(title) in group]
            if role == "opinion_std" and len(found) > 1:
                found = [title for title in found if plain(title) == f"{plain(roles.get('opinion', ''))}_std"]
            if len(found) > 1:
                raise UsageError(
                    f"The header of {sheet.name} has both '{found[0]}' and '{found[1]}'; "
                    f"choose one with --column {role}=NAME."
                )
            if found:
                roles[role] = found[0]
                break
        if role in chosen and role not in roles:
            raise unknown(f"column of {sheet.name}:", chosen[role], titles)
    return roles


def numbers_of(sheet: Sheet, roles: Mapping[str, str]) -> dict[str, ArrowColumn]:
    """Parse the roles that are numbers. Opinions are returned under `opinion`, and also under `mos` or `dmos`."""
    columns: dict[str, ArrowColumn] = {}
    for role in ("opinion", "opinion_std"):
        if role in roles:
            values = sheet.numbers(roles[role])
            sheet.refuse(pc.is_inf(values), roles[role], "which is not finite; correct it")
            columns[role] = columns[plain(roles[role])] = values
    if "bytes" in roles:
        sizes = sheet.numbers(roles["bytes"])
        is_size = pc.and_(pc.equal(sizes, pc.floor(sizes)), pc.and_(pc.greater(sizes, 0), pc.less(sizes, 2.0**53)))
        sheet.refuse(pc.invert(is_size.fill_null(False)), roles["bytes"], "which is no number of bytes; correct it")
        columns[CODED_BYTES] = sizes.cast(pa.int64())
    return columns


def carried_columns(
    sheet: Sheet, roles: Mapping[str, str], selection: TableOptions, kinds: Mapping[str, pa.DataType] | None = None
) -> pa.Table:
    """Parse every column but the paths. `kinds` has their types, where the sheet is only a slice of its table."""
    columns = numbers_of(sheet, roles)
    if "distortion" in roles:
        columns["distortion"] = sheet.text(roles["distortion"])
    for title in sheet.cells.column_names:
        if title not in roles.values():
            columns[f"manifest_{title}" if title in columns else title] = sheet.typed(
                title, kinds[title] if kinds else None
            )
    if "opinion" not in roles:
        return pa.table(columns)
    direction = selection.opinion_direction or ("lower" if "dmos" in plain(roles["opinion"]) else "higher")
    return with_direction(pa.table(columns), direction)


def with_direction(table: pa.Table, direction: str) -> pa.Table:
    return with_attributes(table, {}, {"opinion": {"direction": direction}})
