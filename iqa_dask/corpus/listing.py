"""The images in a folder, a prefix or a glob, listed into the database by a thread of their own."""

import threading
import time
from collections import Counter

import pyarrow as pa

from iqa_dask.corpus.globs import compiled, folder_tests, matcher, split_glob
from iqa_dask.corpus.litter import Litter
from iqa_dask.corpus.match import Match
from iqa_dask.corpus.names import escaped, unescaped
from iqa_dask.corpus.shard_formats import shard_format
from iqa_dask.database.connection import Database, Table
from iqa_dask.errors import UsageError
from iqa_dask.images.formats import EXTENSIONS, extension_of
from iqa_dask.options.shared import Selection
from iqa_dask.storage.base import Entry, Fault
from iqa_dask.storage.location import Location
from iqa_dask.storage.marker import MARKER
from iqa_dask.tables import TEXT, from_rows

_NEVER_IMAGES = {
    **dict.fromkeys(["xmp", "aae", "thm", "pp3", "dop", "json", "xml", "txt", "md", "csv", "ini", "db"], "sidecars"),
    **dict.fromkeys(["mp4", "mov", "avi", "mkv", "m4v", "mts", "m2ts", "mpg", "3gp", "wmv", "webm", "lrv"], "videos"),
}
OTHER_FILES, OWN_OUTPUT, ARCHIVES, EXCLUDED = "other files", "iqa-dask output", "archives", "excluded"
CONTENT_KINDS = ("videos", "sidecars", ARCHIVES, OTHER_FILES)
"""What is left out only for being no image. The rest is litter, or was excluded."""
_LISTED = pa.schema(
    {
        "name": TEXT,
        "size": pa.int64(),
        "stamp": pa.int64(),
        "status": TEXT,
        "problem": TEXT,
        "archived": pa.bool_(),
        "wanted": TEXT,  # what --match finds in the name
    }
)
_LEFT_OUT = pa.schema(
    {"name": TEXT, "size": pa.int64(), "stamp": pa.int64(), "problem": TEXT, "archived": pa.bool_(), "kind": TEXT}
)
_ROWS_PER_APPEND = 20_000
_SECONDS_PER_APPEND = 0.5


