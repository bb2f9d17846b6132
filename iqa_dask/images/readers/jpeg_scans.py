"""What one scan of a JPEG codes, and how many bits that takes."""

from functools import cache
from math import ceil

import numpy as np
import simplejpeg

from iqa_dask.arrays import Array
from iqa_dask.images.readers.jpeg_segments import HUFFMAN, Frame, Segment, segments_from
from iqa_dask.images.refusals import damaged
from iqa_dask.kernels.huffman import INVALID, walk_band, walk_blocks

_AC = 4  # tables 0 to 3 are for DC, and 4 to 7 for AC


class Coding:
    """What carries over from scan to scan."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self.tables = _standard_tables().copy()
        self.nonzero: dict[int, Array] = {}
        coefficients = range(1 if frame.lossless else 64)
        self.unfinished = {(component, index) for component in range(len(frame.components)) for index in coefficients}


class Scan:
    def __init__(self, coding: Coding, header: Segment) -> None:
        self._coding, frame = coding, coding.frame
        count = header.body[0]
        names, selectors = header.body[1 : 1 + 2 * count : 2], header.body[2 : 2 + 2 * count : 2]
        known = [component.name for component in frame.components]
        if not names or not set(names) <= set(known):
            raise damaged("a scan's header is corrupt")
        # Some writers give every component the same name.
        self._members = list(range(count)) if count == len(known) else [known.index(name) for name in names]
        self._first, self._last, precision = header.body[-3:]
        if not frame.progressive:
            self._first, self._last, precision = 0, 0 if frame.lossless else 63, 0
        if not self._first <= self._last < 64:
            raise damaged("a scan's header is corrupt")
        self._refining, self._is_final = precision > 15, precision & 15 == 0
        self.units, blocks = _layout(frame, self._members)
        self._choices = np.repeat([(selector >> 4 & 3, _AC + (selector & 3)) for selector in selectors], blocks, axis=0)

    @property
    def may_hold_zeros(self) -> bool:
        """Tell whether a long run of zero bytes can stand for a plain part of the picture.

        It can where the code of all zeros says "nothing here". Elsewhere it would give every block one same texture.
        """
        frame = self._coding.frame
        dc_sizes, ac_sizes = self._coding.tables[self._choices, 0].T & 15
        if frame.lossless:
            return bool((dc_sizes < 2).all())
        return self._refining or self._last - self._first < 2 or not ac_sizes.any()

    def bits_used(self, data: bytes, start: int, units: int) -> int:
        """Count the bits of so many units from unit `start`, or return INVALID if the data does not hold them."""
        coding, octets = self._coding, np.frombuffer(data, np.uint8)
        if self._first > 0:
            if (member := self._members[0]) not in coding.nonzero:
                coding.nonzero[member] = np.zeros(self.units, np.int64)
            nonzero, table = coding.nonzero[member][start : start + units], coding.tables[self._choices[0, 1]]
            return walk_band(octets, table, self._first, self._last, self._refining, nonzero)
        if self._refining:
            bits = units * len(self._choices)
            return bits if bits <= 8 * len(data) else INVALID
        return walk_blocks(octets, units, coding.tables, self._choices, self._last)

    def is_whole_units(self, data: bytes) -> bool:
        """Tell whether the bytes read as picture data that ends, padded with ones, in the last of them."""
        if self._coding.frame.progressive:  # where nearly any bytes do
            return True
        for units in range(1, 8 * len(data)):
            bits = self.bits_used(data, 0, units)
            if bits == INVALID:
                break
            padding = (1 << -bits % 8) - 1
            if bits > 8 * (len(data) - 1) and data[-1] & padding == padding:
                return True
        return False

    def finish(self) -> None:
        if self._is_final:
            band = range(self._first, self._last + 1)
            self._coding.unfinished -= {(member, index) for member in self._members for index in band}


def read_tables(body: bytes, tables: Array) -> None:
    """Read Huffman tables from a DHT segment, in the form that the kernels take."""
    while len(body) > 16:
        lengths = np.repeat(np.arange(1, 17), list(body[1:17]))
        symbols = np.frombuffer(body[17 : 17 + len(lengths)], np.uint8)
        spans = 1 << (16 - lengths)
        if len(symbols) < len(lengths) or spans.sum() > 1 << 16:
            raise damaged("a Huffman table is corrupt")
        table = tables[_AC * (body[0] >> 4 & 1) + (body[0] & 3)]
        table[:] = 0
        table[: spans.sum()] = np.repeat(256 * lengths + symbols, spans)
        body = body[17 + len(lengths) :]


def compile_walkers() -> None:
    nothing, tables = np.frombuffer(b"", np.uint8), _standard_tables()
    walk_blocks(nothing, 0, tables, np.zeros((0, 2), np.int64), 0)
    walk_band(nothing, tables[0], 1, 1, False, np.zeros(0, np.int64))


@cache
def _standard_tables() -> Array:
    """Build the tables of annex K, on which frames of Motion JPEG rely, and which are those that libjpeg writes."""
    tables = np.zeros((2 * _AC, 1 << 16), np.int16)
    for segment in segments_from(simplejpeg.encode_jpeg(np.zeros((8, 8, 3), np.uint8))):
        if segment.marker == HUFFMAN:
            read_tables(segment.body, tables)
    return tables


def _layout(frame: Frame, members: list[int]) -> tuple[int, list[int]]:
    """Return the number of coded units, and each member's blocks in one (A.2)."""
    side = 1 if frame.lossless else 8
    across = frame.width / (side * max(component.across for component in frame.components))
    down = frame.height / (side * max(component.down for component in frame.components))
    components = [frame.components[member] for member in members]
    if len(components) == 1:
        return ceil(across * components[0].across - 1e-9) * ceil(down * components[0].down - 1e-9), [1]
    return ceil(across) * ceil(down), [component.across * component.down for component in components]
