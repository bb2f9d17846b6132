"""One run's look at the files that are not scored, and at what manifests say of any file.

A file is streamed if --other-files asks for it or a manifest lists it. An image has its SHA-256 from being scored, so
it is streamed only for another algorithm, once for each content, or if it is too large to score.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from iqa_dask.audits.baseline import Baseline
from iqa_dask.audits.fixity.bags import Bags, find_tag_files
from iqa_dask.audits.fixity.checksum_files import ChecksumFile
from iqa_dask.audits.fixity.claims import absent_files, find_files, new_claims
from iqa_dask.audits.fixity.hash_store import HashStore
from iqa_dask.audits.fixity.hashing import Hashing
from iqa_dask.corpus.listing import CONTENT_KINDS, EXCLUDED, FolderListing
from iqa_dask.database.connection import Table
from iqa_dask.errors import UsageError
from iqa_dask.job.run import Job
from iqa_dask.results.rows import ScoredRows
from iqa_dask.storage.location import Location, Where
from iqa_dask.text import counted

_IS_CONTENT = f"kind IN {CONTENT_KINDS}"
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fixity:
    """What the guard found. The tables are None where it had nothing to look at."""

    # Each `image` that is no image or that was streamed or checked, with the columns of `sightings` that it adds to.
    files: Table | None = None
    absent: Table | None = None  # each `image` that its `manifest` lists, and the archive lacks
    invalid_bags: Table | None = None
    outage: str = ""
    guarded: int = 0  # files that are no images
    verified: int = 0  # of those
    archived: int = 0
    busy: int = 0  # they changed while they were read
    unguarded: int = 0
    unguarded_bytes: int = 0
    oldest_read: int | None = None  # in milliseconds since 1970


class Guard:
    """Checks its options when it is made, which is before any work."""

    def __init__(self, job: Job, other_files: bool, checksums: Sequence[Where]) -> None:
        self._job = job
        self._database = job.database
        self._guards_all = other_files
        self._listing = listing = job.corpus.folder_listing
        if listing is None and (other_files or checksums):
            flag = "--other-files" if other_files else "--checksums"
            raise UsageError(f"{flag} needs an archive that is a folder or a prefix; give that, or leave the flag out.")
        files = [Location.of(file, job.options.source_options) for file in checksums]
        self._checksums = [ChecksumFile(job.database, file, listing.folder) for file in files if listing]

    def is_in_scope(self, name: str, was_listed_by_manifest: bool) -> bool:
        """Tell whether this run would have seen a file of this name."""
        assert self._job.corpus.is_in_scope
        kind = self._listing.kind_of(name) if self._listing else None
        is_member = "::" in name and self._job.options.open_archives
        if kind is None or is_member:
            return self._job.corpus.is_in_scope(name)
        return (self._guards_all and kind in CONTENT_KINDS) or (was_listed_by_manifest and kind != EXCLUDED)

    def run(self, rows: ScoredRows, baseline: Baseline, unlisted: Table, share: float, hashes: Location) -> Fixity:
        """Hash what is new or changed and this share of the rest, and check every manifest."""
        if (listing := self._listing) is None:
            return Fixity()
        database = self._database
        tag_files = find_tag_files(database, listing)
        remembers_any = database.fetch_value(f"SELECT bool_or(is_other) FROM {baseline.table}")
        if not (self._guards_all or self._checksums or len(tag_files) or remembers_any):
            return Fixity(**self._count_unguarded(listing.left_out))

        # Read the manifests.
        files = self._every_file(rows, listing)
        written = new_claims(database)
        bags = Bags(listing.folder, tag_files, files, written)
        for checksums in self._checksums:
            database.execute(f"INSERT INTO {written} FROM {checksums.claims(files)}")
        claims = find_files(written, files)

        # Hash what they or the flag ask for.
        store = HashStore(database, hashes, listing.folder, self._job.confirm_lease)
        wanted = self._wanted(files, claims, store, baseline)
        pending = self._pending(wanted, share)
        hashing = Hashing(listing.folder, store, rows.plan.run)
        if not self._job.faults.outage:
            hashing.run(pending, self._job.runner)
        outage = hashing.find_outage(len(files))
        if not outage and not self._job.faults.outage:
            store.merge(f"SELECT name FROM {files}", rows.plan.run)

        # Compare the two.
        seen = self._seen(files, wanted, claims, store, hashing.unread, baseline)
        (counts,) = database.fetch_rows(
            f"""SELECT count(*) FILTER (is_other AND is_guarded) AS guarded, count(*) FILTER (is_busy) AS busy,
                count(*) FILTER (is_other AND is_guarded AND archived) AS archived,
                count(*) FILTER (run = $run AND image IN (SELECT name FROM {pending} WHERE is_share)) AS verified,
                min(checked) FILTER (is_other AND archived IS NOT TRUE) AS oldest_read
            FROM {seen}""",
            run=rows.plan.run,
        )
        counts["archived"] += hashing.archived
        if counts["busy"]:
            first = database.fetch_value(f"SELECT min(image) FROM {seen} WHERE is_busy")
            log.warning(f"{counted(counts['busy'], 'file')} changed while being read, such as {first}.")
        return Fixity(
            files=seen,
            absent=absent_files(claims, listing, unlisted),
            invalid_bags=bags.invalid(claims, f"SELECT image FROM {seen} WHERE is_mismatch"),
            outage=outage,
            **counts,
            **self._count_unguarded(f"(FROM {listing.left_out} ANTI JOIN {wanted} USING (name))"),
        )

    def _count_unguarded(self, files: str) -> dict[str, Any]:
        (counts,) = self._database.fetch_rows(
            f"SELECT count(*) AS unguarded, coalesce(sum(size), 0) AS unguarded_bytes FROM {files} WHERE {_IS_CONTENT}"
        )
        return counts

    def _every_file(self, rows: ScoredRows, listing: FolderListing) -> Table:
        """List the images, whose `kind` is null, with all else. `size` is null where the listing could not tell it."""
        columns = ("image", "image_size", "image_stamp", "archived", "status", "listed_status", "read_error", "sha256")
        return self._database.create_table_as(
            "every_file",
            f"""SELECT image AS name, image_stamp AS stamp,
                if(listed_status IS NULL OR listed_status = 'too_large', image_size, NULL) AS size,
                archived, NULL::VARCHAR AS kind, NULL::VARCHAR AS problem,
                if(read_error IS NULL, sha256, NULL) AS scored_sha256,
                status = 'too_large' AND sha256 IS NULL AS is_too_large
            FROM {rows.select(*columns)}
            UNION ALL
            SELECT name, stamp, if(problem IS NULL, size, NULL), archived, kind, problem, NULL, false
            FROM {listing.left_out}""",
        )

    def _wanted(self, files: Table, claims: Table, store: HashStore, baseline: Baseline) -> Table:
        """Select the files whose hashes come from streaming, and tell which of them the store `has` already."""
        return self._database.create_table_as(
            "wanted",
            f"""WITH listed AS (
                SELECT file AS name, list(DISTINCT split_part(checksum, ':', 1)) AS algorithms
                FROM {claims} GROUP BY file
            ),
            asked AS (
                SELECT files.*, kind IS NOT NULL OR is_too_large AS is_unscored,
                    list_filter(coalesce(listed.algorithms, []), lambda one: one <> 'sha256') AS others
                FROM {files} AS files LEFT JOIN listed USING (name)
                WHERE kind IS DISTINCT FROM '{EXCLUDED}'
                    AND (listed.name IS NOT NULL OR ($guards_all AND ({_IS_CONTENT} OR is_too_large)))
            )
            SELECT asked.* EXCLUDE (others), others AS algorithms, checked,
                coalesce(
                    stored.sha256 = coalesce(scored_sha256, stored.sha256)
                    AND list_has_all(list_transform(checksums, lambda one: split_part(one, ':', 1)), others), false
                ) AS has,
                name IN (
                    SELECT image FROM {baseline.table} WHERE coalesce(corrupted_since, unreadable_since) IS NOT NULL
                ) AS has_finding
            FROM asked LEFT JOIN {store.newest} AS stored USING (name, size, stamp)
            WHERE is_unscored OR (scored_sha256 IS NOT NULL AND len(others) > 0)""",
            guards_all=self._guards_all,
        )

    def _pending(self, wanted: Table, share: float) -> Table:
        """Select what is to be read now. The share is chosen as `Verification` chooses that of the images."""
        database = self._database
        readable = f"(FROM {wanted} WHERE size IS NOT NULL AND archived IS NOT TRUE)"
        unchanged = database.fetch_value(f"SELECT count(*) FROM {readable} WHERE has AND is_unscored")
        return database.create_table_as(
            "pending",
            f"""SELECT *, false AS is_share FROM {readable} WHERE NOT has OR (has_finding AND is_unscored)
            UNION ALL (
                SELECT *, true FROM {readable} WHERE has AND is_unscored AND NOT has_finding
                ORDER BY checked, name LIMIT {math.ceil(round(share * unchanged, 6))}
            )
            ORDER BY name""",
        )

    def _seen(
        self, files: Table, wanted: Table, claims: Table, store: HashStore, unread: Table, baseline: Baseline
    ) -> Table:
        """Put together what is known of each file that is guarded, or was, and judge the claims on it."""
        return self._database.create_table_as(
            "streamed",
            f"""WITH hashed AS MATERIALIZED (
                SELECT name AS image, files.size, files.stamp, files.archived, files.kind IS NOT NULL AS is_other,
                    wanted.name IS NOT NULL AS is_guarded, stored.run, stored.checked, stored.sketch,
                    coalesce(files.scored_sha256, stored.sha256) AS sha256,
                    if(stored.sha256 = coalesce(files.scored_sha256, stored.sha256), checksums, []) AS checksums,
                    coalesce(wanted.problem, unread.read_error) AS read_error,
                    unread.name IS NOT NULL AND unread.read_error IS NULL AS is_busy
                FROM {files} AS files LEFT JOIN {wanted} AS wanted USING (name)
                LEFT JOIN {unread} AS unread USING (name)
                LEFT JOIN (SELECT * RENAME (name AS known) FROM {store.newest}) AS stored
                    ON known = wanted.name AND stored.size = files.size AND stored.stamp = files.stamp
                WHERE files.kind IS DISTINCT FROM '{EXCLUDED}' AND (
                    wanted.name IS NOT NULL OR name IN (SELECT file FROM {claims})
                    OR (files.kind IS NOT NULL AND name IN (SELECT image FROM {baseline.table} WHERE is_other))
                )
            ),
            judged AS (
                SELECT image, manifest, checksum, starts_with(checksum, 'sha256:') AS is_sha256,
                    CASE WHEN is_sha256 THEN checksum <> 'sha256:' || lower(hex(sha256))
                        WHEN contains(array_to_string(checksums, ' '), split_part(checksum, ':', 1) || ':')
                            THEN NOT list_contains(checksums, checksum)
                    END AS is_wrong
                FROM {claims} JOIN hashed ON file = image
            ),
            checked AS (
                SELECT image, arg_min(manifest, (is_wrong IS NOT TRUE, manifest)) AS listed_by,
                    CASE WHEN bool_or(is_wrong) THEN true WHEN count(is_wrong) = count(*) THEN false END AS is_mismatch,
                    unhex(min(checksum[8:]) FILTER (is_wrong AND is_sha256)) AS listed_sha256
                FROM judged GROUP BY image
            )
            SELECT * EXCLUDE (checksums) FROM hashed LEFT JOIN checked USING (image)""",
        )
