"""Tells a JPEG that has lost data from one that is only untidy.

libjpeg cannot: it gives the same warnings for both, and takes zeros for picture data. So each scan is walked to where
its last block ends. A scan is whole if it holds all its blocks, ends in padding, and what follows it is not more
picture data. What comes out is the same picture with nothing stray in it, which libjpeg must read without a warning.

A scan that has all its blocks and more data after them leaves a doubt. After a loss, blocks are miscounted and the last
of the data is left over; but some old phones also write past the end of a whole picture.
"""

import re
from enum import IntEnum
from typing import NamedTuple

from iqa_dask.images.readers import jpeg_segments as jpeg
from iqa_dask.images.readers.jpeg_scans import Coding, Scan, read_tables
from iqa_dask.images.readers.jpeg_segments import Frame, Segment, segments_from
from iqa_dask.images.refusals import damaged, zeroed
from iqa_dask.kernels.huffman import INVALID

ZERO_RUN = bytes(32)  # more than one block takes
STRAY_NOTE, NO_END_NOTE = "stray bytes ignored", "no end marker"
_FEW_BYTES, _MAX_STRAY_BYTES = 16, 256
_ANY_MARKER = re.compile(rb"\xff[^\x00\xff]")
_END_OF_SCAN = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]")
_STUFFING = re.compile(rb"\xff+\x00")
_FRAME = re.compile(rb"\xff[\xc0-\xc2]\x00[\x0b\x11\x14]\x08")
_PHONE_TRAILER = re.compile(rb"ftyp(mp4|iso|qt  )|MotionPhoto_Data|Image_UTC_Data")
_LOST = "part of the picture data is lost"


class Doubt(IntEnum):
    NONE = 0
    SPARE_END = 1  # only the end of a sequential scan has data left over, so a loss would show in the picture
    OPEN = 2


class Tidied(NamedTuple):
    stream: bytes
    notes: list[str]
    doubt: Doubt


def tidied(data: bytes) -> Tidied:
    """Walk a file's scans, and return it without its stray bytes. Raise if the picture is surely not whole."""
    return _Walk(data).to_the_end()


def first_segments(data: bytes) -> tuple[Frame, list[Segment]]:
    """Return the frame, and every segment up to the first scan."""
    segments = list(segments_from(data))
    frame = next((segment for segment in segments if segment.marker in jpeg.FRAMES), None)
    if not data.startswith(jpeg.START_BYTES) or frame is None or segments[-1].marker != jpeg.SCAN:
        raise damaged("it ends before the picture starts")
    if any(jpeg.START_BYTES + b"\xff" in segment.skipped for segment in segments):
        raise damaged("its header is lost, and only a preview is left")
    if any(segment.marker == jpeg.QUANTISATION and bytes(4) in segment.body for segment in segments):
        raise damaged("a quantisation table is overwritten with zeros")
    return Frame.of(frame), segments


