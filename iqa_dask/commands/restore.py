"""`restore`: put quarantined files back."""

import logging
import os
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from iqa_dask.audits.acting.outcome import Outcome
from iqa_dask.audits.acting.quarantine_folder import Moved, QuarantineFolder
from iqa_dask.audits.acting.receipts import Receipts
from iqa_dask.audits.naming import names_of
from iqa_dask.commands.options import RestoreOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.corpus.names import escaped
from iqa_dask.corpus.places import Place
from iqa_dask.database.scratch import scratch_folder
from iqa_dask.errors import IqaError, UnfinishedError, UsageError
from iqa_dask.storage.location import Location
from iqa_dask.storage.marker import read_marker
from iqa_dask.storage.moving import RefusedError, is_taken, move_file, sha256_of
from iqa_dask.text import counted

log = logging.getLogger(__name__)


@takes(RestoreOptions)
def restore(options: RestoreOptions) -> dict[str, Any]:
    """Put all or some files of a quarantine back into their archive, and never over another file.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    dict
        The files that were put back, under "done", and those that were "left", each with "why".

    Examples
    --------
    >>> import iqa_dask
    >>> from sklearn.datasets import load_sample_images
    >>> summary = iqa_dask.audit(load_sample_images().filenames[0], out="audits", workers=1)
    >>> moved = iqa_dask.quarantine("audits", finding="duplicate", to="aside")
    >>> restore("aside")["left"]
    []
    """
    return run(options)


def run(options: RestoreOptions, tell: Callable[[dict[str, Any]], None] = lambda file: None) -> dict[str, Any]:
    location = Location.of(options.folder, options.out_options or options.source_options)
    aside = QuarantineFolder.find(location, options.source_options)
    if aside.archive.is_local and not Path(aside.archive.path).is_dir():
        raise UnfinishedError(f"The archive {aside.archive} is not there; mount it, and run the same command again.")
    outcome = Outcome(options.dry_run, tell)
    with scratch_folder(options.scratch) as scratch, nullcontext() if options.dry_run else aside.writing():
        files = _chosen(aside, aside.manifest(), options)
        blocked: set[str] = set()
        back: list[str] = []
        # A picture goes before its sidecars, which would otherwise attach themselves to a file that blocks it.
        for file in sorted(files, key=lambda file: (bool(file.sidecar_of), file.name)):
            blocked.add(file.name)
            with outcome.trying(file.name):
                back += [file.image] * _put_back(aside, file, file.sidecar_of in blocked, outcome, scratch)
                blocked.remove(file.name)
        if back and not options.dry_run:
            _tell_audit(aside, back)
    if emptied := len(files) - len(back) - len(outcome.left):
        log.warning(f"{counted(emptied, 'file is', 'files are')} neither in the quarantine nor in the archive.")
    if not options.dry_run:
        location.delete_all([])  # which prunes the folders that are empty now
    return outcome.as_dict()


def _chosen(aside: QuarantineFolder, manifest: Mapping[str, Moved], options: RestoreOptions) -> list[Moved]:
    """Select the named files, or those in the named folders, with their sidecars."""
    given = [options.images] if isinstance(options.images, str | os.PathLike) else options.images
    places = [Place(escaped(str(root)), is_typed=False) for root in (aside.archive, aside.location)]
    chosen = set() if given else set(manifest)
    for text in map(os.fspath, given):
        guesses = [name for place in places for name in names_of(text, place)]
        found = {name for name in guesses[:1] if name in manifest} or {name for name in guesses if name in manifest}
        found = found or {name for name in manifest if name.startswith(tuple(f"{g.rstrip('/')}/" for g in guesses))}
        if not found:
            raise UsageError(f"{aside.location} has no '{text}'; name it by its path in the archive.")
        chosen |= found
    # A sidecar that two pictures share has the name of only one of them in its entry.
    stems = {name.rpartition(".")[0] for name in chosen}
    is_shared = {name for name, file in manifest.items() if file.sidecar_of and name.rpartition(".")[0] in stems}
    return [file for name, file in manifest.items() if {name, file.sidecar_of} & chosen or name in is_shared]


def _put_back(aside: QuarantineFolder, file: Moved, is_blocked: bool, outcome: Outcome, scratch: Path) -> bool:
    """Put one file back, and tell whether the archive has one of its name now."""
    target, source = aside.places_of(file.name)
    if (sha256 := sha256_of(source)) is None:
        outcome.already_done += (is_back := is_taken(target))
        return is_back
    if is_blocked:
        raise RefusedError("its picture could not be put back")
    if is_taken(target) and sha256_of(target) != sha256:
        raise RefusedError("another file has its name in the archive")
    if sha256.hex() != file.sha256:
        log.warning(f"{source} has changed in the quarantine; the next audit will judge it.")
    if not outcome.is_dry_run:
        move_file(source, target, sha256, scratch, file.date if sha256.hex() == file.sha256 else None)
    outcome.add(file.name, source, target, file.bytes)
    return True


def _tell_audit(aside: QuarantineFolder, names: list[str]) -> None:
    """Take the receipts back, so that losing one of these files before the next audit raises its alarm."""
    try:
        if read_marker(aside.audits):
            Receipts(aside.audits).add(names, is_aside=False)
    except IqaError as error:
        log.warning(f"The audit could not be told, and will see the files at its next run. {error}")
