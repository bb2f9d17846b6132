"""Pictures of 10 or 12 bits that are stored in 16, as codec and medical tools save them. The file does not say so."""

import logging
from collections.abc import Iterable

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.errors import RowError
from iqa_dask.images.colour import full_range, split_alpha
from iqa_dask.images.header import Header

DEPTHS = 8, 10, 12, 14
SHALLOW_NOTE = "values stay within {} bits"
_WHITE = 65535
log = logging.getLogger(__name__)


def stated_peak(data_range: float | None) -> int | None:
    """Return the white that --data-range states for 16-bit files. A value such as 1 is meant for floats alone."""
    return int(data_range) if data_range and 255 <= data_range < _WHITE and data_range % 1 == 0 else None


def depth_of(samples: Array) -> int | None:
    """Return the smaller depth that 16-bit samples never leave, if there is one."""
    if samples.dtype != np.uint16 or not (highest := int(samples.max())):
        return None
    return next((depth for depth in DEPTHS if highest < 1 << depth), None)


def advice(what: str, depth: int, option: str = "--data-range ") -> str:
    return (
        f"The 16-bit values of {what} stay within {depth} bits, so they count as very dark; "
        f"if that is their real depth, give {option}{2**depth - 1}."
    )


def noted_depth(notes: Iterable[str]) -> int | None:
    """Return the greatest depth that these notes say some image stays within."""
    text = "; ".join(notes)
    return max((depth for depth in DEPTHS if SHALLOW_NOTE.format(depth) in text), default=None)


def warn_if_shallow(images: Array, data_range: float | None) -> None:
    """Warn of a caller's image, or stack of them, whose depth is probably not that of its type."""
    if data_range is None and images.size and (depth := depth_of(images[..., :3] if images.ndim > 2 else images)):
        log.warning(advice("this array", depth, "data_range="))


def at_stated_depth(samples: Array, header: Header, peak: int | None) -> Array | None:
    """Scale 16-bit samples whose white is `peak`. Return None if they are to keep their own range."""
    colour, alpha = split_alpha(samples, header)
    if peak is not None and (highest := int(colour.max())) <= peak:
        header.notes.append(f"range taken as 0 to {peak}")
        scaled = full_range(samples, peak)
        if alpha is not None and alpha.max() > peak:  # some tools give alpha all 16 bits
            scaled[..., -1:] = alpha if scaled.dtype == np.uint16 else alpha >> 8
        return scaled
    # 255 is also the white of many floats, which may lie among files of 16 real bits.
    if peak is not None and peak != 255:
        raise RowError("unsupported", f"Its values reach {highest:,}, past --data-range {peak}; score it apart.")
    if depth := depth_of(colour):
        header.notes.append(SHALLOW_NOTE.format(depth))
    return None
