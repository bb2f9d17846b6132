"""Moving chosen files into a quarantine, each with its own sidecars."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path

from iqa_dask.audits.acting.outcome import Outcome
from iqa_dask.audits.acting.quarantine_folder import Moved, QuarantineFolder, is_inside
from iqa_dask.audits.acting.receipts import Receipts
from iqa_dask.audits.companions import companions_of
from iqa_dask.audits.selection import Row, Selection
from iqa_dask.corpus.names import escaped, unescaped
from iqa_dask.images.formats import extension_of
from iqa_dask.storage.base import MissingError
from iqa_dask.storage.moving import RefusedError, is_link, is_taken, move_file, sha256_of

_SIDECARS = frozenset(["xmp", "aae", "json", "pp3", "dop", "thm", "arp", "on1"])
_FILES_PER_STEP = 64  # which are checked, written into the manifest, and then moved
_FOLDERS_CACHED = 8


class SettingAside:
    def __init__(self, selection: Selection, quarantine: QuarantineFolder, outcome: Outcome, scratch: Path) -> None:
        self._selection = selection
        self._quarantine = quarantine
        self._outcome = outcome
        self._scratch = scratch
        self._gone: set[str] = set()  # the pictures that have left, or would have
        self._known = quarantine.manifest()
        self._receipts = Receipts(quarantine.audits)
        self._owners_in = lru_cache(maxsize=_FOLDERS_CACHED)(self._find_owners)

    def run(self, confirm_lease: Callable[[], None]) -> None:
        for rows in self._selection.checked(_FILES_PER_STEP):
            confirm_lease()
            pictures = []
            for row, doubt in rows:
                with self._outcome.trying(row["image"], must_succeed=False):
                    pictures.append(self._entry_of(row, doubt))
            # A picture goes before its sidecars. One that lost them to a killed run could pass for waste.
            self._move([picture for picture in pictures if picture.name not in self._gone])
            sidecars = {one.name: one for picture in pictures for one in self._sidecars_of(picture)}
            self._move(list(sidecars.values()))

    def _entry_of(self, row: Row, doubt: str) -> Moved:
        """Describe a file that may go, or has gone already. Raise for one that must stay."""
        file = self._selection.file_of(row)
        root = f"{self._quarantine.archive.url.removesuffix('/')}/"
        name = escaped(file.url.removeprefix(root))
        if row["is_kept"]:
            raise RefusedError("its owner keeps it")
        if row["is_master"] or row["image"].endswith("/") or not file.url.startswith(root) or not is_inside(name):
            raise RefusedError("it is no file of the archive's folder")
        if why := self._selection.checker.why_fixed(row["image"]):
            raise RefusedError(why)
        if row["sha256"] is None:
            raise RefusedError("the audit could not read it")
        entry, target = file.stat(), self._quarantine.places_of(name)[1]
        if entry is None and name in self._known and self._known[name].sha256 == row["sha256"].hex() and target.stat():
            self._outcome.already_done += 1
            self._gone.add(name)
            return self._known[name]
        if doubt or is_link(file):
            raise RefusedError(doubt or "it is a link")
        if entry is None or (entry.size, entry.stamp) != (row["bytes"], row["stamp"]):
            raise RefusedError("it has changed or gone since the audit")
        if is_taken(target) and sha256_of(target) != row["sha256"]:
            raise RefusedError("another file has its name in the quarantine")
        # In a bucket, `list` takes an ETag's word for the keeper. Here it is read too.
        keeper = self._selection.file_of(row | {"image": row["keeper"]}) if row["keeper"] else None
        if keeper and not keeper.is_local and sha256_of(keeper) != row["keeper_sha256"]:
            raise RefusedError("the keeper has changed or gone since the audit, or cannot be read")
        date = entry.stamp if file.is_local else None
        return Moved(name, row["image"], row["sha256"].hex(), entry.size, date, row["wanted_for"])

    def _sidecars_of(self, picture: Moved) -> Iterator[Moved]:
        """Yield the sidecars of a picture that has gone, unless they serve one that stays."""
        if picture.name not in self._gone:
            return
        folder, slash, name = picture.name.rpartition("/")
        for sidecar, owners in self._owners_in(folder).get(name, {}).items():
            path = folder + slash + sidecar
            if path in self._gone or not {folder + slash + owner for owner in owners} <= self._gone:
                continue
            file, target = self._quarantine.places_of(path)
            with self._outcome.trying(path, must_succeed=False):
                if (entry := file.stat()) and (sha256 := sha256_of(file)):
                    if is_taken(target) and sha256_of(target) != sha256:
                        raise RefusedError("another file has its name in the quarantine")
                    date = entry.stamp if file.is_local else None
                    yield Moved(path, path, sha256.hex(), entry.size, date, "sidecar", picture.name)

    def _find_owners(self, folder: str) -> dict[str, dict[str, set[str]]]:
        """Map each picture of a folder to its sidecars, and those to all the files that they may belong to."""
        try:
            here = {escaped(name) for name in (self._quarantine.archive / unescaped(folder)).files_here()}
        except MissingError:
            return {}
        sidecars = {name for name in here if extension_of(name) in _SIDECARS}
        # With those that have left, this run or before, which are asked about and may share a sidecar.
        left = (name.rpartition("/") for name in {*self._gone, *self._known} if extension_of(name) not in _SIDECARS)
        others = (here - sidecars) | {name for parent, _, name in left if parent == folder}
        owners = defaultdict(set)
        for owner, sidecar in companions_of(others, sidecars):
            owners[sidecar].add(owner)
        found: dict[str, dict[str, set[str]]] = defaultdict(dict)
        for sidecar, claimants in owners.items():
            # IMG.JPG.xmp is that file's alone, and IMG.xmp belongs to every IMG.
            named = {one for one in claimants if sidecar.lower().startswith(f"{one.lower()}.")} or claimants
            for owner in named:
                found[owner][sidecar] = named & here
        return found

    def _move(self, files: list[Moved]) -> None:
        outcome = self._outcome
        if files and not outcome.is_dry_run:
            self._quarantine.record(files)
            self._receipts.add((file.image for file in files), is_aside=True)
        self._known |= {file.name: file for file in files}
        for file in files:
            source, target = self._quarantine.places_of(file.name)
            with outcome.trying(file.image, must_succeed=False):
                if not outcome.is_dry_run:
                    move_file(source, target, bytes.fromhex(file.sha256), self._scratch)
                elif sha256_of(source) != bytes.fromhex(file.sha256):
                    raise RefusedError("it has changed or gone")
                self._gone.add(file.name)
                outcome.add(file.image, source, target, file.bytes)
        if (stayed := [file.image for file in files if file.name not in self._gone]) and not outcome.is_dry_run:
            self._receipts.add(stayed, is_aside=False)
