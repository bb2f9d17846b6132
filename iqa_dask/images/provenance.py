"""What a file tells of how it was made, for choosing between copies."""

import re
from dataclasses import dataclass

import numpy as np
import simplejpeg
from PIL import Image

from iqa_dask.arrays import Array
from iqa_dask.images.decode import Opened
from iqa_dask.images.exif import exif_moment, exif_orientation, upright
from iqa_dask.images.readers import jpeg_segments as jpeg
from iqa_dask.metrics.picture import Picture

_UNDONE_BY = {6: 8, 8: 6}  # every other orientation undoes itself
_ZIGZAG = np.argsort([(y + x) * 8 + (y if (y + x) % 2 else x) for y in range(8) for x in range(8)]).argsort()
_EXTRAS = {"first frame": "more frames", "alpha": "transparency", "HDR": "HDR", "CMYK": "CMYK", "RAW": "raw data"}
_FIDELITY_FEATURES = {r"1\d-bit|range taken": "more than 8 bits", "converted to sRGB": "a colour profile"}
_MAX_TRAILING = 100_000  # bytes; more is a motion photo's video or a depth map


@dataclass(frozen=True)
class Provenance:
    """Of a JPEG, its luminance as stored, and the steps that it was quantised by. Of others, that of the pixels."""

    luma: Array
    steps: Array | None = None
    orientation: int = 1

    @classmethod
    def of(cls, data: bytes | Array, opened: Opened) -> "Provenance":
        segments = _jpeg_segments(data)
        frame = next((segment for segment in segments if segment.marker in jpeg.FRAMES), None)
        if frame and jpeg.Frame.of(frame).bits == 8:
            try:
                luma = simplejpeg.decode_jpeg(data, colorspace="GRAY")[..., 0]
                return cls(luma, _steps(segments, frame.body[8]), exif_orientation(_exif(segments)))
            except ValueError:  # one of the kinds that only the job's own decoder reads
                pass
        return cls(np.asarray(Image.fromarray(Picture(opened.pixels()).eight_bit.rgb).convert("L")))

    def as_displayed(self) -> Array:
        return upright(self.luma, self.orientation)

    def as_stored(self, displayed: Array) -> Array:
        return upright(displayed, _UNDONE_BY.get(self.orientation, self.orientation))


def moment_taken(data: bytes | Array) -> str:
    return exif_moment(_exif(_jpeg_segments(data)))


def extra_content(data: bytes | Array, opened: Opened) -> frozenset[str]:
    """Name what the file holds beyond the pixels that were decoded."""
    notes = "; ".join(opened.notes)
    found = {name for words, name in _EXTRAS.items() if words in notes}
    if isinstance(data, bytes) and ("data after" in notes or "no end marker" in notes):
        scan = _jpeg_segments(data)[-1].end
        end = data.find(jpeg.END_BYTES, scan)
        if 0 < end < len(data) - _MAX_TRAILING or data.find(b"ftyp", scan) >= 0:
            found.add("data after the picture")
    return frozenset(found)


def fidelity_features(opened: Opened) -> frozenset[str]:
    """Name what a copy can lose without looking any different in sRGB."""
    notes = "; ".join(opened.notes)
    return frozenset(name for pattern, name in _FIDELITY_FEATURES.items() if re.search(pattern, notes))


def _jpeg_segments(data: bytes | Array) -> list[jpeg.Segment]:
    return list(jpeg.segments_from(data)) if isinstance(data, bytes) and data.startswith(jpeg.START_BYTES) else []


def _exif(segments: list[jpeg.Segment]) -> bytes:
    return next((one.body for one in segments if one.marker == jpeg.EXIF and one.body.startswith(b"Exif\0\0")), b"")


def _steps(segments: list[jpeg.Segment], wanted: int) -> Array | None:
    """Read one quantisation table (ITU-T T.81, B.2.4.1)."""
    tables = b"".join(segment.body for segment in segments if segment.marker == jpeg.QUANTISATION)
    while tables:
        kind = np.dtype(">u2" if tables[0] >> 4 else "u1")
        if tables[0] & 15 == wanted:
            return np.frombuffer(tables, kind, 64, 1)[_ZIGZAG].reshape(8, 8).clip(1).astype(np.float32)
        tables = tables[1 + 64 * kind.itemsize :]
    return None