class FolderListing:
    """What is left out is counted in `skipped`, but for what lies in `outside` or beyond the glob."""

    def __init__(
        self,
        database: Database,
        source: Location,
        selection: Selection,
        outside: Location | None = None,
        keeps_left_out: bool = False,
        guards_other_files: bool = False,
    ) -> None:
        self.folder, pattern = source, ""
        # A name with brackets or stars is a glob only if nothing is there under that very name.
        if (glob := split_glob(source)) and not next(source.walk(), None):
            self.folder, pattern = glob
        self.count = 0
        self.guarded_kinds = CONTENT_KINDS if guards_other_files else ()
        self.archives: list[Entry] = []  # with --open-archives
        self._database, self._selection = database, selection
        self._glob = compiled(pattern) if pattern else None
        self._folder_tests = folder_tests(pattern)
        self._included, self._excluded = matcher(selection.include), matcher(selection.exclude)
        self._litter = Litter(self.folder.name, [pattern, *selection.include])
        self._match = Match(selection.match) if selection.match else None
        hidden = outside.below(self.folder) if outside else None
        self._hidden = f"{hidden}/" if hidden else None
        self._files = database.create_table("listed", _LISTED)
        self._outputs = database.create_table("outputs", pa.schema({"prefix": TEXT}))
        self._left_out = database.create_table("left_out", _LEFT_OUT) if keeps_left_out else None
        self._left_out_rows: list[tuple[object, ...]] = []
        self._skipped: Counter[str] = Counter()
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._list, daemon=True)
        self._thread.start()

    def wait(self, seconds: float | None = None) -> bool:
        """Wait up to so long, and tell whether the listing has ended."""
        self._thread.join(seconds)
        has_ended = not self._thread.is_alive()
        if self._failure:
            raise self._failure
        return has_ended

    @property
    def files(self) -> str:
        """Write SQL for the files so far, with the columns of `FILES` and `wanted`."""
        return f"""(
            SELECT *, name AS path, NULL::BIGINT AS "at" FROM {self._files}
            ANTI JOIN {self._outputs} ON starts_with(name, prefix)
            WHERE {self._files}.rowid < {self.count}
        )"""

    @property
    def left_out(self) -> str:
        """Write SQL for every other file that is not our own output, with its `kind`, if the listing keeps those."""
        return f"(FROM {self._left_out} ANTI JOIN {self._outputs} ON starts_with(name, prefix))"

    def exclude_all_but(self, rows: Table) -> None:
        """Record as left out the images that a corpus does not have, such as references that share their folder."""
        if self._left_out is not None:
            self._database.execute(
                f"""INSERT INTO {self._left_out} SELECT name, size, stamp, problem, archived, '{EXCLUDED}'
                FROM {self.files} ANTI JOIN {rows} ON name = image"""
            )

    def skipped(self) -> Counter[str]:
        """Count what was left out, by kind, once the listing has ended."""
        kept = self._database.fetch_value(f"SELECT count(*) FROM {self.files}") if len(self._outputs) else self.count
        return self._skipped + Counter({OWN_OUTPUT: self.count - kept})

    def is_in_scope(self, name: str) -> bool:
        return self._left_out_as(unescaped(name)) is None

    def kind_of(self, name: str) -> str | None:
        """Name the kind under which a file would be left out, or return None for an image."""
        kind = self._left_out_as(unescaped(name))
        return EXCLUDED if kind == "" else kind

    def drop(self) -> None:
        self._files.drop()

    def _list(self) -> None:
        try:
            rows, due = [], time.monotonic() + _SECONDS_PER_APPEND
            for entry in self.folder.walk(self._folder_tests):
                if row := self._row(entry):
                    rows.append(row)
                if len(rows) + len(self._left_out_rows) >= _ROWS_PER_APPEND or time.monotonic() > due:
                    self._append(rows)
                    rows, due = [], time.monotonic() + _SECONDS_PER_APPEND
            self._append(rows)
        except Exception as error:  # also how it ends when the database has been closed
            self._failure = error

    def _append(self, rows: list[tuple[object, ...]]) -> None:
        self._files.append(from_rows(rows, _LISTED))
        self.count += len(rows)
        if self._left_out is not None and self._left_out_rows:
            self._left_out.append(from_rows(self._left_out_rows, _LEFT_OUT))
            self._left_out_rows = []

    def _row(self, entry: Entry) -> tuple[object, ...] | None:
        path = entry.path
        if path.endswith("/" + MARKER):
            self._outputs.append(pa.table({"prefix": pa.array([escaped(path.removesuffix(MARKER))], TEXT)}))
        extension = extension_of(path) if entry.problem else ""
        if entry.problem and extension not in EXTENSIONS and extension not in _NEVER_IMAGES:
            path = path.removesuffix("/") + "/"  # for all we know, it is a folder
        is_unlisted_folder = bool(entry.problem) and path.endswith("/")
        if (kind := self._left_out_as(path, is_unlisted_folder)) is not None:
            if kind == ARCHIVES and self._selection.open_archives:
                self.archives.append(entry)
            elif kind:
                self._skipped[kind] += 1
            if self._left_out is not None and path and not path.endswith("/"):
                facts = entry.size, entry.stamp, entry.problem or None, entry.archived
                self._left_out_rows.append((escaped(path), *facts, kind or EXCLUDED))
            return None
        name, status = escaped(path), None
        if entry.problem:
            is_away = entry.fault is Fault.BROKEN_LINK and is_unlisted_folder
            status = "unavailable" if is_away or entry.fault is Fault.STORAGE else "missing"
        wanted = self._match.reference_stem(name) if self._match else None
        return name, entry.size, entry.stamp, status, entry.problem or None, entry.archived, wanted

    def _left_out_as(self, path: str, is_unlisted_folder: bool = False) -> str | None:
        """Name the kind under which a file is skipped: None for an image, and nothing if it is not counted."""
        if self._hidden and path.startswith(self._hidden):
            return ""
        if self._glob and not is_unlisted_folder and not self._glob.match(path):
            return ""
        # Whether an archive has what --include wants shows only inside it.
        may_hold_images = is_unlisted_folder or (self._selection.open_archives and bool(shard_format(path)))
        if self._excluded(path) or (self._selection.include and not may_hold_images and not self._included(path)):
            return EXCLUDED
        if kind := self._litter.kind(path):
            return kind
        extension = extension_of(path)
        if is_unlisted_folder or extension in EXTENSIONS:
            return None
        if shard_format(path):
            return ARCHIVES
        if not path or path.endswith("/"):
            return "directory markers"
        takes_any_extension = self._selection.all_files or self._selection.include
        return _NEVER_IMAGES.get(extension, None if takes_any_extension else OTHER_FILES)


def nothing_in(source: Location, skipped: Counter[str]) -> UsageError:
    """Make the error for a source without images, with the cure that fits what was skipped."""
    if not +skipped:
        return UsageError(f"{source} does not exist or holds no images; check the path.")
    cure = "use --all-files if images lack an extension" if skipped[OTHER_FILES] else "check the path and any globs"
    if skipped[ARCHIVES]:
        cure = "use --open-archives to look inside its tar, zip and Parquet files"
    found = ", ".join(f"{kind}: {count:,}" for kind, count in skipped.items())
    return UsageError(f"{source} holds no images to score ({found}); {cure}.")
