"""Objects in S3. s3fs builds the client; requests go to it directly, so that retries have one owner."""

import os
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import IO, Any

import botocore.exceptions as boto
from fsspec.asyn import sync
from s3fs import S3FileSystem

from iqa_dask.errors import IqaError, UsageError, unknown
from iqa_dask.storage.base import Blob, DeniedError, Entry, MissingError, OutageError, Store, stamp_of
from iqa_dask.storage.retry import persistently

_ALIASES = {"endpoint": "endpoint_url", "anonymous": "anon"}
_OPTIONS = ("profile", "region", "requester_pays", "key", "secret", "token", "client_kwargs", "config_kwargs")
_CLIENT = {
    "retries": {"total_max_attempts": 1},
    "connect_timeout": 5,
    "read_timeout": 15,
    "max_pool_connections": 64,
}
_TRANSIENT = ("RequestTimeout", "ConditionalRequestConflict", "OperationAborted", "BadDigest", "IncompleteBody")
_PART = 1 << 24
_SET_UP = (boto.NoCredentialsError, boto.PartialCredentialsError, boto.ProfileNotFound, boto.ConfigParseError)


class _TakenError(DeniedError):
    """A conditional write lost."""


class S3Store(Store):
    def __init__(self, options: Mapping[str, Any]) -> None:
        known = [*_ALIASES, *_ALIASES.values(), *_OPTIONS]
        for name in options.keys() - known:
            raise unknown("S3 option", name, known)
        given = {_ALIASES.get(name, name): value for name, value in options.items()}
        given["config_kwargs"] = _CLIENT | given.get("config_kwargs", {})
        if region := given.pop("region", None):
            given["client_kwargs"] = {"region_name": region} | given.get("client_kwargs", {})
        self._files = S3FileSystem(**given, use_listings_cache=False, skip_instance_cache=True)

    def walk(self, folder: str) -> Iterator[Entry]:
        bucket, key = _split(folder)
        prefix, position = key and key + "/", dict[str, str]()
        while True:
            page = self._request("list_objects_v2", folder, Bucket=bucket, Prefix=prefix, **position)
            yield from (_entry(item, item["Key"][len(prefix) :]) for item in page.get("Contents", ()))
            if not page["IsTruncated"]:
                return
            position = {"ContinuationToken": page["NextContinuationToken"]}

    def stat(self, path: str) -> Entry | None:
        try:
            head = self._on_object("head_object", path) if _split(path)[1] else None
        except MissingError:
            return None
        if head is None or "directory" in head.get("ContentType", ""):
            return None
        return Entry(path, head["ContentLength"], _stamp(head))

    def stat_many(self, paths: Sequence[str]) -> list[Entry | None]:
        """From listings, which cost a request a thousand objects; what they miss is asked for by name."""
        found: dict[str, Entry | None] = {}
        for bucket in {_split(path)[0] for path in paths}:
            keys = sorted({key for name, key in map(_split, paths) if name == bucket})
            try:
                found.update((entry.path, entry) for entry in self._scan(bucket, keys))
            except DeniedError:
                continue
        with ThreadPoolExecutor(16) as pool:
            rest = list(set(paths) - found.keys())
            found.update(zip(rest, pool.map(self.stat_or_refusal, rest), strict=True))
        return [found[path] for path in paths]

    def read(self, path: str, part: slice | None = None) -> Blob:
        if part is None:
            reply = self._on_object("get_object", path)
            return Blob(reply["Body"], len(reply["Body"]), _stamp(reply))
        span = f"{part.start}" if part.start < 0 else f"{part.start}-{part.stop - 1 if part.stop else ''}"
        reply = self._on_object("get_object", path, Range=f"bytes={span}")
        return Blob(reply["Body"], int(reply["ContentRange"].rpartition("/")[2]), _stamp(reply))

    def open(self, path: str) -> IO[bytes]:
        """Through a temporary file, a part at a time."""
        if (entry := self.stat(path)) is None or entry.size <= _PART:
            return super().open(path)
        copy = tempfile.TemporaryFile()  # noqa: SIM115  (the caller closes it)
        for start in range(0, entry.size, _PART):
            part = self.read(path, slice(start, start + _PART))
            if part.stamp != entry.stamp:
                raise OutageError(f"s3://{path} changed while it was read; run the same command again.")
            copy.write(part.data)
        copy.seek(0)
        return copy

    def write(self, path: str, data: bytes) -> None:
        self._on_object("put_object", path, Body=data)

    def create(self, path: str, data: bytes) -> bool:
        try:
            self._on_object("put_object", path, Body=data, IfNoneMatch="*")
        except _TakenError:
            return self.read(path).data == data  # an earlier try may have landed without its reply
        return True

    def delete(self, path: str) -> None:
        self._on_object("delete_object", path)

    def _scan(self, bucket: str, keys: list[str]) -> Iterator[Entry]:
        """List the stretches of the bucket that hold the sorted `keys`, skipping the gaps."""
        prefix, wanted, last = os.path.commonprefix(keys), set(keys), ""  # noqa: RUF071
        for key in keys:
            if key <= last:
                continue
            after = max(last, key[:-1])
            start = {"StartAfter": after} if len(after) > len(prefix) else {}
            page = self._request("list_objects_v2", bucket, Bucket=bucket, Prefix=prefix, **start)
            items = page.get("Contents", ())
            yield from (_entry(item, f"{bucket}/{item['Key']}") for item in items if item["Key"] in wanted)
            if not page["IsTruncated"] or not items:
                return
            last = items[-1]["Key"]

    def _on_object(self, method: str, path: str, **arguments: Any) -> dict[str, Any]:
        bucket, key = _split(path)
        return self._request(method, path, Bucket=bucket, Key=key, **arguments)

    def _request(self, method: str, path: str, **arguments: Any) -> dict[str, Any]:
        async def send() -> dict[str, Any]:
            client = await self._files.set_session()
            reply: dict[str, Any] = await getattr(client, method)(**arguments, **self._files.req_kw)
            if body := reply.get("Body"):
                async with body:
                    reply["Body"] = await body.read()
            if method == "list_objects_v2" and "IsTruncated" not in reply:
                raise OSError("The listing was cut off.")
            return reply

        def attempt() -> dict[str, Any]:
            try:
                return dict(sync(self._files.loop, send))
            except Exception as error:
                # Not chained: a server's error can quote the access key.
                raise _translated(error, method, path) from None

        return persistently(attempt)


