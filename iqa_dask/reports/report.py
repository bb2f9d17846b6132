"""The page of an audit or a scoring job.

It is made from what is stored alone: the scored rows, an audit's tables and the cache of pictures. So it can be made
again without the images or a cluster. Only `thumbnails.py`, which fills that cache, needs a job.
"""

import shlex
from collections import Counter
from itertools import groupby

from iqa_dask.audits.history import History
from iqa_dask.audits.stored import StoredAudit
from iqa_dask.database.connection import Database
from iqa_dask.reports import sections
from iqa_dask.reports.attention import attention
from iqa_dask.reports.cards import Card, duplicate_cards, is_paired, load_pictures, worst_cards
from iqa_dask.reports.page import render
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.rows import ScoredRows
from iqa_dask.results.summary import count_other_kinds, count_rows, score_distributions
from iqa_dask.storage.location import Location
from iqa_dask.text import kinds_not_judged


class Report:
    def __init__(self, rows: ScoredRows, audit: StoredAudit | None = None) -> None:
        self.rows = rows
        self._audit = audit
        self._duplicates = audit.duplicates if audit else None
        self._worst = worst_cards(rows)
        self._members = [] if self._duplicates is None else duplicate_cards(rows, self._duplicates)

    @classmethod
    def load(cls, database: Database, folder: ResultsFolder, audit: StoredAudit | None = None) -> "Report | None":
        """Load the report of the last run in a folder, or return None if what it needs is not all there."""
        if audit and audit.duplicates is None:
            return None
        rows = folder.rows(database)
        # A later run that did not finish may have replaced the audit's plan.
        if rows is None or (audit and History.number_of(audit.summary["run"]) != rows.plan.run):
            return None
        return cls(rows, audit)

    @property
    def cards(self) -> list[Card]:
        """List the images that the page shows."""
        return [*self._worst, *self._members]

    def render(self, thumbnails: Location, results: Location | None) -> bytes:
        """Make the page, which points to `results` if they are kept. A picture that the cache lacks is absent."""
        rows, audit = self.rows, self._audit
        grading = rows.plan.grading
        summary = audit.summary if audit else None
        counts = summary["counts"] if summary else count_rows(rows)
        sentences = attention(counts, summary, is_graded=grading.threshold is not None)

        pictures = load_pictures(self.cards, thumbnails)
        shown = [card.fields | {"pictures": parts} for card, parts in zip(self.cards, pictures, strict=True)]
        worst, members = shown[: len(self._worst)], shown[len(self._worst) :]
        duplicates = None
        if self._duplicates is not None:
            groups = [{"members": list(group)} for _, group in groupby(members, lambda member: member["group"])]
            total = rows.database.fetch_value(f"SELECT count(*) FROM {self._duplicates} WHERE keep")
            duplicates = sections.Excerpt(groups, total)

        return render(
            "report.html",
            source=rows.plan.source,
            audit=summary,
            counts=Counter(counts),
            review=shlex.join(["iqa-dask", "review", str(results)]) if results else "",
            trend=sections.trend(summary) if summary else [],
            grading=grading,
            sentences=sentences + kinds_not_judged(count_other_kinds(rows)),
            standing=sections.findings(audit.findings, "standing") if audit else None,
            changes=sections.findings(audit.findings, "changes") if audit else None,
            failed=sections.failed_rows(rows),
            paired=is_paired(rows.plan),
            settings=sections.encoder_settings(rows) if is_paired(rows.plan) else None,
            cards=worst,
            ranked=rows.count("grade IS NOT NULL"),
            bars=sections.histogram(rows),
            metrics=score_distributions(rows),
            folders=sections.worst_folders(rows),
            duplicates=duplicates,
        )
