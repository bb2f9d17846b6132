"""The members of a tar file, in order. `tarfile` takes damage for the end, so every gap is accounted for here."""

import bz2
import gzip
import lzma
import tarfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import pyarrow as pa

from iqa_dask.corpus.sources.shards.members import Member, lost
from iqa_dask.errors import CorruptError, parsing

COMPRESSED = "compressed"
_OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
}
_PIECE = _LONGEST_HEADER = 1 << 20
_END = 2 * tarfile.BLOCKSIZE
_LONGEST_PADDING = _END + tarfile.RECORDSIZE  # as where two tar files were joined


class Unpacked:
    """The tar inside a stream, read forwards. Once the compression proves corrupt, it ends."""

    def __init__(self, stream: Any) -> None:
        start = stream.read(6)
        stream.seek(0)
        opener = next((opener for signature, opener in _OPENERS.items() if start.startswith(signature)), None)
        self.is_compressed, self.is_corrupt, self.bad_headers = opener is not None, False, 0
        self._stream, self._position = opener(stream) if opener else stream, 0
        self._size = None if opener else stream.seek(0, 2)
        stream.seek(0)

    def tell(self) -> int:
        return self._position

    def seek(self, position: int) -> None:
        if self._size is not None:
            self._position = self._stream.seek(min(position, self._size))
        while self._position < position and self.read(min(position - self._position, _PIECE)):
            pass

    def read(self, size: int) -> bytes:
        try:
            with parsing():
                data: bytes = b"" if self.is_corrupt else self._stream.read(size)
        except CorruptError:
            data, self.is_corrupt = b"", True
        self._position += len(data)
        return data

    def member(self, at: int, size: int) -> bytes:
        self.seek(at)
        if len(data := self.read(size)) < size:
            raise lost("it ends inside this member")
        return data


def members(stream: Any) -> Iterator[Member]:
    """Yield a tar's files. Links and folders are passed over. What is lost is named by where it was."""
    tar, end = Unpacked(stream), 0
    for info in _headers(tar):
        if (
            tar.bad_headers
            or info.offset - end > _LONGEST_PADDING
            or (info.offset > end and info.offset % tarfile.RECORDSIZE)
        ):
            yield Member(f"(bytes {end} to {info.offset})", at=end, error=lost("the members here are lost"))
        tar.bad_headers, end = 0, info.offset_data + -(-info.size // tarfile.BLOCKSIZE) * tarfile.BLOCKSIZE
        if info.isreg():
            read = partial(tar.member, info.offset_data, info.size)
            yield Member(info.name, info.size, info.offset_data, COMPRESSED if tar.is_compressed else "", read)
    if tar.bad_headers or tar.is_corrupt or not _END <= tar.tell() - end <= _PIECE:
        yield Member(
            f"(bytes from {min(end, tar.tell())})",
            at=end,
            error=lost("it is cut off or corrupt, so members may be lost"),
        )


def _headers(tar: Unpacked) -> Iterator[tarfile.TarInfo]:
    class Header(tarfile.TarInfo):
        @classmethod
        def fromtarfile(cls, archive: tarfile.TarFile) -> Any:
            try:
                return super().fromtarfile(archive)
            except tarfile.InvalidHeaderError:  # type: ignore[attr-defined]
                tar.bad_headers += 1
                raise

        def _proc_member(self, archive: tarfile.TarFile) -> Any:
            """Check a header's size, where tarfile lets a subclass see it before reading on."""
            if self.size < 0 or (not self.isreg() and self.size > _LONGEST_HEADER):
                raise tarfile.InvalidHeaderError("an impossible size")  # type: ignore[attr-defined]
            return super()._proc_member(archive)  # type: ignore[misc]

    try:
        with parsing():
            opened: Any = tar
            archive: Any = tarfile.TarFile(fileobj=opened, tarinfo=Header, ignore_zeros=True, encoding="utf-8")
            while info := archive.next():
                archive.members.clear()  # it would keep them all
                yield info
    except CorruptError:
        tar.bad_headers += 1
