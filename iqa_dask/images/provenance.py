"""What a file tells of how it was made, for choosing between copies."""

from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
import simplejpeg

from iqa_dask.arrays import Array
from iqa_dask.images.exif import exif_orientation, upright
from iqa_dask.images.formats import format_of
from iqa_dask.images.inventory.chunk_parts import riff_chunks
from iqa_dask.images.readers import jpeg_segments as jpeg
from iqa_dask.kernels.pixels import libjpeg_grey
from iqa_dask.metrics.picture import Picture

_UNDONE_BY = {6: 8, 8: 6}  # every other orientation undoes itself
_ZIGZAG = np.argsort([(y + x) * 8 + (y if (y + x) % 2 else x) for y in range(8) for x in range(8)]).argsort()
_PNG_COLOUR_TYPE_AT, _BMP_BITS_AT = 25, 28


class Coding(Enum):
    JPEG = auto()
    LOSSY = auto()  # by a codec that cannot be run again
    PALETTE = auto()
    LOSSLESS = auto()  # or not known to be lossy

    @property
    def is_lossy(self) -> bool:
        return self in (Coding.JPEG, Coding.LOSSY)


@dataclass(frozen=True)
class Provenance:
    """Of a JPEG, `luma` is its luminance as stored, with the steps that it was quantised by. Of others it is `seen`."""

    coding: Coding
    seen: Array  # the luminance of the decoded pixels
    luma: Array
    steps: Array | None = None
    orientation: int = 1

    @classmethod
    def of(cls, data: bytes | Array, picture: Picture) -> "Provenance":
        coding = coding_of(data)
        seen = libjpeg_grey(picture.eight_bit.rgb)
        segments = _jpeg_segments(data)
        frame = next((segment for segment in segments if segment.marker in jpeg.FRAMES), None)
        if frame and jpeg.Frame.of(frame).bits == 8:
            with suppress(ValueError):  # one of the kinds that only the job's own decoder reads
                luma = simplejpeg.decode_jpeg(data, colorspace="GRAY")[..., 0]
                return cls(coding, seen, luma, _steps(segments, frame.body[8]), exif_orientation(_exif(segments)))
        return cls(coding, seen, seen)

    def as_displayed(self) -> Array:
        return upright(self.luma, self.orientation)

    def as_stored(self, displayed: Array) -> Array:
        return upright(displayed, _UNDONE_BY.get(self.orientation, self.orientation))


def coding_of(data: bytes | Array) -> Coding:
    if not isinstance(data, bytes) or (format := format_of(data)) is None:
        return Coding.LOSSLESS
    if format.name == "jpeg":
        return Coding.JPEG
    if format.name in ("heic", "avif") or (format.name == "webp" and b"VP8 " in dict(riff_chunks(data))):
        return Coding.LOSSY
    has_palette = {
        "gif": True,
        "png": data[_PNG_COLOUR_TYPE_AT : _PNG_COLOUR_TYPE_AT + 1] == b"\3",
        "bmp": data[_BMP_BITS_AT : _BMP_BITS_AT + 1] <= b"\x08",
    }
    return Coding.PALETTE if has_palette.get(format.name) else Coding.LOSSLESS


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
