"""Which images another corpus has too: whole, as a copy, or as a crop. That corpus is read only to confirm."""

from dataclasses import dataclass

from iqa_dask.audits.similarity.matching import Matcher, Pictures
from iqa_dask.corpus.corpus import FILE_COLUMNS
from iqa_dask.database.connection import Table
from iqa_dask.errors import UsageError
from iqa_dask.job.run import Job
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.rows import ScoredRows
from iqa_dask.results.source import StoredSource
from iqa_dask.storage.location import Location, Where

# A row that is damaged or unsupported may be known by its bytes alone, and no later run would know more.
_WAS_NOT_SEEN = "NOT is_done OR status IN ('unavailable', 'crashed', 'too_large', 'missing')"


@dataclass(frozen=True)
class Overlap:
    """`table` has each `row` that overlaps, with its `image`, `score` and a `detail` that names its match."""

    table: Table
    unconfirmed: int  # images whose possible match could not be read
    unchecked: int  # those, and the images of either corpus that were never seen


class OtherCorpus:
    """Checks, when it is made, that the overlap can be looked for. That is before any work."""

    def __init__(self, job: Job, results: Where) -> None:
        self._job = job
        folder = ResultsFolder.find(Location.of(results, job.options.out_options))
        self.location = folder.location
        if folder == job.folder:
            raise UsageError("--against names this audit itself, whose copies it finds anyway; name another corpus's.")
        if not any(metric.info.name == "embedding" for metric in job.measured):
            raise UsageError(
                "Overlap is not looked for without the weights of photo's network, or in an audit with references; "
                "run 'iqa-dask fetch', or leave out --against."
            )
        rows = folder.rows(job.database)
        if (
            rows is None
            or not rows.embedding
            or not {"perceptual_hash", "taken"} <= {c.name for c in rows.plan.computed}
        ):
            raise UsageError(
                f"Overlap is not looked for, since {folder.location} has no embeddings; "
                "audit that corpus again, with the weights of photo's network."
            )
        if not folder.marker.get("finished"):
            raise UsageError(f"The job of {folder.location} is not finished, so overlap would be missed; finish it.")
        self._rows = rows
        self._source = StoredSource.of(folder, rows.plan, job.options.source_options)

    @property
    def name(self) -> str:
        return self._rows.plan.source

    def find_overlap(self, rows: ScoredRows, matcher: Matcher) -> Overlap:
        database = rows.database
        their_names = database.create_table_as(
            "their_names",
            f"""SELECT sha256, min(image) AS name FROM {self._rows.select("sha256", "image", "bytes")}
            WHERE sha256 IS NOT NULL AND bytes > 0 GROUP BY sha256""",
        )
        not_exact = f"""(
            SELECT row, row AS family FROM {rows.select("row", "sha256")} ANTI JOIN {their_names} USING (sha256)
        )"""
        ours = Pictures.of(rows, rows.select("row", *FILE_COLUMNS["image"]), self._job.corpus.reader, not_exact)
        everything = f"(SELECT row, row AS family FROM {self._rows.select('row')})"
        theirs = Pictures.of(self._rows, self._source.files, self._source.reader, everything)
        contents = database.fetch_value(f"SELECT bit_xor(md5_number(hex(sha256))) FROM {theirs.table}")
        matches, unconfirmed = matcher.match(ours, theirs, f"against {contents}")
        table = database.create_table_as(
            "overlap",
            f"""WITH found AS (
                SELECT sha256, 'It has the bytes of ' || name AS detail FROM {their_names}
                UNION ALL
                SELECT match.sha256, arg_min(
                    if(is_derived, 'It is ' || transform || ' ' || name,
                        'It is the source of ' || name || ', which is ' || transform || ' it,'), (transform, name)
                )
                FROM {matches} AS match JOIN {their_names} AS theirs ON theirs.sha256 = other_sha256 GROUP BY ALL
            )
            SELECT row, image, score, detail || ' in ' || $corpus AS detail
            FROM {rows.select("row", "image", "sha256", score="grade")} JOIN found USING (sha256) ORDER BY row""",
            corpus=self.name,
        )
        for spent in (their_names, ours.table, theirs.table):
            spent.drop()
        return Overlap(table, unconfirmed, unconfirmed + rows.count(_WAS_NOT_SEEN) + self._rows.count(_WAS_NOT_SEEN))
