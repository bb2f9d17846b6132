"""The parts into which a file is split. What only holds them together, such as offsets and padding, is in none."""

from collections.abc import Callable, Iterable, Iterator
from enum import StrEnum
from typing import NamedTuple

from iqa_dask.images.inventory.fields import Field

Buffer = bytes | memoryview
Span = tuple[int, int]
FieldReader = Callable[[bytes], Iterable[Field]]
TRAILER = "data after the picture"
_VIDEO_SIGNATURE, _VIDEO_SEARCH = b"ftyp", 256


class Role(StrEnum):
    PICTURE = "picture"  # the coded samples, and what it takes to decode them
    METADATA = "metadata"
    EXTRA = "extra"  # a video, a depth map, layers, or anything that is not understood


class Part(NamedTuple):
    role: Role
    name: str  # as it would follow "it has"; a picture has one only if it holds more than the decoder returns
    data: Buffer
    read_fields: FieldReader | None = None


def picture(data: Buffer, undecoded: str = "") -> Part:
    return Part(Role.PICTURE, undecoded, data)


def metadata(name: str, data: Buffer, read_fields: FieldReader | None = None) -> Part:
    """Make a block of metadata. One without `read_fields` merely describes the encoding."""
    return Part(Role.METADATA, name, data, read_fields)


def extra(name: str, data: Buffer) -> Part:
    return Part(Role.EXTRA, name, data)


def unless_padding(name: str, data: Buffer) -> Iterator[Part]:
    """Yield spare bytes as a part, if they can hold anything."""
    spare = bytes(data)
    if spare.strip(b"\0\xff \r\n"):
        yield extra("a video" if _VIDEO_SIGNATURE in spare[:_VIDEO_SEARCH] else name, data)


def unreferenced(data: memoryview, spans: Iterable[Span], within: Span) -> Iterator[Part]:
    """Yield what lies between the spans, in a format whose parts are found by their offsets."""
    position, end = within
    for start, stop in sorted([*spans, (end, end)]):
        if position < min(start, end):
            yield from unless_padding("data that nothing in it refers to", data[position : min(start, end)])
        position = max(position, stop)
