"""`list`: the files that have a finding, for another program to act on."""

import logging
from collections import Counter
from collections.abc import Iterator

from iqa_dask.audits.selection import Selection, parse_findings
from iqa_dask.audits.sidecars import Sidecars
from iqa_dask.audits.stored import StoredAudit
from iqa_dask.commands.options import ListOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.database.connection import Table, open_database
from iqa_dask.errors import UsageError
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.storage.location import Location
from iqa_dask.text import counted

log = logging.getLogger(__name__)


@takes(ListOptions)
def list_findings(options: ListOptions) -> list[str]:
    """List the files that have any of some findings. A copy is listed only if its keeper is intact.

    This function is also `iqa_dask.list`.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    list of str
        Each file's full path or URL. A member of a shard is `SHARD::MEMBER`.

    Examples
    --------
    >>> import iqa_dask
    >>> from sklearn.datasets import load_sample_images
    >>> summary = iqa_dask.audit(load_sample_images().filenames[0], out="audits", workers=1)
    >>> list_findings("audits", finding="duplicate,damaged")
    []
    """
    return list(run(options, is_for_lines=False))


def run(options: ListOptions, is_for_lines: bool) -> Iterator[str]:
    """Yield the full path or URL of each file that has any of the findings, once."""
    wanted = parse_findings(options.finding)
    folder = ResultsFolder.find(Location.of(options.audits, options.out_options))
    withheld: Counter[str] = Counter()
    with open_database(options.scratch, options.driver_memory) as database:
        selection = Selection(folder, StoredAudit.latest(database, folder), wanted, options.source_options)
        archive = selection.places["image"]
        sidecars = None
        if options.xmp is not None:
            sidecars = Sidecars(Location.of(options.xmp, options.out_options), archive.file("", options.source_options))
        if is_for_lines:
            _refuse_line_breaks(selection.chosen, archive.root)
        for row, doubt in (checked for rows in selection.checked() for checked in rows):
            if doubt:
                withheld[doubt] += 1
                continue
            file = selection.file_of(row)
            if sidecars and row["is_image"] and not selection.checker.shard_of(row["image"]):
                sidecars.write(file, row)
            yield file.path if file.is_local else file.url
    for doubt, count in withheld.items():
        log.warning(f"{counted(count, 'copy is', 'copies are')} not listed, since {doubt}.")


def _refuse_line_breaks(chosen: Table, root: str) -> None:
    has_break = "contains(image || $root, chr(10)) OR contains(image || $root, chr(13))"
    if chosen.database.fetch_value(f"SELECT count(*) FROM {chosen} WHERE {has_break}", root=root):
        raise UsageError("A name has a line break in it, so it would be read as two; use --null.")
