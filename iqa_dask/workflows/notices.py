"""What a listing left out, said before work begins."""

import logging

from iqa_dask.corpus.corpus import Corpus
from iqa_dask.corpus.listing import ARCHIVES, OTHER_FILES
from iqa_dask.results.plan import Plan
from iqa_dask.text import counted

_NAMED = 5
log = logging.getLogger(__name__)


def mention_left_out(corpus: Corpus) -> None:
    if corpus.unfinished or corpus.shards:
        return
    if corpus.skipped:
        kinds = ", ".join(f"{kind}: {count:,}" for kind, count in corpus.skipped.most_common())
        hint = " Use --all-files for images that lack an extension." if corpus.skipped[OTHER_FILES] else ""
        if corpus.skipped[ARCHIVES]:
            hint += " Use --open-archives for the images inside tar, zip and Parquet files."
        log.info(f"Skipped {counted(corpus.skipped.total(), 'file')} ({kinds}).{hint}")
    if corpus.unused_references is not None and (unused := len(corpus.unused_references)):
        names = ", ".join(corpus.unused_references.slice(0, _NAMED)["name"].to_pylist())
        if unused > _NAMED:
            names += ", ..."
        log.warning(f"{counted(unused, 'reference has', 'references have')} no copy: {names}")


def mention_refused(plan: Plan) -> None:
    """For a dry run, which has no summary to tell of the rows that the listing alone rules out."""
    verdicts = f"SELECT rowid AS row, image, status, reason FROM {plan.rows} WHERE status IS NOT NULL"
    if any(metric.needs_reference for metric in plan.metrics):
        verdicts += f"""
            UNION ALL SELECT rowid, image, pair_status, pair_reason FROM {plan.rows}
            WHERE status IS NULL AND pair_status IS NOT NULL"""
    by_status = plan.rows.database.rows(
        f"""SELECT status, count(*) AS count, arg_min(image, row) AS image, arg_min(reason, row) AS reason
        FROM ({verdicts}) GROUP BY status ORDER BY status"""
    )
    for found in by_status:
        images = counted(found["count"], "image")
        log.warning(f"{images} would be {found['status']}, such as {found['image']}: {found['reason']}")
