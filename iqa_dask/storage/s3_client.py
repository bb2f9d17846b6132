"""Requests to S3, and what their failures mean. s3fs builds the client; retries are ours alone."""

import asyncio
from collections.abc import Mapping
from typing import Any

import botocore.exceptions as boto
from fsspec.asyn import sync
from s3fs import S3FileSystem

from iqa_dask.errors import IqaError, UsageError, unknown
from iqa_dask.storage.base import ArchivedError, BadFileError, DeniedError, MissingError, OutageError
from iqa_dask.storage.retry import with_retries
from iqa_dask.storage.s3_page import parse_page

_ALIASES = {"endpoint": "endpoint_url", "anonymous": "anon"}
_OPTIONS = ("profile", "region", "requester_pays", "key", "secret", "token", "client_kwargs", "config_kwargs")
_CLIENT = {
    "retries": {"total_max_attempts": 1},
    "connect_timeout": 5,
    "read_timeout": 15,
    "max_pool_connections": 64,
    # Many servers other than AWS refuse the newer checksums. Writes carry Content-MD5 instead.
    "request_checksum_calculation": "when_required",
    "response_checksum_validation": "when_required",
}
_TRANSIENT = ("RequestTimeout", "ConditionalRequestConflict", "OperationAborted", "BadDigest", "IncompleteBody")
_TRANSIENT_OF_KMS = ("KMS.ThrottlingException", "KMS.KMSInternalException")
_EXPIRED = ("ExpiredToken", "InvalidToken", "TokenRefreshRequired", "RequestExpired")
_WRONG_REGION = ("AuthorizationHeaderMalformed", "PermanentRedirect", "IllegalLocationConstraintException", "301")
_SIGNED_OUT = (boto.SSOError, boto.TokenRetrievalError)
_REPLY_SECONDS, _BODY_SECONDS, _SLOWEST_RATE = 60, 15, 2000  # the last in bytes a second
_PIECE = 1 << 22
_SET_UP = (boto.NoCredentialsError, boto.PartialCredentialsError, boto.ProfileNotFound, boto.ConfigParseError)
_READS = ("get_object", "head_object", "list_objects_v2")


class TakenError(DeniedError):
    """A conditional write lost."""


class NotOfferedError(DeniedError):
    """The server lacks this part of S3."""


class _ExpiredError(OutageError):
    pass


class S3Client:
    def __init__(self, options: Mapping[str, Any]) -> None:
        known = [*_ALIASES, *_ALIASES.values(), *_OPTIONS]
        if unknown_names := options.keys() - known:
            raise unknown("S3 option", min(unknown_names), known)
        given = {_ALIASES.get(name, name): value for name, value in options.items()}
        given["config_kwargs"] = _CLIENT | given.get("config_kwargs", {})
        if region := given.pop("region", None):
            given["client_kwargs"] = {"region_name": region} | given.get("client_kwargs", {})
        self._options = given
        self._files = self._connected()

    def request(self, method: str, path: str, **arguments: Any) -> dict[str, Any]:
        """Make one request, with retries. `path` is for messages. A listing's reply has its `Page`."""

        def attempt() -> dict[str, Any]:
            files = self._files
            try:
                return dict(sync(files.loop, _send, files, method, arguments))
            except Exception as error:
                failure = _translated(error, method, path)
            if isinstance(failure, _ExpiredError) and files is self._files:
                self._files = self._connected()  # which looks the credentials up again
            raise failure  # not chained: a server's error can quote the access key

        return with_retries(attempt, is_write=method not in _READS)

    def _connected(self) -> Any:
        return S3FileSystem(**self._options, use_listings_cache=False, skip_instance_cache=True)


async def _send(files: Any, method: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    client = await files.set_session()
    if method == "list_objects_v2":
        # The star puts it before a handler of botocore's, which would parse the whole page to see if it is an error.
        client.meta.events.register("before-parse.*.ListObjectsV2", _take_page, unique_id=__name__)
    # A socket's own timeout starts anew with every byte, so a trickle would never meet it.
    async with asyncio.timeout(_REPLY_SECONDS + len(arguments.get("Body", b"")) / _SLOWEST_RATE):
        reply: dict[str, Any] = await getattr(client, method)(**arguments, **files.req_kw)
    if body := reply.get("Body"):
        async with body:
            reply["Body"] = await _read_body(body)
    return reply


async def _read_body(body: Any) -> bytes:
    pieces = []
    async with asyncio.timeout(_BODY_SECONDS) as deadline:
        while piece := await body.read(_PIECE):
            pieces.append(piece)
            now = asyncio.get_running_loop().time()
            deadline.reschedule(min((deadline.when() or now) + len(piece) / _SLOWEST_RATE, now + _REPLY_SECONDS))
    return b"".join(pieces)


def _take_page(response_dict: dict[str, Any], customized_response_dict: dict[str, Any], **others: Any) -> None:
    if response_dict["status_code"] == 200:
        customized_response_dict["Page"] = parse_page(response_dict["body"])
        response_dict["body"] = b"<ListBucketResult/>"


def _translated(error: Exception, method: str, path: str) -> IqaError:
    url, cause = f"s3://{path}", type(error).__name__
    if isinstance(error, _SET_UP):
        return DeniedError(
            f"No usable S3 credentials were found for {url} ({cause}); "
            "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or the storage option profile or anonymous."
        )
    if isinstance(error, _SIGNED_OUT):
        return _ExpiredError(f"The SSO session for {url} has expired; run aws sso login, and the same command again.")
    if isinstance(error, boto.ParamValidationError) or type(error) is ValueError:
        return UsageError(f"{url} or its endpoint is not a valid S3 address; check both.")
    status, message = 0, ""
    if isinstance(error, boto.ClientError):
        cause = error.response.get("Error", {}).get("Code", "")
        message = error.response.get("Error", {}).get("Message", "")
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 500)
    if cause in _EXPIRED:
        return _ExpiredError(f"The credentials for {url} have expired; renew them, and run the same command again.")
    if cause == "400":  # HEAD gives only a number
        return _ExpiredError(
            f"S3 rejected the request for {url} (400), as when a token has expired or the region is wrong; "
            "renew the credentials, or set AWS_REGION."
        )
    if cause in _WRONG_REGION:
        return DeniedError(f"The bucket of {url} is in another region; set AWS_REGION, or the storage option region.")
    if (cause.startswith("KMS.") and cause not in _TRANSIENT_OF_KMS) or (status == 403 and "kms:" in message):
        needed = "kms:Decrypt" if method in _READS else "kms:GenerateDataKey"
        return DeniedError(f"KMS refused the key of {url} ({cause}); enable that key, and allow {needed} on it.")
    if cause == "NoSuchBucket":
        return MissingError(f"The bucket {path.partition('/')[0]} does not exist; check its name and the endpoint.")
    if status == 404:
        return MissingError(f"{url} does not exist; check the path.")
    if status == 412:
        return TakenError(f"{url} exists already.")
    if status == 501:
        return NotOfferedError(f"The server of {url} does not offer {method.replace('_', ' ')}; use another.")
    if cause == "InvalidObjectState":
        return ArchivedError(f"{url} is archived in cold storage; restore it first.")
    if 0 < status < 500 and status not in (408, 429) and cause not in (*_TRANSIENT, *_TRANSIENT_OF_KMS):
        done = "read" if method in _READS else "write to"
        return DeniedError(f"S3 refused to {done} {url} ({cause}); check the credentials and their permissions.")
    kind = BadFileError if (status, method) == (500, "get_object") else OutageError
    return kind(f"S3 keeps failing on {url} ({cause}); check the endpoint, and run the same command again.")
