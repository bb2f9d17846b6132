"""All that an audit finds by comparing its pictures with each other: copies, crops, bursts and overlap."""

from dataclasses import dataclass

from iqa_dask.audits.bursts.groups import with_best_frames
from iqa_dask.audits.bursts.runs import find_bursts
from iqa_dask.audits.duplicates.confirming import Confirmer
from iqa_dask.audits.duplicates.groups import Duplicates
from iqa_dask.audits.duplicates.standings import Standings
from iqa_dask.audits.similarity.crops import find_crops, with_crops
from iqa_dask.audits.similarity.matching import Matcher
from iqa_dask.audits.similarity.overlap import OtherCorpus, Overlap
from iqa_dask.database.connection import Table
from iqa_dask.job.run import Job
from iqa_dask.results.rows import ScoredRows

CROPS = "crops"


@dataclass(frozen=True)
class Kinship:
    duplicates: Table
    conflicts: Table
    bursts: Table
    crop_count: int | None  # of pictures that are a crop, or a bordered or straightened copy; None if not looked for
    overlap: Overlap | None

    @property
    def not_looked_for(self) -> list[str]:
        """Name what this audit did not search for: findings, and `CROPS`."""
        outcomes = {CROPS: self.crop_count, "overlap": self.overlap}
        return [name for name, outcome in outcomes.items() if outcome is None]

    @classmethod
    def of(
        cls,
        job: Job,
        rows: ScoredRows,
        present: Table,
        standings: Standings,
        confirmer: Confirmer,
        matcher: Matcher,
        against: OtherCorpus | None,
    ) -> "Kinship":
        copies = Duplicates(rows, present, standings, confirmer)
        sound = rows.database.create_table_as(
            "sound",
            f"""SELECT row, image, sha256, bytes, width, height, score FROM {present}
            ANTI JOIN {copies.conflicts} USING (row)
            WHERE status IN ('ok', 'partial') AND corrupted_since IS NULL AND read_error IS NULL AND sha256 IS NOT NULL
                AND row IN (SELECT row FROM {rows.select("row", "archived")} WHERE archived IS NOT TRUE)""",
        )
        duplicates = copies.table
        crop_count = None
        if rows.embedding:
            crops = find_crops(rows, job.corpus.reader, sound, duplicates, matcher)
            crop_count = rows.database.fetch_value(f"SELECT count(DISTINCT derived) FROM {crops}")
            duplicates = with_crops(duplicates, crops, sound)
        bursts = find_bursts(rows, sound, duplicates, confirmer)
        duplicates = with_best_frames(duplicates, bursts)
        sound.drop()
        overlap = against.find_overlap(rows, matcher) if against else None
        return cls(duplicates, copies.conflicts, bursts, crop_count, overlap)
