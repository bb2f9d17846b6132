"""JPEG, decoded strictly: libjpeg fills lost data with grey and only warns."""

from contextlib import suppress

import numpy as np
import simplejpeg

from iqa_dask.arrays import Array
from iqa_dask.images.exif import exif_colours, exif_orientation
from iqa_dask.images.header import SPARE_DATA_NOTE, Header
from iqa_dask.images.readers import jpeg_segments as jpeg
from iqa_dask.images.readers.jpeg_integrity import ZERO_RUN, Doubt, first_segments, tidied
from iqa_dask.images.readers.jpeg_seams import may_have_a_seam
from iqa_dask.images.refusals import unsupported

_HEIGHT_LATER = b"\xff\xdc\0\4"  # a DNL segment
_UNSMOOTHED: dict[str, object] = {"fastupsample": True}  # since smoothing the colours would blur a seam


def open_jpeg(data: bytes) -> Header:
    frame, segments = first_segments(data)
    channels = len(frame.components)
    if frame.hierarchical or (frame.lossless and frame.arithmetic) or channels == 2 or channels > 4:
        raise unsupported("a JPEG of a kind that libjpeg does not read")
    if frame.height == 0 and _HEIGHT_LATER in data:
        raise unsupported("a JPEG that gives its height after its picture")
    is_ordinary = frame.bits == 8 and not frame.lossless

    def bodies(marker: int, signature: bytes) -> list[bytes]:
        return [s.body[len(signature) :] for s in segments if s.marker == marker and s.body.startswith(signature)]

    def decoded(options: dict[str, object]) -> Array:
        if is_ordinary and not _has_zero_run(data, segments[-1].end):
            with suppress(ValueError):
                return np.asarray(simplejpeg.decode_jpeg(data, **options))
        stream, notes, doubt = tidied(data)
        header.notes += [*notes, SPARE_DATA_NOTE] if doubt else notes
        if doubt is Doubt.SPARE_END and is_ordinary and channels < 4:
            header.is_doubtful = may_have_a_seam(_strictly(stream, _UNSMOOTHED), frame)
        else:
            header.is_doubtful = doubt is not Doubt.NONE
        return _strictly(stream, options) if is_ordinary else _leniently(stream)

    def load(shrink: float) -> Array:
        options: dict[str, object] = {"colorspace": {1: "GRAY", 4: "CMYK"}.get(channels, "RGB")}
        if shrink >= 2:
            options |= {"min_height": int(frame.height / shrink), "min_width": int(frame.width / shrink)}
        pixels = decoded(options)
        if not (header.notes or header.several_frames or data.endswith(jpeg.END_BYTES)):
            header.notes.append("data after the picture ignored")
        return ~pixels if channels == 4 and is_ordinary else pixels  # Adobe stores CMYK inverted

    exif = next(iter(bodies(jpeg.EXIF, b"Exif\0\0")), b"")
    profile = b"".join(part[2:] for part in sorted(bodies(jpeg.ICC, b"ICC_PROFILE\0")))
    header = Header(
        frame.height,
        frame.width,
        load,
        orientation=exif_orientation(exif),
        profile=profile,
        colours=exif_colours(exif),
        peak=2**frame.bits - 1,
        shrinks_by_blocks=is_ordinary and channels < 4,
        cmyk=channels == 4,
        several_frames=bool(bodies(jpeg.ICC, b"MPF\0")),
    )
    return header


def _has_zero_run(data: bytes, first_scan: int) -> bool:
    """Look for a run of zeros before the end marker. What phones add after it is full of them."""
    run = data.find(ZERO_RUN, first_scan)
    return run >= 0 and data.find(jpeg.END_BYTES, first_scan, run) < 0


def _strictly(stream: bytes, options: dict[str, object]) -> Array:
    try:
        return np.asarray(simplejpeg.decode_jpeg(stream, **options))
    except ValueError as error:
        if "subsampling" not in str(error):
            raise ValueError(str(error).rpartition("): ")[2]) from None  # without the name of the C function
    return _leniently(stream)


def _leniently(stream: bytes) -> Array:
    """Decode 12-bit, lossless and oddly subsampled files, which simplejpeg does not read."""
    import imagecodecs

    try:
        return np.asarray(imagecodecs.jpeg8_decode(stream))
    except imagecodecs.Jpeg8Error as error:
        if "not implemented" in str(error).lower() or "unsupported" in str(error).lower():
            raise unsupported("a JPEG of a kind that libjpeg does not read") from None
        raise
