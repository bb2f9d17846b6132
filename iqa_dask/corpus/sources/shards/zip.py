"""The members of a zip file (PKWARE's APPNOTE). One that has lost its directory is read from its start."""

import struct
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial
from typing import Any

from iqa_dask.corpus.sources.shards.members import Member, lost
from iqa_dask.errors import CorruptError, RowError, parsing

_HEADER, _SIGNATURE, _DESCRIPTOR = struct.Struct("<4s2xHH4xIIIHH"), b"PK\3\4", b"PK\7\x08"
_ENCRYPTED, _SIZES_FOLLOW, _UTF_8 = 1, 8, 0x800
_UNICODE_PATH = 0x7075
_PIECE = 1 << 20


def members(stream: Any) -> Iterator[Member]:
    try:
        with parsing():
            listed = sorted(zipfile.ZipFile(stream).infolist(), key=lambda info: info.header_offset)
            ends = [info.header_offset for info in listed[1:]] + [stream.seek(0, 2)]
    except CorruptError:
        yield from _without_directory(stream)
        return
    for info, end in zip(listed, ends, strict=False):
        if not info.is_dir():
            yield _member(stream, info, end)


def extent(detail: str) -> int:
    """Return the most bytes that a member takes, from its header on."""
    return int(detail.split()[0])


def unpacked(stored: bytes, size: int, detail: str) -> bytes:
    """Decompress a member and check its checksum. `stored` starts with its header."""
    _, method, stored_size, checksum = map(int, detail.split())
    try:
        with parsing():
            start = _HEADER.size + sum(_HEADER.unpack_from(stored)[-2:])
            data = stored[start : start + stored_size]
            if method == zipfile.ZIP_DEFLATED:
                data = zlib.decompressobj(-zlib.MAX_WBITS).decompress(data, size + 1)
    except CorruptError:
        raise lost("this member does not unpack") from None
    if (len(data), zlib.crc32(data)) != (size, checksum):
        raise lost("this member fails its checksum")
    return data


def _member(stream: Any, info: zipfile.ZipInfo, end: int) -> Member:
    longest = _HEADER.size + 2 * 0xFFFF + info.compress_size
    detail = f"{min(end - info.header_offset, longest)} {info.compress_type} {info.compress_size} {info.CRC}"
    member = Member(_name_of(info), info.file_size, max(info.header_offset, 0), detail)
    if info.flag_bits & _ENCRYPTED or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        reason = "The member is encrypted, or compressed in an unusual way; zip it again with deflate."
        return member._replace(error=RowError("unsupported", reason))
    return member._replace(read=partial(_read, stream, member))


def _name_of(info: zipfile.ZipInfo) -> str:
    """Decode a name. Info-ZIP and macOS write UTF-8 without saying so, or put it into a field of its own."""
    if info.flag_bits & _UTF_8:
        return info.filename
    written = info.orig_filename.encode("cp437")
    extra = info.extra
    while len(extra) >= 4:
        kind, size = struct.unpack_from("<HH", extra)
        body, extra = extra[4 : 4 + size], extra[4 + size :]
        if kind == _UNICODE_PATH and body[1:5] == zlib.crc32(written).to_bytes(4, "little"):
            return body[5:].decode(errors="replace")
    try:
        return written.decode()
    except UnicodeDecodeError:
        return info.filename


def _read(stream: Any, member: Member) -> bytes:
    stream.seek(member.at)
    return unpacked(stream.read(extent(member.detail)), member.size, member.detail)


def _without_directory(stream: Any) -> Iterator[Member]:
    at, size = 0, stream.seek(0, 2)
    while (info := _local_header(stream, at)) and (end := stream.tell()) <= size:
        if not info.is_dir():
            yield _member(stream, info, end)
        at = end
    yield Member(f"(bytes from {at})", at=at, error=lost("it is cut off or corrupt, so members may be lost"))


def _local_header(stream: Any, at: int) -> zipfile.ZipInfo | None:
    """Read the header at this offset, and leave the stream at the member's end."""
    stream.seek(at)
    if len(header := stream.read(_HEADER.size)) < _HEADER.size or not header.startswith(_SIGNATURE):
        return None
    _, flags, method, *figures, name_length, extra_length = _HEADER.unpack(header)
    info = zipfile.ZipInfo(stream.read(name_length).decode("utf-8" if flags & _UTF_8 else "cp437", "replace"))
    info.extra = stream.read(extra_length)
    start = stream.tell()
    if flags & _SIZES_FOLLOW and not (figures := _descriptor(stream, start)):
        return None
    info.header_offset, info.flag_bits, info.compress_type = at, flags, method
    info.CRC, info.compress_size, info.file_size = figures
    if not flags & _SIZES_FOLLOW:
        stream.seek(start + info.compress_size)
    return info


def _descriptor(stream: Any, start: int) -> list[int]:
    """Find the checksum and sizes that a writer which cannot seek puts after the data, by the size that fits."""
    position = start
    while stream.seek(position) and len(piece := stream.read(_PIECE + 28)) >= 16:
        found = piece.find(_DESCRIPTOR, 0, _PIECE + 3)
        if found < 0:
            position += _PIECE
            continue
        fields, position = piece[found + 4 : found + 28].ljust(24, b"\0"), position + found
        is_zip64 = fields[20:22] == b"PK" and fields[12:14] != b"PK"  # by where the next header starts
        layout = "<IQQ" if is_zip64 else "<III"
        if (figures := struct.unpack_from(layout, fields))[1] == position - start:
            stream.seek(position + 4 + struct.calcsize(layout))
            return list(figures)
        position += 1
    return []
