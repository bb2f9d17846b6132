"""Steps through a JPEG scan's Huffman codes without making pixels, to find where its data ends (ITU-T T.81).

`data` is the scan without byte stuffing. A table gives, for any 16 bits, 256 times the length of the code that they
start with, plus its symbol; or 0 if they start with none. Each kernel returns the number of bits used, or INVALID.
"""

from iqa_dask.arrays import Array
from iqa_dask.kernels.jit import inlined, kernel

INVALID = -1


@inlined
def _peek(data: Array, at: int) -> int:
    """The 16 bits from bit `at`, with zeros past the end."""
    window = 0
    for index in range(at >> 3, (at >> 3) + 3):
        window = window << 8 | (data[index] if index < len(data) else 0)
    return window >> (8 - (at & 7)) & 0xFFFF


@inlined
def _split(entry: int) -> tuple[int, int, int]:
    """The code's length, the run of zeros before its coefficient, and that coefficient's size in bits."""
    return entry >> 8, entry >> 4 & 15, entry & 15


@kernel
def walk_blocks(data: Array, units: int, tables: Array, choices: Array, last: int) -> int:
    """Coefficients 0 to `last` (F.2.2). `choices` has the DC and AC table of each block in a unit.

    With `last` at 0 this is also a first DC scan, or a lossless one, whose size 16 is followed by no bits.
    """
    at = 0
    for _ in range(units):
        for block in range(len(choices)):
            length, _, size = _split(tables[choices[block, 0], _peek(data, at)])
            if length == 0:
                return INVALID
            at += length + size
            index = 1
            while index <= last:
                length, run, size = _split(tables[choices[block, 1], _peek(data, at)])
                if length == 0:
                    return INVALID
                at += length + size
                if size == 0 and run < 15:
                    break
                index += run + 1
                if size and index > last + 1:
                    return INVALID
        if at > 8 * len(data):
            return INVALID
    return at


@kernel
def walk_band(data: Array, table: Array, first: int, last: int, refining: bool, nonzero: Array) -> int:
    """A progressive AC scan (G.1.2.2 and G.1.2.3). `nonzero` has a word a block, and a bit for each coefficient met."""
    at, ended_blocks = 0, 0
    for block in range(len(nonzero)):
        index = first
        while index <= last and not ended_blocks:
            length, run, size = _split(table[_peek(data, at)])
            if length == 0:
                return INVALID
            at += length + size
            if size == 0 and run < 15:
                ended_blocks = (1 << run) + (_peek(data, at) >> (16 - run))
                at += run
                break
            # A refining scan does not count known coefficients in its run, and spends a bit on each.
            while index <= last:
                if refining and nonzero[block] >> index & 1:
                    at += 1
                elif run == 0:
                    break
                else:
                    run -= 1
                index += 1
            if size:
                if index > last:
                    return INVALID
                nonzero[block] |= 1 << index
            index += 1
        if ended_blocks:
            ended_blocks -= 1
            if refining:
                for known in range(index, last + 1):
                    at += nonzero[block] >> known & 1
        if at > 8 * len(data):
            return INVALID
    return at
