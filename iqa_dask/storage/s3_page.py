"""Reading a page of an S3 listing. botocore would take a tenth of a second, most of it on dates that we do not need."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple
from urllib.parse import unquote_plus
from xml.etree import ElementTree

from iqa_dask.storage.base import Entry, stamp_of

_COLD = ("GLACIER", "DEEP_ARCHIVE")
_QUOTE = '(?:&quot;|&#34;|")'
_PLAIN_FIELDS = (
    re.compile(r"<Key>([^<&\r]+)</Key>"),
    re.compile(r"<Size>(\d+)</Size>"),
    re.compile(rf"<ETag>{_QUOTE}([\w-]+){_QUOTE}</ETag>"),
)


class Page(NamedTuple):
    entries: list[Entry]  # by whole key
    token: str | None
    folders: Sequence[str] = ()  # of a listing with a delimiter


def parse_page(body: bytes) -> Page:
    """Parse a page of a listing.

    The usual items take a fifth of the time without an XML parser, which reads all others.
    """
    start, stop = body.find(b"<Contents>"), body.rfind(b"</Contents>") + len(b"</Contents>")
    entries = _plain_entries(body[start:stop].decode()) if 0 <= start < stop else None
    root = ElementTree.fromstring(body if entries is None else body[:start] + body[stop:])
    space = root.tag[: root.tag.find("}") + 1]
    if entries is None:
        entries = [_entry(item, space) for item in root.iterfind(f"{space}Contents")]
    folders = [one.text or "" for one in root.iterfind(f"{space}CommonPrefixes/{space}Prefix")]
    if root.findtext(f"{space}EncodingType") == "url":
        folders = list(map(unquote_plus, folders))
        entries = [_unquoted(entry) if "%" in entry.path or "+" in entry.path else entry for entry in entries]
    truncated, token = root.findtext(f"{space}IsTruncated"), root.findtext(f"{space}NextContinuationToken")
    if truncated is None or (truncated == "true" and not token):
        raise OSError("The listing was cut off.")
    return Page(entries, token if truncated == "true" else None, tuple(folders))


def _plain_entries(items: str) -> list[Entry] | None:
    """Match the items by patterns.

    Return None unless they follow each other, each has every field in its plainest form, and none is archived.
    """
    count = items.count("<Contents>")
    keys, sizes, tags = (field.findall(items) for field in _PLAIN_FIELDS)
    is_plain = len(keys) == len(sizes) == len(tags) == count == items.count("</Contents><Contents>") + 1
    if not is_plain or any(name in items for name in _COLD):
        return None
    return list(map(Entry, keys, map(int, sizes), map(stamp_of, tags)))


def _entry(item: ElementTree.Element, space: str) -> Entry:
    version = item.findtext(f"{space}ETag", "").strip('"')
    version = version or str(datetime.fromisoformat(item.findtext(f"{space}LastModified", "")))
    is_restored = item.find(f"{space}RestoreStatus/{space}RestoreExpiryDate") is not None
    is_cold = item.findtext(f"{space}StorageClass") in _COLD and not is_restored
    key, size = item.findtext(f"{space}Key", ""), int(item.findtext(f"{space}Size", "0"))
    return Entry(key, size, stamp_of(version), archived=is_cold)


def _unquoted(entry: Entry) -> Entry:
    return entry._replace(path=unquote_plus(entry.path))
