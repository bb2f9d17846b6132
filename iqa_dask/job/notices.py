"""What a job says beside its results: what its listing left out, what it reused, and what looks wrong."""

import logging
from collections import Counter

from iqa_dask.corpus.corpus import Corpus
from iqa_dask.corpus.listing import ARCHIVES, OTHER_FILES
from iqa_dask.database.connection import Table
from iqa_dask.images.depth import SHALLOW_NOTE, advice, noted_depth
from iqa_dask.results.records import journal_title
from iqa_dask.results.rows import ScoredRows
from iqa_dask.text import counted

_REFERENCES_NAMED = 5
log = logging.getLogger(__name__)


def mention_left_out(corpus: Corpus) -> None:
    """Log the files that were skipped and the references that have no copy, once all of them are known."""
    if not corpus.is_complete:
        return
    guarded_kinds = corpus.folder_listing.guarded_kinds if corpus.folder_listing else ()
    guarded = +Counter({kind: corpus.skipped[kind] for kind in guarded_kinds})
    _mention_kinds("Guarding {} without scoring", guarded)
    _mention_kinds("Skipped {}", corpus.skipped - guarded)
    if corpus.unused_references is not None and (unused := len(corpus.unused_references)):
        names = ", ".join(corpus.unused_references.slice(0, _REFERENCES_NAMED)["name"].to_pylist())
        if unused > _REFERENCES_NAMED:
            names += ", ..."
        log.warning(f"{counted(unused, 'reference has', 'references have')} no copy: {names}")


def _mention_kinds(opening: str, files: Counter[str]) -> None:
    if not files:
        return
    kinds = ", ".join(f"{kind}: {count:,}" for kind, count in files.most_common())
    hint = " Use --all-files for images that lack an extension." if files[OTHER_FILES] else ""
    if files[ARCHIVES]:
        hint += " Use --open-archives for the images inside tar, zip and Parquet files."
    log.info(f"{opening.format(counted(files.total(), 'file'))} ({kinds}).{hint}")


def mention_refused(rows: ScoredRows) -> None:
    """Warn of the rows that the listing alone rules out, in a dry run, which has no summary to tell of them."""
    of_images = rows.select("row", "image", status="listed_status", reason="listed_reason")
    refused = f"FROM {of_images} WHERE status IS NOT NULL"
    if any(metric.needs_reference for metric in rows.plan.metrics):
        of_pairs = rows.select("row", "image", "listed_pair_status", "listed_pair_reason", "listed_status")
        refused += f"""
            UNION ALL SELECT * EXCLUDE (listed_status) FROM {of_pairs}
            WHERE listed_status IS NULL AND listed_pair_status IS NOT NULL"""
    by_status = rows.database.fetch_rows(
        f"""SELECT status, count(*) AS count, arg_min(image, row) AS image, arg_min(reason, row) AS reason
        FROM ({refused}) GROUP BY status ORDER BY status"""
    )
    for found in by_status:
        images = counted(found["count"], "image")
        log.warning(f"{images} would be {found['status']}, such as {found['image']}: {found['reason']}")


def mention_reuse(rows: ScoredRows, records: Table) -> None:
    """Say of each metric how many scores this run made, and how many it took from earlier ones."""
    told = []
    for metric in rows.plan.metrics:
        output = metric.outputs[0]
        total = rows.count(f"{rows.output(metric.name, output.kind)} IS NOT NULL")
        made = 0
        if (title := journal_title(output)) in records.schema.names:
            of_this_run = f"FROM {records} WHERE run = {int(rows.plan.run)} AND {records.column(title)} IS NOT NULL"
            keys = rows.select("files", "state")
            made = rows.database.fetch_value(
                f"SELECT count(*) FROM {keys} SEMI JOIN ({of_this_run}) USING (files, state)"
            )
        counts = {"reused": max(total - made, 0), "scored": made}
        told.append(f"{metric.name}: " + (", ".join(f"{n:,} {what}" for what, n in counts.items() if n) or "no score"))
    log.info("; ".join(told) + ".")


def mention_shallow(rows: ScoredRows) -> None:
    """Warn of 16-bit images whose values suggest that they have fewer bits."""
    (found,) = rows.database.fetch_rows(
        f"""SELECT count(*) AS count, min(image) AS first, list(DISTINCT regexp_extract(notes, $note)) AS notes
        FROM {rows.select("image", "notes")} WHERE regexp_matches(notes, $note)""",
        note=SHALLOW_NOTE.format(r"\d+"),
    )
    if depth := noted_depth(found["notes"] or ()):
        log.warning(advice(f"{counted(found['count'], 'row')}, such as {found['first']},", depth))
