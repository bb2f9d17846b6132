"""What --dry-run tells."""

from dataclasses import dataclass

from iqa_dask.corpus.corpus import Corpus


@dataclass(frozen=True)
class DryRun:
    images: int
    bytes: int  # of the images, and of each reference once
    done: int

    @classmethod
    def of(cls, corpus: Corpus, done: int) -> "DryRun":
        size = corpus.database.fetch_value(
            f"""SELECT coalesce(sum(size), 0) FROM (
                SELECT image_size AS size FROM {corpus.rows}
                UNION ALL SELECT max(reference_size) FROM {corpus.rows} GROUP BY reference_path
            )"""
        )
        return cls(len(corpus.rows), int(size), done)
