"""Sketches are stored, so their bytes may never change."""

import numpy as np
import pytest
from xxhash import xxh3_64_digest

from iqa_dask.images.inventory.sketch import Sketcher, sketch_of


def plain_sketch(content):
    size = len(content)
    runs = [content[run * size // 256 : (run + 1) * size // 256] for run in range(256)]
    stripes = [xxh3_64_digest(b"".join(runs[stripe::16])) for stripe in range(16)]
    lanes = bytearray(61)
    for place, byte in enumerate(content):
        lanes[place % 61] ^= byte
    whole = xxh3_64_digest(b"".join(stripes))
    return size.to_bytes(8, "little") + whole + b"".join(stripe[:4] for stripe in stripes) + lanes


@pytest.mark.parametrize("size", [0, 1, 19, 255, 256, 257, 3904, 20_011])
@pytest.mark.parametrize("piece", [7, 61, 5000])
def test_a_sketch_is_the_plain_one_in_pieces_of_any_length(size, piece):
    content, sketcher = np.random.default_rng(size).bytes(size), Sketcher(size)
    for start in range(0, size, piece):
        sketcher.update(content[start : start + piece])
    assert sketcher.finish() == sketch_of(content) == plain_sketch(content)
