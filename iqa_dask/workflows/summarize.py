"""`summarize`: which setting to use."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from iqa_dask.errors import UsageError
from iqa_dask.results.export import write_table
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.grouping import Grouping
from iqa_dask.results.groups import Groups
from iqa_dask.results.limits import Limit, parse_limits
from iqa_dask.storage.database import all_of, open_database
from iqa_dask.storage.location import Location, Where
from iqa_dask.tables import attributes
from iqa_dask.text import finite
from iqa_dask.workflows.keywords import DriverKeywords, showing_keywords
from iqa_dask.workflows.outputs import table_file

_MOST_HELD = 100_000  # groups, or choices that are not written to a file


@showing_keywords
def summarize(
    results: Where,
    *,
    by: str | Sequence[str] = (),
    target: str | Sequence[str] = (),
    to: Where | None = None,
    match: str | None = None,
    source_options: Mapping[str, Any] | None = None,
    out_options: Mapping[str, Any] | None = None,
    **driver: Unpack[DriverKeywords],
) -> dict[str, Any]:
    """Bytes and quality for each group of rows, as `iqa-dask summarize --json` prints them.

    `by` is a column, `folder`, `format`, `variant`, or a named group of `match`, which by default is the job's. With a
    `target` such as "ssimulacra2>=80", the smallest copy of each master that meets it is returned too, or written `to`
    a file.
    """
    folder = ResultsFolder.find(Location.of(results, source_options))
    if to is not None and not target:
        raise UsageError("--to takes the copies that meet a --target; give one, such as 'ssimulacra2>=80'.")
    file = None if to is None else table_file(Location.of(to, out_options), folder)
    with open_database(**driver) as database:
        table = folder.table(database)
        grouping = Grouping(table.schema, _names(by, table.schema.names), match)
        limits = parse_limits(target, attributes(table.schema)["metrics"], (), "--target")
        groups = Groups(table, grouping)
        if len(groups) > _MOST_HELD:
            raise UsageError(f"That makes {len(groups):,} groups; choose a --by with at most {_MOST_HELD:,} values.")
        summary = groups.summary()
        if limits:
            summary["target"] = _choices(groups, limits, file)
    return dict(finite(summary))


def _names(by: str | Sequence[str], titles: Sequence[str]) -> list[str]:
    given = [by] if isinstance(by, str) else by
    return [name.strip() for text in given for name in ([text] if text in titles else text.split(",")) if name.strip()]


def _choices(groups: Groups, target: Sequence[Limit], file: Location | None) -> dict[str, Any]:
    choices = groups.smallest_passing(target)
    if not len(choices):
        raise UsageError("--target chooses among the copies of each master, and these results have no references.")
    (totals,) = choices.database.rows(
        f"""SELECT count(*) AS masters, count(image) AS met, coalesce(sum(bytes), 0) AS bytes,
            sum(reference_bytes) FILTER (image IS NOT NULL) AS reference_bytes, sum(bytes_saved) AS bytes_saved,
            count(*) FILTER (bytes_saved < 0) AS larger_than_master
        FROM {choices}"""
    )
    found = {"limit": ",".join(map(str, target)), **totals}
    if file:
        schema = groups.under_metrics_names(choices.schema.empty_table()).schema
        write_table(file, schema, map(groups.under_metrics_names, choices.slices()), choices.database.new_file())
        return found | {"file": str(file)}
    if len(choices) > _MOST_HELD:
        raise UsageError(f"The choices for {len(choices):,} masters are too many to print; give --to FILE.")
    return found | {"choices": groups.under_metrics_names(all_of(choices)).to_pylist()}
