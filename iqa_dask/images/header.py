"""What a format's reader hands to the decoder."""

from collections.abc import Callable
from dataclasses import dataclass, field

from iqa_dask.arrays import Array
from iqa_dask.images.colour_spaces import ColourSpace

SPARE_DATA_NOTE = "spare data ignored"
DEVELOPED_NOTE = "developed from RAW"


@dataclass
class Header:
    """`load(shrink)` gives the first frame, and may make it up to `shrink` times smaller if that is faster.

    Its channels are grey or RGB, then any alpha; or CMYK, where more is darker.
    """

    height: int
    width: int
    load: Callable[[float], Array]
    orientation: int = 1
    profile: bytes | None = None
    colours: ColourSpace | None = None  # where there is no usable profile
    peak: int = 0  # the value of white, where that is not the largest of its type
    shrinks_by_blocks: bool = False  # as JPEG does: `load` keeps 1 to 8 pixels of each 8
    cmyk: bool = False
    premultiplied: bool = False
    several_frames: bool = False
    is_doubtful: bool = False  # `load` gave a whole picture, but found signs that data was lost
    notes: list[str] = field(default_factory=list)

    @property
    def is_developed(self) -> bool:
        """Tell whether `load` made the samples from raw data, so that their range is ours and not the file's."""
        return DEVELOPED_NOTE in self.notes
