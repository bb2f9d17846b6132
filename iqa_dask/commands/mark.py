"""`mark`: keep or reject files, or take that back."""

import os

from iqa_dask.audits.decisions.store import CLEAR, KEEP, REJECT
from iqa_dask.audits.marking import WholeGroupError, decide
from iqa_dask.audits.naming import find_names
from iqa_dask.audits.stored import StoredAudit
from iqa_dask.commands.options import MarkOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.corpus.names import escaped
from iqa_dask.corpus.places import Place
from iqa_dask.database.connection import open_database, read_all
from iqa_dask.errors import UsageError
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.storage.location import Location


@takes(MarkOptions)
def mark(options: MarkOptions) -> dict[str, str]:
    """Keep or reject some files of an audit, or clear that. It holds at once, and while an audit runs.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    dict
        Each file's name in the audit, with its decision: "keep", "reject" or "clear".

    Examples
    --------
    >>> import iqa_dask
    >>> from sklearn.datasets import load_sample_images
    >>> summary = iqa_dask.audit(sorted(load_sample_images().filenames)[0], out="audits", workers=1)
    >>> mark("audits", "china.jpg", keep=True)
    {'china.jpg': 'keep'}
    """
    return run(options)


def run(options: MarkOptions) -> dict[str, str]:
    given = [options.images] if isinstance(options.images, str | os.PathLike) else options.images
    names = list(map(os.fspath, given))
    chosen = [
        name for name, is_set in {KEEP: options.keep, REJECT: options.reject, CLEAR: options.clear}.items() if is_set
    ]
    if len(chosen) != 1 or not names:
        raise UsageError("Give one of --keep, --reject and --clear, and the images that it is for.")

    folder = ResultsFolder.find(Location.of(options.audits, options.out_options))
    with open_database(options.scratch, options.driver_memory) as database:
        audit = StoredAudit.latest(database, folder)
        places = audit.summary.get("places")
        place = Place(**places["image"]) if places else Place(escaped(audit.summary["source"]), is_typed=False)
        found = {row["position"]: row["name"] for row in read_all(find_names(names, audit.files, place)).to_pylist()}
        for position, name in enumerate(names):
            if not found.get(position) or found[position].endswith("/"):
                raise UsageError(f"The audit in {folder.location} knows no file '{name}'; name it as `list` does.")
        wanted = dict.fromkeys(sorted(found.values()), chosen[0])
        try:
            decide(audit, wanted, is_confirmed=options.yes)
        except WholeGroupError as error:
            raise UsageError(f"{error}; add --yes if you mean that.") from None
    return wanted
