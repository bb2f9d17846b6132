"""`filter`: write the rows that pass as a data set."""

import hashlib
import logging
from collections.abc import Iterator
from typing import Any

from iqa_dask.audits.audited_table import audit_of, is_current, with_groups
from iqa_dask.audits.selection import parse_findings
from iqa_dask.audits.stored import StoredAudit
from iqa_dask.commands.options import FilterOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.corpus.corpus import file_of
from iqa_dask.database.connection import Database, open_database
from iqa_dask.datasets.choosing import UNSCORED, Choice, choose
from iqa_dask.datasets.contents import Contents
from iqa_dask.datasets.folder import DatasetFolder, shard_name
from iqa_dask.datasets.writing import Writing, even_shards
from iqa_dask.engine.runner import Runner
from iqa_dask.errors import UnfinishedError, UsageError
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.source import StoredSource
from iqa_dask.results.table import score_attributes
from iqa_dask.storage.location import Location
from iqa_dask.storage.marker import MARKER
from iqa_dask.tables import attributes
from iqa_dask.text import counted
from iqa_dask.version import __version__

log = logging.getLogger(__name__)


@takes(FilterOptions)
def filter_rows(options: FilterOptions) -> dict[str, Any]:
    """Write the samples that pass, with their scores, as WebDataset tars or Parquet. Run it again to resume.

    This function is also `iqa_dask.filter`.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    dict
        The "total" of rows, how many were "kept", how many each reason "removed", and the "shards" that were written.

    Examples
    --------
    >>> import iqa_dask
    >>> from sklearn.datasets import load_sample_images
    >>> results = iqa_dask.score(load_sample_images().filenames, metrics="free_energy", out="scores", workers=1)
    >>> filter_rows("scores", where="percentile(free_energy) > 50", dry_run=True)["kept"]
    1
    """
    return run(options)


def run(options: FilterOptions) -> dict[str, Any]:
    drop = parse_findings(options.drop) if options.drop else []
    folder = ResultsFolder.find(Location.of(options.results, options.out_options or options.source_options))
    target = None if options.out is None else DatasetFolder(Location.of(options.out, options.out_options))
    if target:
        target.check()
    with open_database(options.scratch, options.driver_memory) as database:
        source, audit = _finished(database, folder, options)
        table = folder.table(database)
        grouped = with_groups(table, audit) if audit else table
        choice = choose(grouped, options.where, drop, audit)
        summary = {
            "source": attributes(table.schema)["source"],
            "version": __version__,
            "format": options.format,
            "metrics": {
                name: {"version": about.get("version", ""), "key": about["key"]}
                for name, about in score_attributes(table.schema).items()
            },
            "total": len(table),
            "kept": choice.kept,
            "removed": choice.removed,
            "promoted": choice.promoted,
            "notes": list(_notes_on(choice, audit, drop)),
            "shards": [],
        }
        if options.dry_run or not target:
            return summary
        if not choice.kept:
            raise UsageError("No row passes, so there is nothing to write; see why with --dry-run.")
        _write(Contents(table, choice.verdicts, source), source, target, options, summary)
    return summary


def _finished(
    database: Database, folder: ResultsFolder, options: FilterOptions
) -> tuple[StoredSource, StoredAudit | None]:
    """Open the source and the audit of results. Refuse any that would give a data set with rows missing unseen."""
    audit, plan = audit_of(database, folder), folder.plan(database)
    if plan is None or not folder.marker.get("finished") or (audit and not audit.summary["finished"]):
        raise UnfinishedError(f"The job in {folder.location} is not finished; run it again first.")
    if audit and not is_current(audit, folder):
        if options.drop:
            raise UsageError(f"A later run has changed {folder.location}; run the audit again first.")
        audit = None
    source = StoredSource.of(folder, plan, options.source_options)
    if source.reader.rows_are_positions:
        raise UsageError("These results are of pixel arrays, which have no files to copy; pack them, and score that.")
    if changed := sorted(source.changed_shards(database)):
        shards = counted(len(changed), "shard has", "shards have")
        raise UnfinishedError(f"{shards} changed or gone since the job, such as {changed[0]}; run that again first.")
    return source, audit


def _notes_on(choice: Choice, audit: StoredAudit | None, drop: list[str]) -> Iterator[str]:
    if choice.promoted:
        yield f"{counted(choice.promoted, 'copy stays', 'copies stay')} in the place of a keeper that did not pass."
    if audit and "overlap" in drop:
        unchecked = audit.summary["counts"]["overlap_unchecked"]
        doubt = f", but {counted(unchecked, 'image')} could not be checked" if unchecked else ""
        yield f"Overlap was looked for with {audit.summary['against']}{doubt}."


def _write(
    contents: Contents, source: StoredSource, target: DatasetFolder, options: FilterOptions, summary: dict[str, Any]
) -> None:
    """Write the shards and the card, and complete the summary."""
    shards = even_shards(len(contents), contents.total_bytes, options.rows_per_shard)
    digest = hashlib.sha256(f"{contents.digest()} {len(shards)} {options.format}".encode()).hexdigest()
    witness = source.reader.witness(file_of(contents.places.slice(0, 1).to_pylist()[0], "image"))
    if witness.is_local and witness.stat() is None:
        raise UnfinishedError(f"{witness} has gone since it was scored; mount its disk, or run its job again first.")
    with target.writing(digest) as lease:
        with Runner(options, lambda: [[witness], [target.location / MARKER]], lease.check) as runner:
            Writing(contents, source.reader, runner).write(target, shards, options.format)
        summary["shards"] = [str(target.location / shard_name(one, options.format)) for one in range(len(shards))]
        if left_out := target.left_out():
            summary["kept"] -= len(left_out)
            summary["removed"][UNSCORED] += len(left_out)
            samples = counted(len(left_out), "sample is", "samples are")
            summary["notes"].append(f"{samples} left out as not whole in the source, such as {left_out[0]}.")
        summary["notes"] += contents.remarks(options.format)
        lease.confirm()
        target.finish(digest, summary)
