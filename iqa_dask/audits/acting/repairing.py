"""Bringing back the last good content of files, which is known by its hash alone."""

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from iqa_dask.audits.acting.outcome import Outcome
from iqa_dask.audits.baseline import Baseline
from iqa_dask.corpus.names import unescaped
from iqa_dask.corpus.places import Place
from iqa_dask.options.declaration import Pairs
from iqa_dask.storage.base import REQUESTS_AT_ONCE, BadFileError, DeniedError, Entry, MissingError
from iqa_dask.storage.location import Location
from iqa_dask.storage.moving import RefusedError, copy_file, is_taken, replace_file, sha256_of
from iqa_dask.text import counted

# SQL on a baseline, for each finding that a backup can cure.
CURABLE = {
    "corrupted": "corrupted_since IS NOT NULL",
    "damaged": "damaged_since IS NOT NULL AND absent_since IS NULL",
    "vanished": "vanished_with <> ''",
    "lost": "absent_since IS NOT NULL AND copy_of IS NULL AND dismissed IS NULL AND bytes > 0",
}

log = logging.getLogger(__name__)


class Patient(NamedTuple):
    image: str
    file: Location
    good_sha256: bytes | None
    bad_sha256: bytes | None  # what the audit saw in its place
    size: int
    date: int | None  # on a disk, if it is the good content's too
    is_corrupted: bool
    twins: Sequence[Location]  # files of the archive that had the good content


def find_patients(baseline: Baseline, findings: Sequence[str], place: Place, options: Pairs | None) -> list[Patient]:
    rows = baseline.table.database.fetch_rows(
        f"""WITH patients AS (
            SELECT *, coalesce(good_sha256, if(coalesce(corrupted_since, damaged_since) IS NULL, sha256, NULL)) AS good
            FROM {baseline.table} WHERE {" OR ".join(f"({CURABLE[name]})" for name in findings)}
        )
        SELECT image, good, sha256, bytes, corrupted_since IS NOT NULL AS is_corrupted,
            if(is_corrupted OR good = sha256, stamp, NULL) AS date, coalesce(twins, []) AS twins
        FROM patients LEFT JOIN (
            SELECT sha256 AS good, min(image, 3) AS twins FROM {baseline.table}
            WHERE absent_since IS NULL AND sha256 IN (SELECT good FROM patients) GROUP BY sha256
        ) USING (good) ORDER BY image"""
    )
    patients = []
    for row in rows:
        file, twins = place.file(row["image"], options), [place.file(name, options) for name in row["twins"]]
        date = row["date"] if file.is_local else None
        patients.append(
            Patient(row["image"], file, row["good"], row["sha256"], row["bytes"], date, row["is_corrupted"], twins)
        )
    return patients


class Repairing:
    """A bad file is copied to `aside`, under its hash, before it is replaced."""

    def __init__(self, backup: Location | None, aside: Location, outcome: Outcome, scratch: Path) -> None:
        self._backup = backup
        self._aside = aside
        self._outcome = outcome
        self._scratch = scratch
        self._found: dict[bytes | None, Location] = {}

    def run(self, patients: Sequence[Patient], confirm_lease: Callable[[], None]) -> None:
        waiting = []
        for patient in patients:
            with self._outcome.trying(patient.image):
                if patient.good_sha256 is None:
                    self._outcome.leave(patient.image, "no good SHA-256 of it is known", patient.is_corrupted)
                elif self._needs_repair(patient):
                    waiting.append(patient)
                else:
                    self._outcome.already_done += 1
        self._search(waiting)
        for patient in waiting:
            confirm_lease()
            with self._outcome.trying(patient.image):
                self._repair(patient)

    def _needs_repair(self, patient: Patient) -> bool:
        present = sha256_of(patient.file)
        if present not in (None, patient.good_sha256, patient.bad_sha256):
            raise RefusedError("it has changed since the audit; audit it again first")
        return present != patient.good_sha256

    def _search(self, patients: Sequence[Patient]) -> None:
        """Look for the good contents: where they are likely to be, and then in all of the backup."""
        wanted = {patient.good_sha256 for patient in patients}
        self._try(wanted, (twin for patient in patients for twin in patient.twins))
        if (backup := self._backup) is None:
            return
        self._try(wanted, (backup / unescaped(one.image) for one in patients if one.good_sha256 not in self._found))
        sizes, names = {one.size for one in patients}, {one.file.name for one in patients}

        def is_likely(entry: Entry) -> bool:
            return entry.size in sizes or entry.path.rpartition("/")[2] in names

        def files(likely: bool) -> Iterator[Location]:
            entries = (entry for entry in backup.walk() if not entry.problem and not entry.path.endswith("/"))
            return (backup / entry.path for entry in entries if is_likely(entry) == likely)

        self._try(wanted, files(likely=True))
        if missing := len(wanted - self._found.keys()):
            log.info(f"Reading the rest of the backup, for {counted(missing, 'file')}.")
            self._try(wanted, files(likely=False))

    def _try(self, wanted: set[bytes | None], files: Iterator[Location]) -> None:
        def hashed(file: Location) -> bytes | None:
            with suppress(MissingError, DeniedError, BadFileError):
                return sha256_of(file)
            return None

        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            while wanted - self._found.keys() and (some := list(islice(files, REQUESTS_AT_ONCE))):
                for file, sha256 in zip(some, pool.map(hashed, some), strict=True):
                    if sha256 in wanted:
                        self._found.setdefault(sha256, file)

    def _repair(self, patient: Patient) -> None:
        good, file = patient.good_sha256, patient.file
        if good is None or (source := self._found.get(good)) is None:
            raise RefusedError("no file with its last good content was found")
        if not self._outcome.is_dry_run and self._needs_repair(patient):
            if is_taken(file) and patient.bad_sha256:
                self._keep_aside(patient, patient.bad_sha256)
                replace_file(source, file, good, self._scratch, patient.date)
            else:
                copy_file(source, file, good, self._scratch, patient.date)
        self._outcome.add(patient.image, source, file, entry.size if (entry := source.stat()) else 0)

    def _keep_aside(self, patient: Patient, sha256: bytes) -> None:
        kept = self._aside / sha256.hex()[:16] / PurePosixPath(unescaped(patient.image)).name
        if not is_taken(kept):
            copy_file(patient.file, kept, sha256, self._scratch)
        if sha256_of(kept) != sha256:
            raise RefusedError(f"it could not be kept aside as {kept}")
