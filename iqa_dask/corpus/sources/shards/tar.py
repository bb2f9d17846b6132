"""The members of a tar file, in order. `tarfile` takes damage for the end, so every gap is accounted for here."""

import bz2
import gzip
import lzma
import posixpath
import tarfile
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import pyarrow as pa

from iqa_dask.corpus.sources.shards.members import Member, lost
from iqa_dask.errors import CorruptError, RowError, parsing

COMPRESSED = "compressed"
_OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": partial(pa.CompressedInputStream, compression="zstd"),
    b"\x50\x2a\x4d\x18": partial(pa.CompressedInputStream, compression="zstd"),  # pzstd starts with a frame to skip
}
_PIECE = _LONGEST_HEADER = 1 << 20
_END = 2 * tarfile.BLOCKSIZE
# Zeros may also be lost members, so they count as padding only for the values of `tar -b` that people choose.
_LARGE_RECORDS = (*range(512, 65537, 512), *range(1000, 65537, 1000))
_JOINED_RECORDS = (20, 64, 128, 256, *_LARGE_RECORDS)


class Unpacked:
    """The tar inside a stream, read forwards. Once the compression proves corrupt, it ends."""

    def __init__(self, stream: Any) -> None:
        start = stream.read(6)
        stream.seek(0)
        opener = next((opener for signature, opener in _OPENERS.items() if start.startswith(signature)), None)
        self.is_compressed, self.is_corrupt, self.bad_headers = opener is not None, False, 0
        self.zero_blocks = 0  # like `bad_headers`, since the last member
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
    """Yield a tar's files and links. What is lost is named by where it was."""
    tar = Unpacked(stream)
    start = end = 0  # of this tar, where several were joined; and of the last member
    files: dict[str, Member] = {}
    for info, next_offset in _headers(tar):
        is_a_joint = tar.zero_blocks and _is_padding(tar.zero_blocks, end - start, _JOINED_RECORDS)
        if tar.bad_headers or (tar.zero_blocks and not is_a_joint):
            yield Member(f"(bytes {end} to {info.offset})", at=end, error=lost("the members here are lost"))
        elif is_a_joint:
            start = end + tar.zero_blocks * tarfile.BLOCKSIZE
        tar.bad_headers = tar.zero_blocks = 0
        end = next_offset
        if member := _member(tar, info, files):
            files[posixpath.normpath(info.name)] = member._replace(read=None) if tar.is_compressed else member
            yield member
    has_an_end = _END <= tar.tell() - end <= _PIECE or _is_padding(tar.zero_blocks, end - start, _LARGE_RECORDS)
    if tar.bad_headers or tar.is_corrupt or not has_an_end:
        yield Member(
            f"(bytes from {min(end, tar.tell())})",
            at=end,
            error=lost("it is cut off or corrupt, so members may be lost"),
        )


def _member(tar: Unpacked, info: tarfile.TarInfo, earlier: Mapping[str, Member]) -> Member | None:
    """Describe a header. A hard link is its target under another name, which a stream can no longer read."""
    if info.islnk() and (target := earlier.get(posixpath.normpath(info.linkname))):
        return target._replace(name=info.name)
    if info.islnk():
        error = RowError("missing", "It is a hard link to a member that the shard lacks; make the shard again.")
    elif info.issym():
        error = RowError("unsupported", "It is a symbolic link; make the shard with tar --dereference.")
    elif info.issparse():
        error = RowError("unsupported", "It is stored as a sparse file; make the shard without --sparse.")
    elif info.isreg():
        read = partial(tar.member, info.offset_data, info.size)
        return Member(info.name, info.size, info.offset_data, COMPRESSED if tar.is_compressed else "", read)
    else:
        return None
    return Member(info.name, at=info.offset, detail="unread", error=error)


def _is_padding(zero_blocks: int, length: int, records: Iterable[int]) -> bool:
    """Tell whether zeros are just what ends a tar of this length, in records of one of these many blocks."""
    blocks = length // tarfile.BLOCKSIZE
    return any(zero_blocks == 2 + -(blocks + 2) % record for record in records)


def _headers(tar: Unpacked) -> Iterator[tuple[tarfile.TarInfo, int]]:
    """Yield each header, with the offset at which the next should be."""

    class Header(tarfile.TarInfo):
        @classmethod
        def fromtarfile(cls, archive: tarfile.TarFile) -> Any:
            try:
                return super().fromtarfile(archive)
            except tarfile.InvalidHeaderError:  # type: ignore[attr-defined]
                tar.bad_headers += 1
                raise
            except tarfile.EOFHeaderError:  # type: ignore[attr-defined]
                tar.zero_blocks += 1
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
                yield info, archive.offset
    except CorruptError:
        tar.bad_headers += 1
