"""Objects in S3."""

import base64
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

from iqa_dask.errors import IqaError
from iqa_dask.storage.base import REQUESTS_AT_ONCE, Blob, DeniedError, Entry, MissingError, OutageError, Store, stamp_of
from iqa_dask.storage.exploring import Found, explore
from iqa_dask.storage.retry import without_retries
from iqa_dask.storage.s3_client import NotOfferedError, S3Client, TakenError
from iqa_dask.storage.s3_listing import S3Listing
from iqa_dask.storage.s3_page import Page

PART = 1 << 24
_LARGEST_COPY = 5 << 30
_HEADERS = "ContentType", "ContentDisposition", "CacheControl", "Metadata"
_HOW_IT_IS_STORED = "StorageClass", "ServerSideEncryption", "SSEKMSKeyId"
_MAX_PARTS, _PARTS_AT_ONCE, _KEYS_PER_DELETE = 10_000, 4, 1000


class S3Store(Store):
    def __init__(self, options: Mapping[str, Any]) -> None:
        self._client = S3Client(options)

    def walk(self, folder: str) -> Iterator[Entry]:
        bucket, key = _split(folder)
        prefix = f"{key}/" if key else ""
        return iter(S3Listing(prefix, partial(self._page, bucket, prefix)))

    def walk_pruned(self, folder: str, levels: Sequence[Callable[[str], object]]) -> Iterator[Entry]:
        if not levels:
            return self.walk(folder)
        bucket, key = _split(folder)
        root = f"{key}/" if key else ""

        def step(prefix: str, position: Mapping[str, str], idle: int) -> Found:
            depth = prefix.count("/", len(root))
            by_folder = {"Delimiter": "/"} if depth < len(levels) else {}
            page = self._page(bucket, prefix, **by_folder, **position)
            wanted = [one for one in page.folders if levels[depth](one[len(prefix) : -1])]
            steps = [partial(step, one, {}) for one in wanted]
            steps += [partial(step, prefix, {"ContinuationToken": page.token})] if page.token else []
            return Found([entry._replace(path=entry.path.removeprefix(root)) for entry in page.entries], steps)

        return explore(partial(step, root, {}), is_remote=True)

    def files_in(self, folder: str) -> Iterator[str]:
        bucket, key = _split(folder)
        prefix = f"{key}/" if key else ""
        position: dict[str, str] = {}
        while True:
            page = self._page(bucket, prefix, Delimiter="/", **position)
            yield from (entry.path.removeprefix(prefix) for entry in page.entries)
            if page.token is None:
                return
            position = {"ContinuationToken": page.token}

    def stat(self, path: str) -> Entry | None:
        if not _split(path)[1]:
            return None
        try:
            head = self._read_request("head_object", path)
        except MissingError:
            return None
        if "directory" in head.get("ContentType", ""):
            return None
        return Entry(path, head["ContentLength"], _stamp(head))

    def stat_many(self, paths: Sequence[str]) -> list[Entry | None]:
        """Look objects up in listings, which cost a request a thousand, and ask by name for what those miss."""
        found: dict[str, Entry | None] = {}
        for bucket in {_split(path)[0] for path in paths}:
            keys = sorted({key for name, key in map(_split, paths) if name == bucket})
            with suppress(DeniedError):
                found.update((entry.path, entry) for entry in self._scan(bucket, keys))
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            rest = list(set(paths) - found.keys())
            found.update(zip(rest, pool.map(self.stat_or_refusal, rest), strict=True))
        return [found[path] for path in paths]

    def read(self, path: str, part: slice | None = None) -> Blob:
        if part is None:
            reply = self._read_request("get_object", path)
            return Blob(reply["Body"], len(reply["Body"]), _stamp(reply))
        span = f"{part.start}" if part.start < 0 else f"{part.start}-{part.stop - 1 if part.stop else ''}"
        reply = self._read_request("get_object", path, Range=f"bytes={span}")
        return Blob(reply["Body"], int(reply["ContentRange"].rpartition("/")[2]), _stamp(reply))

    def open(self, path: str, scratch: Path | None) -> IO[bytes]:
        """Open an object. A large object comes through a temporary file, a part at a time."""
        if (entry := self.stat(path)) is None or entry.size <= PART:
            return super().open(path, scratch)
        copy = tempfile.TemporaryFile(dir=scratch)  # noqa: SIM115  (the caller closes it)
        for start in range(0, entry.size, PART):
            part = self.read(path, slice(start, start + PART))
            if part.stamp != entry.stamp:
                raise OutageError(f"s3://{path} changed while it was read; run the same command again.")
            copy.write(part.data)
        copy.seek(0)
        return copy

    def write(self, path: str, data: bytes) -> None:
        self._on_object("put_object", path, **_body(data))

    def copy(self, path: str, target: str) -> bool:
        head = self._read_request("head_object", path)
        if head["ContentLength"] > _LARGEST_COPY:
            return False
        source = dict(zip(("Bucket", "Key"), _split(path), strict=True))
        # A copy keeps the headers and tags by itself, but not these.
        kept = {name: head[name] for name in _HOW_IT_IS_STORED if name in head}
        try:
            self._on_object("copy_object", target, CopySource=source, **kept)
        except NotOfferedError:
            return False
        return True

    def replace(self, path: str, file: Path) -> None:
        head = self._read_request("head_object", path)
        self.upload(path, file, **{name: head[name] for name in (*_HEADERS, *_HOW_IT_IS_STORED) if name in head})

    def upload(self, path: str, file: Path, **headers: Any) -> None:
        size = file.stat().st_size
        if size <= PART:
            self._on_object("put_object", path, **_body(file.read_bytes()), **headers)
            return
        part_size = max(PART, -(-size // _MAX_PARTS))
        upload = {"UploadId": self._on_object("create_multipart_upload", path, **headers)["UploadId"]}

        def send(number: int) -> dict[str, Any]:
            with file.open("rb") as stream:
                stream.seek((number - 1) * part_size)
                body = _body(stream.read(part_size))
            reply = self._on_object("upload_part", path, PartNumber=number, **upload, **body)
            return {"PartNumber": number, "ETag": reply["ETag"]}

        try:
            with ThreadPoolExecutor(_PARTS_AT_ONCE) as pool:
                parts = list(pool.map(send, range(1, -(-size // part_size) + 1)))
            self._complete(path, size, MultipartUpload={"Parts": parts}, **upload)
        except BaseException:
            with (
                suppress(IqaError),
                without_retries(),
            ):  # or the parts would be paid for until a lifecycle rule removes them
                self._on_object("abort_multipart_upload", path, **upload)
            raise

    def create(self, path: str, data: bytes) -> bool:
        try:
            self._on_object("put_object", path, IfNoneMatch="*", **_body(data))
        except TakenError:
            return self.read(path).data == data  # an earlier try may have landed without its reply
        except NotOfferedError:
            return super().create(path, data)
        return True

    def delete(self, path: str) -> None:
        self._on_object("delete_object", path)

    def delete_many(self, paths: Sequence[str]) -> None:
        """Delete objects of one bucket.

        What a bulk request leaves is deleted by name, which also explains any refusal.
        """
        if len(paths) == 1:
            self.delete(paths[0])
            return
        for start in range(0, len(paths), _KEYS_PER_DELETE):
            piece = paths[start : start + _KEYS_PER_DELETE]
            wanted = {"Objects": [{"Key": _split(path)[1]} for path in piece], "Quiet": True}
            try:
                reply = self._client.request("delete_objects", piece[0], Bucket=_split(piece[0])[0], Delete=wanted)
                is_done = not reply.get("Errors")
            except DeniedError:
                is_done = False
            if not is_done:
                super().delete_many(piece)

    def _complete(self, path: str, size: int, **arguments: Any) -> None:
        try:
            self._on_object("complete_multipart_upload", path, **arguments)
        except MissingError:  # an earlier try may have landed without its reply
            if (entry := self.stat(path)) is None or entry.size != size:
                raise OutageError(f"The upload of s3://{path} was lost; run the same command again.") from None

    def _page(self, bucket: str, prefix: str, **position: Any) -> Page:
        arguments = {"Bucket": bucket, "Prefix": prefix, "OptionalObjectAttributes": ["RestoreStatus"], **position}
        page: Page = self._client.request("list_objects_v2", f"{bucket}/{prefix}", **arguments)["Page"]
        return page

    def _scan(self, bucket: str, keys: list[str]) -> Iterator[Entry]:
        """List the stretches of the bucket that hold the sorted `keys`, skipping the gaps."""
        prefix, wanted, last = os.path.commonprefix(keys), set(keys), ""  # noqa: RUF071
        for key in keys:
            if key <= last:
                continue
            after = max(last, key[:-1])
            page = self._page(bucket, prefix, **({"StartAfter": after} if len(after) > len(prefix) else {}))
            yield from (entry._replace(path=f"{bucket}/{entry.path}") for entry in page.entries if entry.path in wanted)
            if page.token is None or not page.entries:
                return
            last = page.entries[-1].path

    def _read_request(self, method: str, path: str, **arguments: Any) -> dict[str, Any]:
        """Make a request that reads an object.

        Under a policy for one prefix, S3 refuses where it would say "no such key". A listing tells which it is.
        """
        try:
            return self._on_object(method, path, **arguments)
        except DeniedError as error:
            if "refused" in str(error) and self._is_known_absent(path):
                raise MissingError(f"s3://{path} does not exist; check the path.") from None
            raise

    def _is_known_absent(self, path: str) -> bool:
        bucket, key = _split(path)
        with suppress(DeniedError):
            return key not in [entry.path for entry in self._page(bucket, key, MaxKeys=1).entries]
        with suppress(DeniedError):  # it is the very prefix that the policy names
            self._page(bucket, f"{key}/", MaxKeys=1)
            return True
        return False

    def _on_object(self, method: str, path: str, **arguments: Any) -> dict[str, Any]:
        bucket, key = _split(path)
        return self._client.request(method, path, Bucket=bucket, Key=key, **arguments)


def _split(path: str) -> tuple[str, str]:
    bucket, _, key = path.partition("/")
    return bucket, key


def _stamp(described: Mapping[str, Any]) -> int:
    return stamp_of(described.get("ETag", "").strip('"') or str(described.get("LastModified")))


def _body(data: bytes) -> dict[str, Any]:
    return {"Body": data, "ContentMD5": base64.b64encode(hashlib.md5(data, usedforsecurity=False).digest()).decode()}
