"""`quarantine`: move the files that have some findings out of the archive, in a way that can be undone."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

from iqa_dask.audits.acting.outcome import Outcome
from iqa_dask.audits.acting.quarantine_folder import QuarantineFolder
from iqa_dask.audits.acting.setting_aside import SettingAside
from iqa_dask.audits.selection import Selection, parse_findings
from iqa_dask.audits.stored import StoredAudit
from iqa_dask.commands.options import QuarantineOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.database.connection import open_database
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.storage.location import Location


@takes(QuarantineOptions)
def quarantine(options: QuarantineOptions) -> dict[str, Any]:
    """Move the files that have any of some findings into a mirror of the archive, from which `restore` puts them back.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    dict
        The files that were moved, under "done", and those that were "left", each with "why".

    Examples
    --------
    >>> import iqa_dask
    >>> from sklearn.datasets import load_sample_images
    >>> summary = iqa_dask.audit(load_sample_images().filenames[0], out="audits", workers=1)
    >>> quarantine("audits", finding="duplicate,rejected", to="aside", dry_run=True)["done"]
    []
    """
    return run(options)


def run(options: QuarantineOptions, tell: Callable[[dict[str, Any]], None] = lambda file: None) -> dict[str, Any]:
    wanted = parse_findings(options.finding)
    folder = ResultsFolder.find(Location.of(options.audits, options.out_options))
    outcome = Outcome(options.dry_run, tell)
    with open_database(options.scratch, options.driver_memory) as database, ExitStack() as leases:
        # With the audit's lease, no audit sees half of this, and no other run moves a keeper meanwhile.
        lease = None if options.dry_run else leases.enter_context(folder.writing())
        selection = Selection(folder, StoredAudit.latest(database, folder), wanted, options.source_options)
        archive = selection.places["image"].file("", options.source_options)
        target = Location.of(options.to, options.out_options or options.source_options)
        aside = QuarantineFolder.for_archive(target, archive, folder.location)
        if lease:
            leases.enter_context(aside.writing())
        SettingAside(selection, aside, outcome, database.folder).run(lease.confirm if lease else lambda: None)
    return outcome.as_dict()
