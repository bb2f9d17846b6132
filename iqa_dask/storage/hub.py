"""Repositories on the Hugging Face Hub, which allows only some 500 calls of its API in five minutes.

So a listing is one call for each thousand files, and a read or a look-up goes to the download address alone.
"""

from collections.abc import Sequence
from itertools import takewhile
from typing import Any

from huggingface_hub import get_hf_file_metadata, hf_hub_url
from huggingface_hub.errors import HfHubHTTPError
from huggingface_hub.utils import build_hf_headers, http_backoff  # type: ignore[attr-defined]

from iqa_dask.storage.base import Blob, Entry, MissingError, unknown_stamp
from iqa_dask.storage.remote import FsspecStore, entry_of

_TIMEOUT = 30  # seconds


class HubStore(FsspecStore):
    def stat(self, path: str) -> Entry | None:
        def look_up(files: Any, name: str) -> Entry | None:
            if not files.resolve_path(name).path_in_repo:
                return None
            try:
                found = get_hf_file_metadata(_download_url(files, name), token=files.token, timeout=_TIMEOUT)
            except HfHubHTTPError as error:
                raise _StatusError(error.response.status_code) from None
            return entry_of(path, {"size": found.size, "etag": found.etag})

        try:
            return self._call(path, look_up)
        except MissingError:
            return None

    def stat_many(self, paths: Sequence[str]) -> list[Entry | None]:
        """Look files up in one listing of the folder that holds them all, for each repository."""
        found: dict[str, Entry] = {}
        by_repository: dict[tuple[str, ...], list[list[str]]] = {}
        for parts in (path.split("/") for path in paths):
            by_repository.setdefault(tuple(parts[: 5 if parts[2] in ("datasets", "spaces") else 4]), []).append(parts)
        for listed in by_repository.values():
            levels = zip(*(parts[:-1] for parts in listed), strict=False)
            folder = "/".join(names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels))
            found |= {f"{folder}/{entry.path}": entry for entry in self.walk(folder)}
        return [found.get(path) for path in paths]

    def read(self, path: str, part: slice | None = None) -> Blob:
        def download(files: Any, name: str) -> Blob:
            headers = build_hf_headers(token=files.token)
            if part:
                span = f"{part.start}" if part.start < 0 else f"{part.start}-{part.stop - 1 if part.stop else ''}"
                headers["Range"] = f"bytes={span}"
            # It waits for as long as an answer of 429 asks.
            reply = http_backoff("GET", _download_url(files, name), headers=headers, timeout=_TIMEOUT)
            if reply.status_code >= 400:
                raise _StatusError(reply.status_code)
            if reply.status_code == 206:
                return Blob(reply.content, int(reply.headers["Content-Range"].rpartition("/")[2]), unknown_stamp())
            return Blob(reply.content[part or slice(None)], len(reply.content), unknown_stamp())

        return self._call(path, download)

    def _find(self, files: Any, root: str) -> dict[str, Any]:
        files.max_workers = 1  # or it would ask for each folder apart
        return dict(files.find(root, detail=True))


def _download_url(files: Any, name: str) -> str:
    place = files.resolve_path(name)
    about = {"repo_type": place.repo_type, "revision": place.revision, "endpoint": files.endpoint}
    return hf_hub_url(place.repo_id, place.path_in_repo, **about)


class _StatusError(OSError):
    def __init__(self, status: int) -> None:
        self.status = status
