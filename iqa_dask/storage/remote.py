"""Any other storage that fsspec knows."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, TypeVar

import fsspec

from iqa_dask.errors import UsageError
from iqa_dask.storage.base import Blob, DeniedError, Entry, MissingError, OutageError, Store, stamp_of
from iqa_dask.storage.retry import persistently
from iqa_dask.text import without_secrets

T = TypeVar("T")
_VERSIONS = ("etag", "ETag", "md5Hash", "mtime", "updated", "last_modified", "Last-Modified", "created")


class FsspecStore(Store):
    """Paths are whole URLs."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        self._options = dict(options)

    def walk(self, folder: str) -> Iterator[Entry]:
        def listed(files: Any, root: str) -> list[Entry]:
            files.invalidate_cache()
            found = files.find(root, detail=True)
            return [_entry(path[len(root) :].lstrip("/"), info) for path, info in found.items() if path != root]

        with suppress(MissingError):
            yield from self._call(folder, listed)

    def stat(self, path: str) -> Entry | None:
        try:
            info = self._call(path, lambda files, name: files.info(name))
        except MissingError:
            return None
        return _entry(path, info) if info["type"] == "file" else None

    def read(self, path: str, part: slice | None = None) -> Blob:
        span = {"start": part.start, "end": part.stop} if part else {}
        data = self._call(path, lambda files, name: files.cat_file(name, **span))
        after = self.stat(path) or Entry(path)
        return Blob(data, after.size, after.stamp)

    def write(self, path: str, data: bytes) -> None:
        self._call(path, lambda files, name: files.makedirs(name.rpartition("/")[0], exist_ok=True))
        self._call(path, lambda files, name: files.pipe_file(name, data))

    def create(self, path: str, data: bytes) -> bool:
        """Not every store has conditional writes, so the winner is whoever is read back."""
        if self.stat(path):
            return False
        self.write(path, data)
        return self.read(path).data == data

    def delete(self, path: str) -> None:
        with suppress(MissingError):
            self._call(path, lambda files, name: files.rm_file(name))

    def _call(self, url: str, action: Callable[[Any, str], T]) -> T:
        shown = without_secrets(url)

        def attempt() -> T:
            try:
                return action(*fsspec.url_to_fs(url, **self._options))
            except (FileNotFoundError, KeyError):
                raise MissingError(f"{shown} does not exist; check the path.") from None
            except (PermissionError, NotImplementedError):
                raise DeniedError(f"{shown} does not allow this; check its permissions.") from None
            except (ImportError, ValueError, TypeError) as error:
                cause = without_secrets(str(error)).rstrip(".")
                raise UsageError(f"{shown} cannot be opened ({cause}); check the URL and its options.") from None
            except Exception as error:
                cause = type(error).__name__
                raise OutageError(f"{shown} keeps failing ({cause}); run the same command again.") from None

        return persistently(attempt)


def _entry(path: str, info: Mapping[str, Any]) -> Entry:
    return Entry(path, info.get("size") or 0, stamp_of(str(next(filter(None, map(info.get, _VERSIONS)), ""))))
