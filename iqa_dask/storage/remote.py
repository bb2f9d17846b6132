"""Any other storage that fsspec knows."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import fsspec
from fsspec.asyn import AsyncFileSystem

from iqa_dask.errors import IqaError, UsageError
from iqa_dask.storage.base import (
    REQUESTS_AT_ONCE,
    Blob,
    DeniedError,
    Entry,
    MissingError,
    OutageError,
    Store,
    stamp_of,
    unknown_stamp,
)
from iqa_dask.storage.retry import with_retries
from iqa_dask.text import without_secrets

T = TypeVar("T")
_ABSENT = (FileNotFoundError, NotADirectoryError, KeyError)
_OF_THE_NETWORK = (OSError, EOFError)
_VERSIONS = (
    *("etag", "ETag", "md5Hash", "mtime", "modify", "updated", "last_modified", "Last-Modified", "created"),
    *("blob_id", "xet_hash", "Content-MD5", "Digest", "modificationTime", "LastModified", "time"),
)


class FsspecStore(Store):
    """Paths are whole URLs. Only their `base` is parsed, since fsspec would give "::" in a name a meaning."""

    def __init__(self, options: Mapping[str, Any], base: str) -> None:
        self._options, self._base = dict(options), base

    def walk(self, folder: str) -> Iterator[Entry]:
        def listed(files: Any, root: str) -> list[Entry]:
            files.invalidate_cache()
            found = self._find(files, root)
            found.pop(root, None)
            # A web page of links tells nothing of the files behind them.
            unknown = [path for path, info in found.items() if info.get("size") is None]
            with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
                found.update(zip(unknown, pool.map(partial(_info_if_present, files), unknown), strict=True))
            return [entry_of(path[len(root) :].lstrip("/"), info) for path, info in found.items()]

        with suppress(MissingError):
            yield from self._call(folder, listed)

    def files_in(self, folder: str) -> Iterator[str]:
        def listed(files: Any, root: str) -> list[str]:
            files.invalidate_cache()
            return [info["name"].rpartition("/")[2] for info in files.ls(root, detail=True) if info["type"] == "file"]

        yield from self._call(folder, listed)

    def stat(self, path: str) -> Entry | None:
        def described(files: Any, name: str) -> Any:
            files.invalidate_cache()  # FTP and others answer from their last listing
            return files.info(name)

        try:
            info = self._call(path, described)
        except MissingError:
            return None
        return entry_of(path, info) if info["type"] == "file" else None

    def read(self, path: str, part: slice | None = None) -> Blob:
        span = {"start": part.start, "end": part.stop} if part else {}
        data = self._call(path, lambda files, name: files.cat_file(name, **span))
        after = self.stat(path) or Entry(path)
        return Blob(data, after.size, after.stamp)

    def write(self, path: str, data: bytes) -> None:
        self._call(path, lambda files, name: files.makedirs(name.rpartition("/")[0], exist_ok=True))
        self._call(path, lambda files, name: files.pipe_file(name, data))

    def delete(self, path: str) -> None:
        with suppress(MissingError):
            self._call(path, lambda files, name: files.rm_file(name))

    def _find(self, files: Any, root: str) -> dict[str, Any]:
        return _every_file(files, root)

    def _call(self, url: str, action: Callable[[Any, str], T]) -> T:
        shown = without_secrets(url)

        def attempt() -> T:
            try:
                return action(*self._parsed(url))
            except (ImportError, ValueError, TypeError) as error:
                cause = without_secrets(str(error)).rstrip(".")
                raise UsageError(f"{shown} cannot be opened ({cause}); check the URL and its options.") from None
            except Exception as error:
                raise _translated(error, shown) from None

        return with_retries(attempt)

    def _parsed(self, url: str) -> tuple[Any, str]:
        is_name_at_risk = self._base and "::" not in self._base and url.startswith(self._base) and "::" in url
        parsed = self._base if is_name_at_risk else url
        files, path = fsspec.url_to_fs(parsed, **self._options)
        return files, path + url.removeprefix(parsed)


def _every_file(files: Any, root: str) -> dict[str, Any]:
    """List every file, and raise for a folder that fails, which fsspec's own `find` would pass over.

    Object stores have a flat listing instead, which raises by itself.
    """
    kind = type(files)
    if getattr(kind, "_find", None) not in (None, AsyncFileSystem._find):
        return dict(files.find(root, detail=True))
    found, folders = {}, [root]
    while folders:
        folder = folders.pop()
        try:
            children = files.ls(folder, detail=True)
        except (FileNotFoundError, NotADirectoryError) as error:
            if folder == root:
                raise
            raise OSError(f"{folder} cannot be listed") from error
        for info in children:
            name = info["name"].rstrip("/")
            if info["type"] != "directory":
                found[name] = info
            elif len(name) > len(folder.rstrip("/")):
                folders.append(name)
    return found


def _translated(error: Exception, shown: str) -> IqaError:
    """Turn an fsspec error into one of ours.

    fsspec reports any failure of an HTTP or FTP server as "not found", and keeps the real one as its cause.
    """
    cause = error.__cause__ or error
    status = getattr(cause, "status", None)
    if status in (404, 410) or (status is None and isinstance(cause, _ABSENT)) or str(cause).startswith("550"):
        return MissingError(f"{shown} does not exist; check the path.")
    if status in (401, 403) or isinstance(cause, PermissionError | NotImplementedError):
        return DeniedError(f"{shown} does not allow this; check its permissions.")
    is_told_absent = isinstance(error, FileNotFoundError) and status is None and not isinstance(cause, _OF_THE_NETWORK)
    if is_told_absent and type(cause).__module__.partition(".")[0] not in ("aiohttp", "ftplib"):
        return MissingError(f"{shown} does not exist; check the path.")  # a cloud's own "not found", wrapped
    return OutageError(f"{shown} keeps failing ({status or type(cause).__name__}); run the same command again.")


def _info_if_present(files: Any, path: str) -> Any:
    """Look a linked file up. A dead link stays in the listing, and its reading will say so."""
    try:
        return files.info(path)
    except FileNotFoundError as error:
        if not isinstance(_translated(error, path), MissingError):
            raise OSError(f"{path} cannot be looked up") from None
        return {}


def entry_of(path: str, info: Mapping[str, Any]) -> Entry:
    name = next((name for name in _VERSIONS if info.get(name)), None)
    if name is None:
        return Entry(path, info.get("size") or 0, unknown_stamp())
    # Azure quotes an ETag when asked for one file, and not in a listing.
    version = str(info[name]).strip('"') if name == "etag" else str(info[name])
    return Entry(path, info.get("size") or 0, stamp_of(version))