class _Walk:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self._frame, self._header = first_segments(data)
        self._coding = Coding(self._frame)
        self._kept = [jpeg.START_BYTES]
        self._position = self._restart_interval = 0
        self._has_strays = False
        self._doubt = Doubt.NONE

    def to_the_end(self) -> Tidied:
        segments = self._header
        while self._coding.unfinished and segments and segments[-1].marker == jpeg.SCAN:
            for segment in segments:
                self._keep(segment)
            self._walk_scan(segments[-1])
            segments = list(segments_from(self._data, self._position))
        has_end = bool(segments) and segments[-1].marker == jpeg.END and len(segments[-1].skipped) <= _MAX_STRAY_BYTES
        # A progressive file may leave out its last refinements, but then it ends as it should.
        if self._coding.unfinished and not (self._frame.progressive and has_end and not self._has_strays):
            raise damaged("it is cut off")
        if self._frame.arithmetic and not has_end:
            raise damaged("it is cut off")
        self._check_not_a_thumbnail()
        notes = [note for note, applies in ((STRAY_NOTE, self._has_strays), (NO_END_NOTE, not has_end)) if applies]
        return Tidied(b"".join([*self._kept, jpeg.END_BYTES]), notes, self._doubt)

    def _keep(self, segment: Segment) -> None:
        """Keep a segment, without what draws harmless warnings, since libjpeg reports only its first and could hide a
        real one.
        """
        marker, body = segment.marker, segment.body
        self._has_strays |= bool(segment.skipped)
        if marker == jpeg.HUFFMAN:
            read_tables(body, self._coding.tables)
        elif marker == jpeg.RESTART_INTERVAL:
            self._restart_interval = int.from_bytes(body)
        elif marker == jpeg.SCAN and not (self._frame.progressive or self._frame.lossless):
            body = body[:-3] + b"\0\x3f\0"
        elif marker == jpeg.JFIF and body.startswith(b"JFIF\0"):
            body = b"JFIF\0\1\1\0\0\1\0\1\0\0"
        elif marker >= jpeg.JFIF and not (marker == jpeg.ADOBE and body[11:12] <= b"\2"):
            return
        self._kept.append(segment._replace(body=body).to_bytes())

    def _walk_scan(self, header: Segment) -> None:
        scan = Scan(self._coding, header)
        self._position = header.end
        if self._frame.arithmetic:
            self._copy_scan()
        else:
            step = self._restart_interval or scan.units
            for number, start in enumerate(range(0, scan.units, step)):
                is_last = start + step >= scan.units
                restart = b"" if is_last else bytes([0xFF, 0xD0 + number % 8])
                self._walk_interval(scan, start, min(step, scan.units - start), restart)
        scan.finish()

    def _copy_scan(self) -> None:
        """Copy a scan that cannot be walked.

        Arithmetic coding accepts any bytes, so only zeros give a loss away. Refining scans may have them.
        """
        coded = self._up_to(_END_OF_SCAN)
        if ZERO_RUN in coded.rstrip(b"\0") and not self._frame.progressive:
            raise zeroed()
        self._kept.append(coded)
        self._position += len(coded)

    def _walk_interval(self, scan: Scan, start: int, units: int, restart: bytes) -> None:
        """Walk from one restart marker to the next, which is `restart`, or to the end of the scan."""
        stuffed = self._up_to(_ANY_MARKER)
        data = _STUFFING.sub(b"\xff", stuffed.rstrip(b"\xff"))
        bits = scan.bits_used(data, start, units)
        if bits == INVALID:
            raise damaged(_LOST)
        used, rest = data[: (bits + 7) // 8], data[(bits + 7) // 8 :]
        if ZERO_RUN in used and not scan.may_hold_zeros:
            raise zeroed()
        self._position += len(stuffed)
        marker = self._data[self._position : self._position + 2]
        is_doubtful = False
        if rest or not marker:
            _check_ending(scan, used, bits, rest)
            is_doubtful = not _ends_in_padding(used, bits)
        if restart:
            self._step_over(restart)
        if rest and (restart or marker == jpeg.END_BYTES or self._more_scans_follow(marker)):
            is_doubtful |= _may_be_picture_data(scan, rest)
            self._has_strays = True
        elif rest.count(b"\xff") > 3 and not _is_filler(rest):  # only picture data follows every 0xFF with a zero
            is_doubtful = True
        if is_doubtful:
            is_spare = len(rest) > _FEW_BYTES and not _is_filler(rest)
            is_spare_end = is_spare and marker == jpeg.END_BYTES and not self._frame.progressive
            self._doubt = max(self._doubt, Doubt.SPARE_END if is_spare_end else Doubt.OPEN)
        self._kept += [used.replace(b"\xff", b"\xff\0"), restart]

    def _more_scans_follow(self, marker: bytes) -> bool:
        return self._frame.progressive and marker[1:] in (bytes([jpeg.HUFFMAN]), bytes([jpeg.SCAN]))

    def _step_over(self, restart: bytes) -> None:
        """Step over a restart marker, and any stray bytes before it, which may themselves look like one."""
        found = self._data.find(restart, self._position, self._position + _FEW_BYTES + 2)
        if found < 0:
            raise damaged(_LOST)
        self._has_strays |= found > self._position
        self._position = found + 2

    def _up_to(self, marker: re.Pattern[bytes]) -> bytes:
        found = marker.search(self._data, self._position)
        return self._data[self._position : found.start() if found else None]

    def _check_not_a_thumbnail(self) -> None:
        """Raise if what was walked is only a thumbnail.

        With the start of the EXIF lost, its thumbnail looks like the picture, and the picture like a trailer.
        """
        if any(segment.skipped for segment in self._header):
            found = _FRAME.search(self._data, self._position)
            if found and jpeg.START_BYTES not in self._data[self._position : found.start()]:
                raise damaged("its header is lost, and only a preview is left")


def _check_ending(scan: Scan, used: bytes, bits: int, rest: bytes) -> None:
    """Raise if a last block that no marker follows at once was made of zeros, or of what followed a cut."""
    ends_among_zeros = used.endswith(bytes(3)) and (rest.startswith(b"\0") or not (rest or scan.may_hold_zeros))
    if ends_among_zeros or (bits % 8 and used[-1] == 0 and _is_filler(rest)):
        raise damaged("its end is overwritten with zeros")
    if _PHONE_TRAILER.search(used[-4096:]):
        raise damaged(_LOST)


def _ends_in_padding(used: bytes, bits: int) -> bool:
    padding = (1 << -bits % 8) - 1
    return not padding or (used[-1] != 0 and used[-1] & padding in (0, padding))


def _may_be_picture_data(scan: Scan, stray: bytes) -> bool:
    if len(stray) <= _FEW_BYTES or _is_filler(stray):
        return False
    return len(stray) > _MAX_STRAY_BYTES or scan.is_whole_units(stray)


def _is_filler(stray: bytes) -> bool:
    return not stray.strip(b"\0\xff ") or len(set(stray)) == 1 or stray.isalpha()
