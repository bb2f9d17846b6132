"""Whether the strips or tiles of a TIFF or DNG page are whole.

tifffile reads absent ones as black, libjpeg reads damaged ones as grey, and LZW and fax decoders accept zeros.
"""

from typing import Any

import numpy as np

from iqa_dask.images.readers.jpeg_integrity import tidied
from iqa_dask.images.readers.jpeg_segments import END_BYTES, START_BYTES
from iqa_dask.images.refusals import damaged, zeroed

_FAX, _LZW, _JPEG = (3, 4), 5, (7, 34892)
_ZERO_RUN = bytes(16)  # neither LZW nor fax coding ever writes one


def check_strips(data: bytes, page: Any) -> None:
    offsets, lengths = np.array(page.dataoffsets), np.array(page.databytecounts)
    # A sparse file leaves out blank tiles, and says so in both lists.
    is_sparse = offsets.any() and np.array_equal(offsets == 0, lengths == 0)
    if (
        len(offsets) != len(lengths)
        or len(offsets) < np.prod(page.chunked)
        or not (is_sparse or np.all([offsets, lengths]))
    ):
        raise damaged("parts of the picture are absent")
    if page.compression == 1 and len(offsets) == 1 and not page.is_subsampled:  # some writers overstate its length
        lengths = np.minimum(lengths, page.nbytes)
    if (offsets + lengths).max() > len(data):
        raise damaged("it is cut off")
    if page.compression not in (*_FAX, _LZW, *_JPEG):
        return
    for index in np.flatnonzero(lengths):
        strip = data[offsets[index] : offsets[index] + lengths[index]]
        if page.compression in _JPEG:
            _check_jpeg(strip, page.jpegtables)
        elif _ZERO_RUN in strip and not _is_only_padded(strip, page):
            raise zeroed()


def _check_jpeg(strip: bytes, tables: bytes | None) -> None:
    if not strip.startswith(START_BYTES):
        raise damaged("part of the picture data is lost")
    if tidied(tables.removesuffix(END_BYTES) + strip[2:] if tables else strip).doubt:
        raise damaged("part of the picture data is lost")


def _is_only_padded(strip: bytes, page: Any) -> bool:
    coded = strip.rstrip(b"\0")
    if _ZERO_RUN in coded or not coded:
        return False
    if page.compression in _FAX:  # which ends in two codes of eleven zeros and a one
        return int.from_bytes(coded[-2:]).bit_count() <= 2
    import imagecodecs

    # Zeros that come before the code for the end are decoded too.
    return len(imagecodecs.lzw_decode(coded + b"\0")) == len(imagecodecs.lzw_decode(strip))
