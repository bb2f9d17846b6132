"""The items of a HEIC or AVIF file: where their coded data lies, and what describes it (ISO/IEC 23008-12)."""

from collections.abc import Iterator

from iqa_dask.images.readers.boxes import Fields, box, boxes


class Items:
    def __init__(self, data: bytes) -> None:
        self._meta = box(data, b"meta")[4:]
        self.kinds = dict(self._kinds())

    def extents(self) -> Iterator[tuple[bytes, int, int]]:
        """Yield the kind of item, and the start and end in the file, of each stretch of data."""
        if not (locations := box(self._meta, b"iloc")):
            return
        version, fields = locations[0], Fields(locations, 4)
        offset_size, length_size = divmod(fields.number(1), 16)
        base_size, index_size = divmod(fields.number(1), 16)
        id_size = 2 if version < 2 else 4
        for _ in range(fields.number(id_size)):
            item = fields.number(id_size)
            is_in_file = version == 0 or fields.number(2) & 15 == 0
            is_in_file &= fields.number(2) == 0
            base = fields.number(base_size)
            for _ in range(fields.number(2) if length_size else min(fields.number(2), 1)):
                fields.take(index_size if version else 0)
                start = base + fields.number(offset_size)
                end = start + fields.number(length_size)
                if is_in_file:
                    yield self.kinds.get(item, b""), start, end

    def properties(self, kind: bytes) -> list[memoryview]:
        """Return the properties of the main picture or, where that is a grid which has none, of its first tile."""
        described = box(self._meta, b"iprp")
        every = list(boxes(box(described, b"ipco")))
        chosen = dict(_associations(box(described, b"ipma")))
        main = int.from_bytes(box(self._meta, b"pitm")[4:])
        for item in (main, self._first_tile(main)):
            own = [every[index - 1] for index in chosen.get(item, []) if 0 < index <= len(every)]
            if bodies := [body for found, body in own if found == kind]:
                return bodies
        return []

    def _kinds(self) -> Iterator[tuple[int, bytes]]:
        if about := box(self._meta, b"iinf"):
            for _, entry in boxes(about[8 if about[0] else 6 :]):
                fields = Fields(entry, 4)
                item = fields.number(4 if entry[0] > 2 else 2)
                yield item, bytes(entry[fields.position + 2 : fields.position + 6])

    def _first_tile(self, grid: int) -> int:
        references = box(self._meta, b"iref")
        for kind, body in boxes(references[4:]):
            fields, id_size = Fields(body), 4 if references[0] else 2
            if kind == b"dimg" and fields.number(id_size) == grid and fields.number(2):
                return fields.number(id_size)
        return grid


def _associations(body: memoryview) -> Iterator[tuple[int, list[int]]]:
    """Yield each item, with the numbers of its properties."""
    if not body:
        return
    fields = Fields(body, 4)
    index_size, index_bits = (2, 0x7FFF) if body[3] & 1 else (1, 0x7F)
    for _ in range(fields.number(4)):
        item = fields.number(4 if body[0] else 2)
        yield item, [fields.number(index_size) & index_bits for _ in range(fields.number(1))]
