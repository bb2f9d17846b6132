"""The files that have some findings, for a command that offers them for deletion or moves them."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from iqa_dask.audits.duplicates.recheck import CopyChecker
from iqa_dask.audits.findings import BY_NAME, FINDINGS
from iqa_dask.audits.history import FIRST_VERSION_WITH_INVENTORIES, History
from iqa_dask.audits.losses import WHOLE_ARCHIVE
from iqa_dask.audits.stored import StoredAudit
from iqa_dask.corpus.corpus import SIDES
from iqa_dask.corpus.names import escaped
from iqa_dask.corpus.places import Place
from iqa_dask.corpus.sources.shards.reader import ShardReader
from iqa_dask.database.connection import Table
from iqa_dask.errors import UsageError, unknown
from iqa_dask.options.declaration import Pairs
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.source import StoredSource
from iqa_dask.storage.base import REQUESTS_AT_ONCE
from iqa_dask.storage.location import Location
from iqa_dask.text import split_names

Row = dict[str, Any]

_ROWS_PER_SLICE = 1000


def parse_findings(given: str | Sequence[str]) -> list[str]:
    wanted = [name.lower().replace("-", "_") for name in split_names(given)]
    for name in wanted or [""]:
        if name not in BY_NAME:
            raise unknown("finding", name, BY_NAME)
    return wanted


class Selection:
    """`chosen` has each file with all its findings, and what the audit knows of it and of its keeper."""

    def __init__(self, folder: ResultsFolder, audit: StoredAudit, wanted: Sequence[str], options: Pairs | None) -> None:
        audit.check_looked_for(wanted)
        self._options = options
        self.places, changed_shards = _places(folder, audit, options)
        self.chosen = _files_with(audit, wanted)
        summary = audit.summary
        has_inventories = summary["format_version"] >= FIRST_VERSION_WITH_INVENTORIES
        self.checker = CopyChecker(
            self.places["image"], options, has_inventories, summary.get("protect", ()), changed_shards
        )

    def file_of(self, row: Row) -> Location:
        name = "" if row["image"] == WHOLE_ARCHIVE else row["image"]
        return self.places["reference" if row["is_master"] else "image"].file(name, self._options)

    def checked(self, size: int = _ROWS_PER_SLICE) -> Iterator[list[tuple[Row, str]]]:
        """Yield the rows a few at a time, each with why it must not go after all. They are checked just before."""
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            for piece in self.chosen.slices(size=size):
                rows = piece.to_pylist()
                yield list(zip(rows, self.checker.find_doubts(rows, pool), strict=True))


def _places(
    folder: ResultsFolder, audit: StoredAudit, options: Pairs | None
) -> tuple[dict[str, Place], set[str] | None]:
    """Return where each side lies and, for an audit of shards, which of them have changed since."""
    summary, database = audit.summary, audit.findings.database
    if "places" not in summary:
        raise UsageError(f"The last audit in {folder.location} is from an earlier release; run it again first.")
    if summary["places"]:
        return {side: Place(**place) for side, place in summary["places"].items()}, None
    plan = folder.plan(database)
    if plan is None or plan.run != History.number_of(summary["run"]):
        raise UsageError(f"A later run has changed {folder.location}; run the audit again first.")
    source = StoredSource.of(folder, plan, options)
    if not isinstance(source.reader, ShardReader):
        raise UsageError("That audit is of a zarr store, whose images have no paths; findings.csv has their names.")
    places = {side: Place(escaped(str(source.reader.root(side))), is_typed=False) for side in SIDES}
    return places, source.changed_shards(database)


def _files_with(audit: StoredAudit, wanted: Sequence[str]) -> Table:
    """Select the files. One `is_waste` only if it is wanted for that and for nothing else.

    It has a `keeper` if each finding that it is wanted for rests on another file's staying.
    """
    findings, files = audit.findings, audit.files.table
    return findings.database.create_table_as(
        "chosen",
        f"""WITH asked AS MATERIALIZED (
            SELECT image, is_master, bool_and(list_contains($waste, finding)) AS is_waste,
                if(count(keeper) = count(*), arg_min(keeper, list_contains($waste, finding)), NULL) AS keeper,
                string_agg(DISTINCT finding, ',' ORDER BY finding) AS wanted_for
            FROM {findings} WHERE list_contains($wanted, finding) GROUP BY image, is_master
        ),
        described AS (
            SELECT image, is_master, string_agg(DISTINCT finding, ' ') AS findings,
                if($is_graded, max(score), NULL) AS score, coalesce(max(detail) FILTER (finding = 'poor'), '') AS causes
            FROM {findings} SEMI JOIN asked USING (image, is_master) GROUP BY image, is_master
        )
        SELECT asked.*, list_sort(string_split(findings, ' ')) AS findings, described.score, causes,
            NOT ends_with(asked.image, '/')
                AND (is_master OR (own.image IS NOT NULL AND own.is_other IS NOT TRUE)) AS is_image,
            own.bytes, own.stamp, own.sha256, own.absent_since IS NOT NULL AS is_absent,
            kept.bytes AS keeper_bytes, kept.stamp AS keeper_stamp, kept.sha256 AS keeper_sha256,
            coalesce(kept.corrupted_since, kept.damaged_since, kept.unreadable_since) IS NULL AS is_keeper_sound,
            asked.keeper IN (SELECT image FROM asked WHERE NOT is_master) AS is_keeper_chosen,
            asked.image IN (SELECT image FROM {audit.decisions} WHERE decision = 'keep') AS is_kept
        FROM asked JOIN described USING (image, is_master)
        LEFT JOIN {files} AS own ON own.image = asked.image
        LEFT JOIN {files} AS kept ON kept.image = asked.keeper
        ORDER BY if(is_waste, asked.keeper, NULL) NULLS FIRST, asked.image""",
        wanted=list(wanted),
        waste=[finding.name for finding in FINDINGS if finding.is_waste],
        is_graded=audit.summary["score"]["poor_below"] is not None,
    )