def _split(path: str) -> tuple[str, str]:
    bucket, _, key = path.partition("/")
    return bucket, key


def _stamp(described: Mapping[str, Any]) -> int:
    return stamp_of(described.get("ETag", "").strip('"') or str(described.get("LastModified")))


def _entry(item: Mapping[str, Any], path: str) -> Entry:
    return Entry(path, item["Size"], _stamp(item))


def _translated(error: Exception, method: str, path: str) -> IqaError:
    url, cause = f"s3://{path}", type(error).__name__
    if isinstance(error, _SET_UP):
        return DeniedError(
            f"No usable S3 credentials were found for {url} ({cause}); "
            "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or the storage option profile or anonymous."
        )
    if isinstance(error, boto.ParamValidationError) or type(error) is ValueError:
        return UsageError(f"{url} or its endpoint is not a valid S3 address; check both.")
    if isinstance(error, boto.ClientError):
        cause = error.response.get("Error", {}).get("Code", "")
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 500)
        if cause == "NoSuchBucket":
            return MissingError(f"The bucket {_split(path)[0]} does not exist; check its name and the endpoint.")
        if status == 404:
            return MissingError(f"{url} does not exist; check the path.")
        if status == 412:
            return _TakenError(f"{url} exists already.")
        if cause == "InvalidObjectState":
            return DeniedError(f"{url} is in cold storage; restore it first.")
        if status < 500 and status not in (408, 429) and cause not in _TRANSIENT:
            done = "write to" if method.startswith(("put", "delete")) else "read"
            return DeniedError(f"S3 refused to {done} {url} ({cause}); check the credentials and their permissions.")
    return OutageError(f"S3 keeps failing on {url} ({cause}); check the endpoint, and run the same command again.")
