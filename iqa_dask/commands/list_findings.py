"""`list`: the files that have a finding, for another program to act on."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from iqa_dask.audits.duplicates.recheck import CopyChecker
from iqa_dask.audits.findings import BY_NAME, FINDINGS
from iqa_dask.audits.history import FIRST_VERSION_WITH_INVENTORIES, History
from iqa_dask.audits.losses import WHOLE_ARCHIVE
from iqa_dask.audits.sidecars import Sidecars
from iqa_dask.audits.stored import StoredAudit
from iqa_dask.commands.options import ListOptions
from iqa_dask.corpus.places import Place
from iqa_dask.database.connection import Table, open_database
from iqa_dask.errors import UsageError, unknown
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.storage.base import REQUESTS_AT_ONCE
from iqa_dask.storage.location import Location
from iqa_dask.text import counted, split_names

_ROWS_PER_SLICE = 1000
log = logging.getLogger(__name__)


def run(options: ListOptions) -> Iterator[str]:
    """Yield the full path or URL of each file that has any of the findings, once."""
    wanted = [name.lower().replace("-", "_") for name in split_names(options.finding)]
    for name in wanted or [""]:
        if name not in BY_NAME:
            raise unknown("finding", name, BY_NAME)
    history = History(ResultsFolder.find(Location.of(options.audits, options.out_options)).location)
    summary = history.latest_summary()
    places = _places(history, summary)
    sidecars = None
    if options.xmp is not None:
        archive = places["image"].file("", options.source_options)
        sidecars = Sidecars(Location.of(options.xmp, options.out_options), archive)

    has_inventories = summary["format_version"] >= FIRST_VERSION_WITH_INVENTORIES
    checker = CopyChecker(places["image"], options.source_options, has_inventories)
    withheld: Counter[str] = Counter()
    with (
        open_database(options.scratch, options.driver_memory) as database,
        ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool,
    ):
        if (audit := StoredAudit.load(database, history, summary)) is None:
            raise UsageError(f"The last audit in {history.root} is incomplete; run it again first.")
        chosen = _files_with(audit, wanted)
        if not options.null:
            _refuse_line_breaks(chosen, places["image"].root)
        for piece in chosen.slices(size=_ROWS_PER_SLICE):
            rows = piece.to_pylist()
            for row, doubt in zip(rows, checker.find_doubts(rows, pool), strict=True):
                if doubt:
                    withheld[doubt] += 1
                    continue
                name = "" if row["image"] == WHOLE_ARCHIVE else row["image"]
                file = places["reference" if row["is_master"] else "image"].file(name)
                if sidecars and row["is_image"]:
                    sidecars.write(file, row)
                yield file.path if file.is_local else file.url
    for doubt, count in withheld.items():
        log.warning(f"{counted(count, 'copy is', 'copies are')} not listed, since {doubt}.")


def _places(history: History, summary: dict[str, Any]) -> dict[str, Place]:
    if "places" not in summary:
        raise UsageError(f"The last audit in {history.root} is from an earlier release; run it again first.")
    if not summary["places"]:
        raise UsageError(
            "That audit is of shards or a zarr store, whose images have no paths; findings.csv has their names."
        )
    return {side: Place(**place) for side, place in summary["places"].items()}


def _files_with(audit: StoredAudit, wanted: Sequence[str]) -> Table:
    """Select each file with all its findings, and what the audit knows of it and of its keeper.

    A file has a `keeper` only if it is wanted for being waste and for nothing else.
    """
    findings, files = audit.findings, audit.files.table
    return findings.database.create_table_as(
        "chosen",
        f"""WITH asked AS (
            SELECT image, is_master, if(bool_and(list_contains($waste, finding)), min(keeper), NULL) AS keeper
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
            own.bytes, own.stamp, own.sha256,
            kept.bytes AS keeper_bytes, kept.stamp AS keeper_stamp, kept.sha256 AS keeper_sha256,
            coalesce(kept.corrupted_since, kept.damaged_since, kept.unreadable_since) IS NULL AS is_keeper_sound
        FROM asked JOIN described USING (image, is_master)
        LEFT JOIN {files} AS own ON own.image = asked.image
        LEFT JOIN {files} AS kept ON kept.image = asked.keeper
        ORDER BY asked.keeper NULLS FIRST, asked.image""",
        wanted=list(wanted),
        waste=[finding.name for finding in FINDINGS if finding.is_waste],
        is_graded=audit.summary["score"]["poor_below"] is not None,
    )


def _refuse_line_breaks(chosen: Table, root: str) -> None:
    has_break = "contains(image || $root, chr(10)) OR contains(image || $root, chr(13))"
    if chosen.database.fetch_value(f"SELECT count(*) FROM {chosen} WHERE {has_break}", root=root):
        raise UsageError("A name has a line break in it, so it would be read as two; use --null.")
