"""A path or URL together with the options that open it."""

import json
import os
import posixpath
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import IO, Any

from iqa_dask.errors import UsageError
from iqa_dask.storage import paths
from iqa_dask.storage.base import REQUESTS_AT_ONCE, Blob, DeniedError, Entry, MissingError, Store
from iqa_dask.storage.local import LocalStore
from iqa_dask.storage.paths import is_url
from iqa_dask.text import without_secrets

Where = str | os.PathLike[str]


@dataclass(frozen=True, repr=False)
class Location:
    url: str
    options: Mapping[str, Any] = field(default_factory=dict, compare=False)
    base: str = field(default="", compare=False)  # the start of `url` that someone wrote; the rest is only a name

    @classmethod
    def of(cls, where: Where, options: Mapping[str, Any] | None = None) -> "Location":
        url = paths.without_file_scheme(os.fspath(where))
        if not url:
            raise UsageError("A path is empty; give a file, a folder or a URL.")
        if not is_url(url):
            return cls(paths.absolute(os.path.expanduser(url)), options or {})  # noqa: PTH111  (a Path would drop a final slash)
        url = re.sub(r"(?i)^s3[an]?://", "s3://", url)
        if url.startswith("s3://") and (without_secrets(url) != url and re.match(r"s3://[^/]*[:@]", url)):
            raise UsageError("An S3 URL cannot hold credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.")
        if re.match(r"s3://[^/]*--x-s3(/|$)", url):
            raise UsageError(f"{url} is in a directory bucket, which lacks parts of S3 that are needed; use another.")
        return cls(re.sub(r"(?<=[^/:])/+$", "", url), options or {})

    def __repr__(self) -> str:
        return without_secrets(self.url)

    def __truediv__(self, name: str) -> "Location":
        """Append a name, which is taken as it is."""
        return Location(f"{self.url.removesuffix('/')}/{name}", self.options, self.base or self.url) if name else self

    def resolve(self, name: str) -> "Location":
        """Resolve a path as a manifest in this folder would write it: relative, absolute or a URL."""
        if is_url(name):
            return Location.of(name, self.options)
        if paths.is_anchored(name):
            return Location(paths.anchored(name, self.url if self.is_local else None))
        if "./" not in name:
            return self / name
        scheme, separator, path = self.url.rpartition("://")
        return Location(scheme + separator + posixpath.normpath(f"{path}/{name}"), self.options)

    @property
    def name(self) -> str:
        return repr(self).rpartition("/")[2]

    @property
    def suffix(self) -> str:
        return posixpath.splitext(self.name if self.is_local else self.name.partition("?")[0])[1].lower()

    @property
    def parent(self) -> "Location":
        return Location(self.url.rpartition("/")[0] or "/", self.options)

    @property
    def is_local(self) -> bool:
        return not is_url(self.url)

    def below(self, folder: "Location") -> str | None:
        """Return the path from `folder` to here, or None if this lies outside it."""
        inner, outer = (one.resolved.url for one in (self, folder))
        prefix = outer.removesuffix("/") + "/"
        return inner[len(prefix) :] if f"{inner}/".startswith(prefix) else None

    @property
    def resolved(self) -> "Location":
        """Follow every link on the way to here."""
        return Location(paths.absolute(os.path.realpath(self.path))) if self.is_local else self

    @property
    def store(self) -> Store:
        if self.is_local:
            return _LOCAL
        if self.url.startswith("hf://") and not self.url.startswith("hf://buckets/"):
            from iqa_dask.storage.hub import HubStore

            return HubStore(self.options, self.base)
        if not self.url.startswith("s3://"):
            from iqa_dask.storage.remote import FsspecStore

            return FsspecStore(self.options, self.base)
        environment = tuple((name, os.environ[name]) for name in os.environ if name.startswith("AWS_"))
        return _s3_store(json.dumps(dict(self.options)), environment)

    @property
    def path(self) -> str:
        return paths.for_the_system(self.url) if self.is_local else self.url.removeprefix("s3://")

    def walk(self, levels: Sequence[Callable[[str], object]] = ()) -> Iterator[Entry]:
        """Yield every file below. Folders whose names fail the test of their level may be passed over."""
        return self.store.walk_pruned(self.path, levels) if levels else self.store.walk(self.path)

    def files_here(self) -> Iterator[str]:
        return self.store.files_in(self.path)

    def names(self) -> list[str]:
        return sorted(entry.path for entry in self.walk() if entry.path and not entry.path.endswith("/"))

    def stat(self) -> Entry | None:
        return self.store.stat(self.path)

    def fetch(self, part: slice | None = None) -> Blob:
        return self.store.read(self.path, part)

    def read(self) -> bytes:
        return self.fetch().data

    def opened(self, scratch: Path | None = None) -> IO[bytes]:
        """Open a file that may be too large to hold."""
        return self.store.open(self.path, scratch)

    def read_if_present(self) -> bytes | None:
        try:
            return self.read()
        except MissingError:
            return None

    def write(self, data: bytes) -> None:
        self.store.write(self.path, data)

    def upload(self, file: Path) -> None:
        self.store.upload(self.path, file)

    def create(self, data: bytes) -> bool:
        return self.store.create(self.path, data)

    def delete(self) -> None:
        self.store.delete(self.path)

    def check_writable(self) -> None:
        """Raise if a local path cannot be written, without writing anything."""
        if self.is_local:
            nearest = next(folder for folder in Path(self.path).parents if folder.exists())
            if Path(self.path).is_dir() or not nearest.is_dir() or not os.access(nearest, os.W_OK):
                raise DeniedError(f"{self} cannot be written as a file; choose a place that you can write to.")

    def read_all(self, names: Iterable[str]) -> Iterator[bytes]:
        """Read files a few at a time, so that no more than those are held."""
        remaining = iter(names)
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            while piece := list(islice(remaining, 4 * REQUESTS_AT_ONCE)):
                yield from pool.map(lambda name: (self / name).read(), piece)

    def write_all(self, objects: Mapping[str, bytes]) -> None:
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            list(pool.map(lambda name: (self / name).write(objects[name]), objects))

    def delete_all(self, names: Iterable[str]) -> None:
        self.store.delete_many([(self / name).path for name in names])
        if self.is_local:
            _LOCAL.prune(self.path)


_LOCAL = LocalStore()


@lru_cache(maxsize=16)
def _s3_store(options: str, environment: object) -> Store:
    """Keep one client a process, made again if the AWS variables change."""
    from iqa_dask.storage.s3 import S3Store

    return S3Store(json.loads(options))
