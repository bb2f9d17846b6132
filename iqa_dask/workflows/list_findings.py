"""`list`: the files that have a finding, for another program to act on.

Copies are listed in order to be deleted. So each is checked now, whatever the audit saw: it must be unchanged, and so
must its keeper, which on a disk is also read and hashed.
"""

import hashlib
import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any, Unpack

from iqa_dask.audits.findings import COPIES, NAMES
from iqa_dask.audits.history import FILES, LISTED, History
from iqa_dask.audits.places import Place
from iqa_dask.errors import UsageError, unknown
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.storage.base import REQUESTS_AT_ONCE, BadFileError, DeniedError, MissingError
from iqa_dask.storage.database import Database, Table, open_database
from iqa_dask.storage.location import Location, Where
from iqa_dask.text import counted
from iqa_dask.workflows.keywords import DriverKeywords
from iqa_dask.workflows.metrics import listed
from iqa_dask.workflows.sidecars import Sidecars

_AT_ONCE = 1000
log = logging.getLogger(__name__)


def list_findings(
    audits: Where,
    finding: str | Sequence[str],
    *,
    xmp: Where | None = None,
    allow_line_breaks: bool = True,
    source_options: Mapping[str, Any] | None = None,
    out_options: Mapping[str, Any] | None = None,
    **driver: Unpack[DriverKeywords],
) -> Iterator[str]:
    """The full path or URL of each, once."""
    wanted = [name.lower().replace("-", "_") for name in listed(finding)]
    if strangers := [name for name in wanted or [""] if name not in NAMES]:
        raise unknown("finding", strangers[0], NAMES)
    history = History(ResultsFolder.find(Location.of(audits, out_options)).location)
    summary = _latest(history)
    places = {side: Place(**place) for side, place in summary["places"].items()}
    sidecars = (
        None if xmp is None else Sidecars(Location.of(xmp, out_options), places["image"].file("", source_options))
    )
    checker, withheld = _Checker(places["image"], source_options), Counter[str]()
    with open_database(**driver) as database, ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
        chosen = _chosen(database, history, summary, wanted)
        has_break = "contains(image || $root, chr(10)) OR contains(image || $root, chr(13))"
        if not allow_line_breaks and database.value(
            f"SELECT count(*) FROM {chosen} WHERE {has_break}", root=places["image"].root
        ):
            raise UsageError("A name has a line break in it, so it would be read as two; use --null.")
        for rows in (piece.to_pylist() for piece in chosen.slices(size=_AT_ONCE)):
            for row, doubt in zip(rows, pool.map(checker.doubt, rows), strict=True):
                if doubt:
                    withheld[doubt] += 1
                    continue
                file = places["reference" if row["is_master"] else "image"].file(row["image"])
                if sidecars and not row["image"].endswith("/"):
                    sidecars.write(file, row)
                yield file.path if file.is_local else file.url
    for doubt, count in withheld.items():
        log.warning(f"{counted(count, 'copy is', 'copies are')} not listed, since {doubt}.")


def _latest(history: History) -> dict[str, Any]:
    if (summary := history.previous()) is None:
        raise UsageError(f"{history.root} holds no finished audit; run one first.")
    if "places" not in summary:
        raise UsageError(f"The last audit in {history.root} is from an earlier release; run it again first.")
    if not summary["places"]:
        raise UsageError(
            "That audit is of shards or a zarr store, whose images have no paths; findings.csv has their names."
        )
    return summary


def _chosen(database: Database, history: History, summary: Mapping[str, Any], wanted: Sequence[str]) -> Table:
    """Each file with all its findings, and what the audit knows of it and of its keeper."""
    findings, files = history.table(database, summary, LISTED), history.baseline(database, summary, FILES)
    if findings is None or files is None:
        raise UsageError(f"The last audit in {history.root} is incomplete; run it again first.")
    return database.keep(
        "chosen",
        f"""WITH asked AS (
            SELECT image, is_master, if(bool_and(list_contains($copies, finding)), min(keeper), NULL) AS keeper
            FROM {findings} WHERE list_contains($wanted, finding) GROUP BY image, is_master
        ),
        described AS (
            SELECT image, is_master, string_agg(DISTINCT finding, ' ') AS findings,
                if($is_graded, max(score), NULL) AS score, coalesce(max(detail) FILTER (finding = 'poor'), '') AS causes
            FROM {findings} SEMI JOIN asked USING (image, is_master) GROUP BY image, is_master
        )
        SELECT asked.*, list_sort(string_split(findings, ' ')) AS findings, described.score, causes, own.bytes,
            own.stamp,
            kept.bytes AS keeper_bytes, kept.stamp AS keeper_stamp, kept.sha256 AS keeper_sha256,
            coalesce(kept.corrupted_since, kept.damaged_since, kept.unreadable_since) IS NULL AS is_keeper_sound
        FROM asked JOIN described USING (image, is_master)
        LEFT JOIN {files.table} AS own ON own.image = asked.image
        LEFT JOIN {files.table} AS kept ON kept.image = asked.keeper
        ORDER BY asked.keeper NULLS FIRST, asked.image""",
        wanted=list(wanted),
        copies=list(COPIES),
        is_graded=summary["score"]["poor_below"] is not None,
    )


class _Checker:
    def __init__(self, place: Place, options: Mapping[str, Any] | None) -> None:
        self._place, self._options = place, options
        self._is_intact = lru_cache(maxsize=_AT_ONCE)(self._is_unchanged)

    def doubt(self, row: Mapping[str, Any]) -> str:
        """Why a copy must not be deleted after all."""
        if row["keeper"] is None:
            return ""
        if not row["is_keeper_sound"]:
            return "the keeper is damaged, corrupted or unreadable"
        if not self._is_unchanged(row["image"], row["bytes"], row["stamp"]):
            return "the copy has changed or gone since the audit"
        if not self._is_intact(row["keeper"], row["keeper_bytes"], row["keeper_stamp"], row["keeper_sha256"]):
            return "the keeper has changed or gone since the audit, or cannot be read"
        if self._is_one_file(row["image"], row["keeper"]):
            return "the keeper has become a link to the copy"
        return ""

    def _is_unchanged(self, name: str, size: int, stamp: int, sha256: bytes | None = None) -> bool:
        """In a bucket, the ETag vouches for the content."""
        file = self._place.file(name, self._options)
        try:
            entry = file.stat()
            if entry is None or (entry.size, entry.stamp) != (size, stamp):
                return False
            return sha256 is None or not file.is_local or hashlib.sha256(file.read()).digest() == sha256
        except (MissingError, DeniedError, BadFileError):
            return False

    def _is_one_file(self, name: str, other: str) -> bool:
        return self._place.file(name).below(self._place.file(other)) == ""
