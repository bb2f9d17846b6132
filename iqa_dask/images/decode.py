"""The one decoder: upright, opaque sRGB pixels, or a reason."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from iqa_dask.arrays import Array, Shape
from iqa_dask.errors import ONCE, RowError, UsageError, is_out_of_memory
from iqa_dask.images.colour import full_range, opaque_srgb, split_alpha
from iqa_dask.images.depth import at_stated_depth, stated_peak
from iqa_dask.images.exif import upright
from iqa_dask.images.extras import absent_extras
from iqa_dask.images.formats import FORMATS, format_of, open_header, unrecognised
from iqa_dask.images.header import Header
from iqa_dask.images.inventory.inventory import Inventory, sketch_column
from iqa_dask.images.inventory.sketch import IDENTITY_BYTES
from iqa_dask.images.refusals import damaged, doubtful, unsupported
from iqa_dask.images.shrinking import shrink_blocks
from iqa_dask.metrics.picture import Detail, Picture, detail_factor, green_of, standard_pixels
from iqa_dask.options.shared import DecodingOptions
from iqa_dask.text import in_bytes

_VIEW_MARGIN = 1.5  # JPEG's own scaling is soft, so the last step down is left to a better filter


@dataclass(frozen=True, kw_only=True)
class Rules(DecodingOptions):
    """The options of decoding, and what follows from them."""

    accepted: frozenset[bytes] = frozenset()  # the payloads of doubtful files that their owner has accepted

    @property
    def deep_range(self) -> int | None:
        """Return the white of 16-bit files, if that is stated."""
        return stated_peak(self.data_range)

    def condition(self, name: str) -> str:
        """Return what a row records when this rule decided its outcome."""
        value = getattr(self, name)
        if name == "accepted":
            value = hashlib.sha256(b"".join(sorted(value))).hexdigest()[:16]
        return f"{name}={value:.17g}" if isinstance(value, int | float) else f"{name}={value}"

    @property
    def conditions(self) -> set[str]:
        """Return every condition that holds under these rules, with these decoders."""
        decoders = {format.condition for format in FORMATS}
        return {self.condition(name) for name in (*vars(self), "deep_range")} | decoders | absent_extras()

    def check_pixels(self, shape: Shape) -> None:
        if shape[0] * shape[1] > self.max_pixels:
            reason = f"The image is {shape[1]} x {shape[0]}, over {self.max_pixels:,} pixels; raise --max-pixels."
            raise RowError("too_large", reason, self.condition("max_pixels"))

    def check_bytes(self, size: int) -> None:
        if size > self.max_bytes:
            reason = f"The file is {in_bytes(size)}, over {in_bytes(self.max_bytes)}; raise --max-bytes."
            raise RowError("too_large", reason, self.condition("max_bytes"))


class Opened:
    """An image whose header has been read. An array stands for a file with nothing but pixels.

    `name` is the file's, and matters only where its content is in no known format.
    """

    def __init__(self, content: bytes | Array | Header, rules: Rules, name: str = "") -> None:
        self._rules, self._is_file = rules, isinstance(content, bytes)
        self._data = content if isinstance(content, bytes) else b""
        self._detail: Picture | None = None
        self.depends: set[str] = set()
        if isinstance(content, bytes):
            if (format := format_of(content)) is None:
                raise unrecognised(content, name)
            self.depends.add(format.condition)
        with self._explaining():
            header = _header_of(content)
            if min(header.height, header.width) < 1:
                raise damaged("it has no pixels")
        self._header = header
        turned = header.orientation > 4
        self.shape: Shape = (header.width, header.height) if turned else (header.height, header.width)
        rules.check_pixels(self.shape)

    @property
    def notes(self) -> list[str]:
        """List what was done to the image, once it is decoded."""
        return list(dict.fromkeys(self._header.notes))

    @property
    def profile(self) -> bytes | None:
        return self._header.profile

    def pixels(self, view: int | None = None) -> Array:
        """Decode the image. With `view`, the caller will shrink to that many pixels, and may get them partly shrunk."""
        return self._decode(view)[0]

    def layers(self, view: int | None = None) -> Array:
        """Decode the image with any alpha as a last channel, as `Picture` takes it. The colours are still on white."""
        return _with_alpha(*self._decode(view))

    def picture(self, view: int | None = None) -> Picture:
        """Decode the image for metrics. However far it is shrunk for the `view`, its `detail` is kept."""
        picture = Picture(_with_alpha(*self._decode(view, keeps_detail=True)))
        if picture.shape != self.shape:
            picture.kept_detail = Detail(self._detail or picture.detail.grey, max(self.shape))
        return picture

    def _decode(self, view: int | None, keeps_detail: bool = False) -> tuple[Array, Array | None]:
        header = self._header
        shrink = (header.height * header.width / view) ** 0.5 / _VIEW_MARGIN if view else 1
        with self._explaining():
            samples = header.load(min(shrink, detail_factor(self.shape)) if keeps_detail else shrink)
            if header.is_doubtful:
                self._check_accepted()
            if keeps_detail and header.shrinks_by_blocks and shrink >= 2:
                # Converting colours costs more than decoding does, so that comes after the rest of the shrinking.
                self._detail = green_of(samples if samples.ndim == 3 else samples[..., None])
                samples = shrink_blocks(samples, header.height, shrink)
            samples = samples.astype(samples.dtype.newbyteorder("="), copy=False)
            samples = self._in_range(samples if samples.ndim == 3 else samples[..., None])
            pixels = upright(opaque_srgb(samples, header), header.orientation)
            alpha = split_alpha(samples, header)[1]
        if shrink < 2:
            self.shape = pixels.shape[:2]
        if header.several_frames:
            header.notes.append("first frame")
        if header.orientation > 1:
            header.notes.append(f"EXIF orientation {header.orientation} applied")
        return pixels, None if alpha is None else upright(alpha, header.orientation)

    def _check_accepted(self) -> None:
        if sketch_column(Inventory(self._data))[:IDENTITY_BYTES] not in self._rules.accepted:
            raise doubtful(self._rules.condition("accepted"))
        self._header.notes.append("accepted by its owner")

    def _in_range(self, samples: Array) -> Array:
        """Return the samples as uint8 or uint16, or as float32 from 0 to 255.

        A file of integers states its own range, unless it has 16 bits and may not be using them all.
        """
        header, stated, condition = self._header, self._rules.data_range, self._rules.condition("data_range")
        carries_range = samples.dtype.kind == "u" and samples.itemsize <= 2
        if not (carries_range and self._is_file):
            self.depends.add(condition)
        if samples.dtype == np.uint16:
            self.depends.add(self._rules.condition("deep_range"))
        is_plain_16_bit = samples.dtype == np.uint16 and header.peak in (0, 65535) and not header.is_developed
        may_be_shallow = is_plain_16_bit and (self._is_file or stated is None)
        if may_be_shallow and (scaled := at_stated_depth(samples, header, self._rules.deep_range)) is not None:
            return scaled
        if carries_range and (self._is_file or stated is None):
            if (depth := header.peak.bit_length() or 8 * samples.itemsize) != 8:
                header.notes.append(f"{depth}-bit samples scaled")
            return full_range(samples, header.peak)
        if stated is None:
            reason = f"Samples of {samples.dtype} do not carry their range; give --data-range, such as 1 or 255."
            raise RowError("unsupported", reason, condition)
        header.notes.append(f"range taken as 0 to {stated:g}")
        try:
            levels = standard_pixels(samples.reshape(len(samples), -1), stated).reshape(samples.shape)
        except UsageError as error:
            raise RowError("unsupported", str(error), condition) from None
        has_other_colours = header.colours and header.colours.differs_from_srgb(samples.shape[-1])
        if levels.dtype.kind == "f" and (header.profile or has_other_colours or samples.shape[-1] in (2, 4)):
            return np.asarray(np.rint(levels.clip(0, 255) * 257), np.uint16)
        return levels

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        """Turn whatever a decoder raises into a `RowError`. Not all of it means bad bytes."""
        try:
            yield
        except Exception as error:
            cause = _as_row_error(error)
            raise RowError(cause.status, cause.reason, " ".join([cause.depends, *self.depends])) from None


def array_pixels(image: Array, data_range: float | None) -> Array:
    """Return a caller's array as `standard_pixels` gives it, or if it has alpha, as `Opened.layers` does."""
    if image.ndim == 3 and image.shape[2] == 4 and image.size:
        standard_pixels(image[:1, :1, :3], data_range)  # whose errors speak of Python's arguments
        return Opened(image, Rules(max_pixels=image.size, data_range=data_range)).layers()
    return standard_pixels(image, data_range)


def _with_alpha(pixels: Array, alpha: Array | None) -> Array:
    return pixels if alpha is None else np.concatenate([pixels, alpha], axis=2)


def _header_of(content: bytes | Array | Header) -> Header:
    if isinstance(content, bytes):
        return open_header(content)
    if isinstance(content, Header):
        return content
    return Header(content.shape[0], content.shape[1], lambda shrink: content)


def _as_row_error(error: Exception) -> RowError:
    if isinstance(error, RowError):
        return error
    if is_out_of_memory(error):
        return RowError("too_large", "The image does not fit in memory; use larger workers.", ONCE)
    cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
    if isinstance(error, ImportError):
        return RowError("unsupported", f"Its decoder does not load ({cause}); install iqa-dask again.", ONCE)
    if isinstance(error, NotImplementedError):
        return unsupported(f"of a kind that its decoder does not read ({cause})")
    return damaged(cause)
