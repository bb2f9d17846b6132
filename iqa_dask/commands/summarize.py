"""`summarize`: which setting to use."""

from collections.abc import Sequence
from typing import Any

from iqa_dask.commands.options import SummarizeOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.database.connection import open_database, read_all
from iqa_dask.errors import UsageError
from iqa_dask.job.outputs import page_file, table_file
from iqa_dask.results.export import write_table
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.grouping import Grouping
from iqa_dask.results.groups import Groups
from iqa_dask.results.limits import Limit, parse_limits
from iqa_dask.results.table import score_attributes
from iqa_dask.storage.location import Location
from iqa_dask.text import finite

_MAX_IN_MEMORY = 100_000  # groups, or choices that are not written to a file


@takes(SummarizeOptions)
def summarize(options: SummarizeOptions) -> dict[str, Any]:
    """Compare groups of rows, such as an encoder's settings, by bytes and quality.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    dict
        What `iqa-dask summarize --json` prints. With a `target`, that has the smallest copy of each master that meets
        it, unless those are written `to` a file.

    Examples
    --------
    >>> import iqa_dask
    >>> from sklearn.datasets import load_sample_images
    >>> results = iqa_dask.score(load_sample_images().filenames, metrics="free_energy", out="scores", workers=1)
    >>> summarize("scores", by="format")["groups"]["jpeg"]["count"]
    2
    """
    return run(options)


def run(options: SummarizeOptions) -> dict[str, Any]:
    folder = ResultsFolder.find(Location.of(options.results, options.source_options))
    if options.to is not None and not options.target:
        raise UsageError("--to takes the copies that meet a --target; give one, such as 'ssimulacra2>=80'.")
    file = None if options.to is None else table_file(Location.of(options.to, options.out_options), folder)
    page = None if options.report is None else page_file(Location.of(options.report, options.out_options))
    codec, _, anchor = (part.strip() for part in (options.bd_rate or "").partition("="))
    if options.bd_rate is not None and not (codec and anchor):
        raise UsageError(
            f"--bd-rate takes the codecs' column and the anchor, as in codec=jpeg, not '{options.bd_rate}'."
        )
    with open_database(options.scratch, options.driver_memory) as database:
        table = folder.table(database)
        if not (scores := score_attributes(table.schema)):
            raise UsageError(f"{folder.location} has vectors but no score to compare; add a metric that gives one.")
        grouping = Grouping(table.schema, _split_columns(options.by, table.schema.names), options.match)
        limits = parse_limits(options.target, scores, (), "--target")
        groups = Groups(table, grouping)
        if len(groups) > _MAX_IN_MEMORY:
            raise UsageError(
                f"That makes {len(groups):,} groups; choose a --by with at most {_MAX_IN_MEMORY:,} values."
            )
        summary = groups.summary()
        if limits:
            summary["target"] = _choose_copies(groups, limits, file)
        if codec:
            from iqa_dask.results.codecs import compare_codecs  # which loads SciPy

            summary |= compare_codecs(table, Grouping(table.schema, [codec], options.match), anchor)
    if page:
        from iqa_dask.reports.settings import settings_page  # which loads Jinja

        page.write(settings_page(summary))
    return dict(finite(summary))


def _split_columns(by: str | Sequence[str], titles: Sequence[str]) -> list[str]:
    """Split names at commas, unless a column has the whole name."""
    given = [by] if isinstance(by, str) else by
    names = [name for text in given for name in ([text] if text in titles else text.split(","))]
    return [name.strip() for name in names if name.strip()]


def _choose_copies(groups: Groups, target: Sequence[Limit], file: Location | None) -> dict[str, Any]:
    """Choose each master's smallest copy that meets the target, and add up what that saves."""
    choices = groups.smallest_passing(target)
    if not len(choices):
        raise UsageError("--target chooses among the copies of each master, and these results have no references.")
    (totals,) = choices.database.fetch_rows(
        f"""SELECT count(*) AS masters, count(image) AS met, coalesce(sum(bytes), 0) AS bytes,
            sum(reference_bytes) FILTER (image IS NOT NULL) AS reference_bytes, sum(bytes_saved) AS bytes_saved,
            count(*) FILTER (bytes_saved < 0) AS larger_than_master
        FROM {choices}"""
    )
    found = {"limit": ",".join(map(str, target)), **totals}
    if file:
        schema = groups.rename_scores(choices.schema.empty_table()).schema
        write_table(file, schema, map(groups.rename_scores, choices.slices()), choices.database.new_file())
        return found | {"file": str(file)}
    if len(choices) > _MAX_IN_MEMORY:
        raise UsageError(f"The choices for {len(choices):,} masters are too many to print; give --to FILE.")
    return found | {"choices": groups.rename_scores(read_all(choices)).to_pylist()}
