"""The items of a HEIC or AVIF file: where their coded data lies, and what describes it (ISO/IEC 23008-12)."""

from collections.abc import Iterator
from functools import cached_property

from iqa_dask.images.readers.boxes import Fields, box, boxes

_IN_THE_FILE, _IN_IDAT = 0, 1


class Items:
    def __init__(self, data: bytes) -> None:
        self._data = memoryview(data)
        self._meta = box(data, b"meta")[4:]
        self.kinds = dict(self._kinds())
        self.main = int.from_bytes(box(self._meta, b"pitm")[4:])

    def extents(self) -> Iterator[tuple[bytes, int, int]]:
        """Yield the kind of item, and the start and end in the file, of each stretch of data."""
        for item, method, start, end in self._locations():
            if method == _IN_THE_FILE:
                yield self.kinds.get(item, b""), start, end

    def contents(self) -> dict[int, bytes]:
        """Return each item's data, in the order of their numbers."""
        sources = {_IN_THE_FILE: self._data, _IN_IDAT: box(self._meta, b"idat")}
        contents = dict.fromkeys(sorted(self.kinds), b"")
        for item, method, start, end in self._locations():
            contents[item] += sources[method][start : end if end > start else None]  # no length means all the rest
        return contents

    def properties(self, kind: bytes) -> list[memoryview]:
        """Return the properties of the main picture or, where that is a grid which has none, of its first tile."""
        for item in self.with_tiles(self.main)[:2]:
            if bodies := [body for found, body in self.properties_of(item) if found == kind]:
                return bodies
        return []

    def properties_of(self, item: int) -> list[tuple[bytes, memoryview]]:
        every, chosen = self._described
        return [every[index - 1] for index in chosen.get(item, []) if 0 < index <= len(every)]

    def with_tiles(self, item: int) -> list[int]:
        """List an item, and after it those that it is put together from."""
        return [item, *self.referring(b"dimg").get(item, [])]

    def referring(self, kind: bytes) -> dict[int, list[int]]:
        """Map each item that has references of this kind to the items that it refers to."""
        references, found = box(self._meta, b"iref"), {}
        for own_kind, body in boxes(references[4:]):
            fields, id_size = Fields(body), 4 if references[0] else 2
            if own_kind == kind:
                item = fields.number(id_size)
                found[item] = [fields.number(id_size) for _ in range(fields.number(2))]
        return found

    @cached_property
    def _described(self) -> tuple[list[tuple[bytes, memoryview]], dict[int, list[int]]]:
        described = box(self._meta, b"iprp")
        return list(boxes(box(described, b"ipco"))), dict(_associations(box(described, b"ipma")))

    def _locations(self) -> Iterator[tuple[int, int, int, int]]:
        """Yield each stretch of data as its item, what its offsets count in, and its start and end."""
        if not (locations := box(self._meta, b"iloc")):
            return
        version, fields = locations[0], Fields(locations, 4)
        offset_size, length_size = divmod(fields.number(1), 16)
        base_size, index_size = divmod(fields.number(1), 16)
        id_size = 2 if version < 2 else 4
        for _ in range(fields.number(id_size)):
            item = fields.number(id_size)
            method = fields.number(2) & 15 if version else _IN_THE_FILE
            is_in_another_file = fields.number(2) != 0
            base = fields.number(base_size)
            for _ in range(fields.number(2) if length_size else min(fields.number(2), 1)):
                fields.take(index_size if version else 0)
                start = base + fields.number(offset_size)
                end = start + fields.number(length_size)
                if not is_in_another_file:
                    yield item, method, start, end

    def _kinds(self) -> Iterator[tuple[int, bytes]]:
        if about := box(self._meta, b"iinf"):
            for _, entry in boxes(about[8 if about[0] else 6 :]):
                fields = Fields(entry, 4)
                item = fields.number(4 if entry[0] > 2 else 2)
                yield item, bytes(entry[fields.position + 2 : fields.position + 6])


def _associations(body: memoryview) -> Iterator[tuple[int, list[int]]]:
    """Yield each item, with the numbers of its properties."""
    if not body:
        return
    fields = Fields(body, 4)
    index_size, index_bits = (2, 0x7FFF) if body[3] & 1 else (1, 0x7F)
    for _ in range(fields.number(4)):
        item = fields.number(4 if body[0] else 2)
        yield item, [fields.number(index_size) & index_bits for _ in range(fields.number(1))]
