"""`accept`: take what an audit last saw of some files as good."""

import logging
from typing import Any

import pyarrow as pa

from iqa_dask.audits.acceptance import accept_files, first_unknown
from iqa_dask.audits.findings import FINDINGS
from iqa_dask.audits.findings_table import count_findings
from iqa_dask.audits.history import FILES, MASTERS, History
from iqa_dask.audits.stored import StoredAudit
from iqa_dask.commands.options import AcceptOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.database.connection import Database, open_database
from iqa_dask.errors import UsageError
from iqa_dask.reports.report import Report
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.limits import recount_breaches
from iqa_dask.storage.location import Location
from iqa_dask.tables import TEXT

log = logging.getLogger(__name__)


@takes(AcceptOptions)
def accept(options: AcceptOptions) -> dict[str, int]:
    """End the findings `corrupted`, `conflicting` and `vanished` for some images or folders, as the audit names them.

    The content that the last audit saw becomes the good one.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    dict
        How many files were "accepted", and how many that have gone were "forgotten".

    Examples
    --------
    >>> import iqa_dask
    >>> from sklearn.datasets import load_sample_images
    >>> summary = iqa_dask.audit(load_sample_images().filenames[0], out="audits", workers=1)
    >>> accept("audits", "china.jpg")
    {'accepted': 0, 'forgotten': 0}
    """
    return run(options)


def run(options: AcceptOptions) -> dict[str, int]:
    names = [options.images] if isinstance(options.images, str) else list(options.images)
    if bool(names) == options.all:
        raise UsageError("Name the images to accept, or give --all; not both.")
    folder = ResultsFolder.find(Location.of(options.audits, options.out_options))
    history = History(folder.location)

    with open_database(options.scratch, options.driver_memory) as database, folder.writing() as lease:
        latest = history.latest_summary()
        baselines = {name: found for name in (FILES, MASTERS) if (found := history.baseline(database, latest, name))}
        given = database.from_arrow("given", pa.table({"name": pa.array(names, TEXT)}))
        if (unknown := first_unknown(given, list(baselines.values()))) is not None:
            raise UsageError(f"The audit in {folder.location} knows no '{unknown}'; name it as findings.csv does.")

        totals = {"accepted": 0, "forgotten": 0}
        for name, baseline in baselines.items():
            edited, counts = accept_files(baseline, None if options.all else given)
            if any(counts.values()):
                lease.confirm()
                history.remember(latest["run"], name, edited)
            totals = {kind: totals[kind] + counts[kind] for kind in totals}
        # Also if nothing was edited just now, since an earlier call may have been stopped right here.
        lease.confirm()
        _update_latest(database, folder, history, latest)
    return totals


def _update_latest(database: Database, folder: ResultsFolder, history: History, summary: dict[str, Any]) -> None:
    """Make `latest/` agree with `list` again. What the run itself found stays on record under `runs/`."""
    if (audit := StoredAudit.load(database, history, summary)) is None:
        return
    found = count_findings(audit.findings)
    counts = summary["counts"] | {finding.name: found[finding.name] for finding in FINDINGS if finding.holds_while}
    if counts == summary["counts"]:
        return
    audit.summary.update(counts=counts, breaches=recount_breaches(summary["breaches"], counts))
    report = Report.load(database, folder, audit)
    if report is None:
        log.warning(f"{history.report} cannot be made again from what is stored; the next audit will update it.")
    history.publish(
        history.latest, audit.summary, report.render(folder.thumbnails) if report else None, audit.write_csv_files()
    )
