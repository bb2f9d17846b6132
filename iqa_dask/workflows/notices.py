"""What a listing left out, said before work begins."""

import logging

from iqa_dask.corpus.corpus import Corpus
from iqa_dask.corpus.listing import ARCHIVES, OTHER_FILES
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
