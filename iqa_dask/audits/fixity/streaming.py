"""On a worker: hashing files of any size, a block at a time. Nothing here decodes."""

import hashlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from iqa_dask.corpus.names import unescaped
from iqa_dask.images.formats import EXTENSIONS, extension_of
from iqa_dask.images.inventory.sketch import Sketcher
from iqa_dask.storage.base import ArchivedError, BadFileError, DeniedError, MissingError, OutageError, is_as_listed
from iqa_dask.storage.location import Location
from iqa_dask.storage.retry import without_retries

BLOCK = 1 << 23
_THREADS = 8
# In these, a few changed bytes are rot. In a sidecar, a document or a database, they are an ordinary edit.
_VIDEOS = "mp4 mov avi mkv m4v mts m2ts mpg mpeg 3gp wmv webm lrv insv mxf vob dv flv braw r3d"
_SOUNDS = "wav mp3 m4a aac flac aif aiff ogg opus"
_PICTURES = "exr hdr x3f jxr bpg"
_RECORDINGS = frozenset([*_VIDEOS.split(), *_SOUNDS.split(), *_PICTURES.split(), *EXTENSIONS])


class Request(NamedTuple):
    name: str
    size: int
    stamp: int
    algorithms: Sequence[str]  # beside SHA-256


class Hashed(NamedTuple):
    sha256: bytes
    sketch: bytes | None
    checksums: list[str]  # as a claim has them


class Failure(NamedTuple):
    reason: str
    is_of_this_file: bool
    is_archived: bool = False


Outcome = Hashed | Failure | None
"""None is for a file that changed or went after it was listed."""


class _ChangedError(Exception):
    pass


def hash_files(archive: Location, requests: Sequence[Request]) -> list[Outcome]:
    outages: list[OutageError] = []

    def attempt(request: Request) -> Outcome:
        try:
            # Once every thread has run out of retries, the other files are not given their full share.
            with without_retries(len(outages) >= _THREADS):
                return _hash_file(archive / unescaped(request.name), request)
        except (_ChangedError, MissingError):
            return None
        except (DeniedError, BadFileError) as error:
            return Failure(str(error), is_of_this_file=True, is_archived=isinstance(error, ArchivedError))
        except OutageError as error:
            outages.append(error)
            return Failure(str(error), is_of_this_file=False)

    with ThreadPoolExecutor(_THREADS) as pool:
        return list(pool.map(attempt, requests))


def _hash_file(file: Location, request: Request) -> Hashed:
    sha256 = hashlib.sha256()
    others = {name: hashlib.new(name, usedforsecurity=False) for name in request.algorithms}
    sketcher = Sketcher(request.size) if extension_of(request.name) in _RECORDINGS else None
    for block in _blocks(file, request.size, request.stamp):
        for hasher in filter(None, (sha256, sketcher, *others.values())):
            hasher.update(block)
    checksums = [f"{name}:{hasher.hexdigest()}" for name, hasher in others.items()]
    return Hashed(sha256.digest(), sketcher.finish() if sketcher else None, checksums)


def _blocks(file: Location, size: int, stamp: int) -> Iterator[bytes]:
    for start in range(0, size, BLOCK):
        stop = min(start + BLOCK, size)
        block = file.fetch(slice(start, stop))
        if (len(block.data), block.size) != (stop - start, size) or not is_as_listed(block.stamp, stamp):
            raise _ChangedError
        yield block.data
