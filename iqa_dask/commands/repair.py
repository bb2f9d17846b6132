"""`repair`: bring back the last good content of files, from a backup or from the archive itself."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from iqa_dask.audits.acting.outcome import Outcome
from iqa_dask.audits.acting.repairing import CURABLE, Repairing, find_patients
from iqa_dask.audits.history import FILES, MASTERS, History
from iqa_dask.commands.options import RepairOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.corpus.places import Place
from iqa_dask.database.connection import open_database
from iqa_dask.errors import UsageError, unknown
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.storage.location import Location
from iqa_dask.text import split_names

_SIDES = {FILES: "image", MASTERS: "reference"}


@takes(RepairOptions)
def repair(options: RepairOptions) -> dict[str, Any]:
    """Replace corrupted and damaged files by content that has their last good hash. The bad files are kept aside.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    dict
        The files that were repaired, under "done", and those that were "left", each with "why". The bad ones are
        "kept_in" a folder of the audit.

    Examples
    --------
    >>> import iqa_dask
    >>> from sklearn.datasets import load_sample_images
    >>> summary = iqa_dask.audit(load_sample_images().filenames[0], out="audits", workers=1)
    >>> repair("audits", dry_run=True)["done"]
    []
    """
    return run(options)


def run(options: RepairOptions, tell: Callable[[dict[str, Any]], None] = lambda file: None) -> dict[str, Any]:
    findings = split_names(options.finding)
    for name in findings or [""]:
        if name not in CURABLE:
            raise unknown("finding that a backup cures:", name, CURABLE)
    backup_options = options.backup_options or options.source_options
    backup = None if options.backup is None else Location.of(options.backup, backup_options)
    if backup and next(backup.walk(), None) is None:
        raise UsageError(f"{backup} does not exist or holds no files; give the backup's folder as --from.")

    folder = ResultsFolder.find(Location.of(options.audits, options.out_options))
    history = History(folder.location)
    outcome = Outcome(options.dry_run, tell)
    with (
        open_database(options.scratch, options.driver_memory) as database,
        nullcontext() if options.dry_run else folder.writing() as lease,
    ):
        summary = history.latest_summary()
        if not summary.get("places"):
            raise UsageError("Only an audit of loose files, made by this release, can be repaired from.")
        patients = []
        for name, side in _SIDES.items():
            if (baseline := history.baseline(database, summary, name)) is None:
                raise UsageError(f"The last audit in {history.root} is incomplete; run it again first.")
            patients += find_patients(baseline, findings, Place(**summary["places"][side]), options.source_options)
        repairing = Repairing(backup, history.replaced, outcome, database.folder)
        repairing.run(patients, lease.confirm if lease else lambda: None)
    return outcome.as_dict() | {"kept_in": str(history.replaced)}
