"""`accept`: take what an audit last saw of some files as good."""

import logging
import os
from collections import Counter
from typing import Any

from iqa_dask.audits.acceptance import accept_files
from iqa_dask.audits.findings import FINDINGS
from iqa_dask.audits.findings_table import count_findings
from iqa_dask.audits.history import FILES, MASTERS, History
from iqa_dask.audits.naming import find_names
from iqa_dask.audits.stored import StoredAudit
from iqa_dask.commands.options import AcceptOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.corpus.places import Place
from iqa_dask.database.connection import Database, open_database, read_all
from iqa_dask.errors import UsageError
from iqa_dask.reports.report import Report
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.results.limits import recount_breaches
from iqa_dask.storage.location import Location
from iqa_dask.text import counted

_SIDES = {FILES: "image", MASTERS: "reference"}
log = logging.getLogger(__name__)


@takes(AcceptOptions)
def accept(options: AcceptOptions) -> dict[str, int]:
    """End the findings `corrupted`, `conflicting` and `vanished` for some files or folders, and a doubtful `damaged`.

    The content that the last audit saw becomes the good one. A file is named as the audit does, or by its path.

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
    given = [options.images] if isinstance(options.images, str | os.PathLike) else options.images
    names = list(map(os.fspath, given))
    if bool(names) == options.all:
        raise UsageError("Name the images to accept, or give --all; not both.")
    folder = ResultsFolder.find(Location.of(options.audits, options.out_options))
    history = History(folder.location)

    with open_database(options.scratch, options.driver_memory) as database, folder.writing() as lease:
        latest = history.latest_summary()
        baselines = {name: kept for name in _SIDES if (kept := history.baseline(database, latest, name))}
        places = {side: Place(**place) for side, place in latest.get("places", {}).items()}
        found = {name: find_names(names, baseline, places.get(_SIDES[name])) for name, baseline in baselines.items()}
        known = {position for table in found.values() for position in read_all(table)["position"].to_pylist()}
        if unknown := [name for position, name in enumerate(names) if position not in known]:
            raise UsageError(
                f"The audit in {folder.location} knows no '{unknown[0]}'; name it as findings.csv or `list` does."
            )

        totals: Counter[str] = Counter()
        for name, baseline in baselines.items():
            edited, counts = accept_files(baseline, None if options.all else found[name])
            if counts["accepted"] or counts["forgotten"]:
                lease.confirm()
                history.remember(latest["run"], name, edited)
            totals.update(counts)
        # Also if nothing was edited just now, since an earlier call may have been stopped right here.
        lease.confirm()
        _update_latest(database, folder, history, latest)
    if totals["damaged"]:
        log.warning(f"{counted(totals['damaged'], 'file stays', 'files stay')} damaged, since data is surely lost.")
    return {"accepted": totals["accepted"], "forgotten": totals["forgotten"]}


def _update_latest(database: Database, folder: ResultsFolder, history: History, summary: dict[str, Any]) -> None:
    """Make `latest/` agree with `list` again. What the run itself found stays on record under `runs/`."""
    if (audit := StoredAudit.load(database, history, summary)) is None:
        return
    found = count_findings(audit.findings)
    ended = [finding.name for finding in FINDINGS if finding.holds_while and finding.name in summary["counts"]]
    ended += [finding.name for finding in FINDINGS if finding.is_advice or finding.name == "rejected"]
    counts = summary["counts"] | {name: found[name] for name in ended if name in summary["counts"]}
    if counts == summary["counts"]:
        return
    audit.summary.update(counts=counts, breaches=recount_breaches(summary["breaches"], counts))
    audit.summary["wasted_bytes"] = audit.wasted_bytes
    report = Report.load(database, folder, audit)
    if report is None:
        log.warning(f"{history.report} cannot be made again from what is stored; the next audit will update it.")
    history.publish(
        history.latest,
        audit.summary,
        report.render(folder.thumbnails, folder.location) if report else None,
        audit.write_csv_files(),
    )
