"""The libjxl that imagecodecs brings, called directly, since that binding tells nothing of colour (jxl/decode.h)."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from ctypes import byref, c_char_p, c_double, c_size_t, c_uint32, c_void_p
from ctypes.util import find_library
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np

from iqa_dask.arrays import Array
from iqa_dask.errors import ONCE, RowError
from iqa_dask.images.refusals import damaged

_SUCCESS, _NEEDS_INPUT, _NEEDS_BUFFER = 0, 2, 5
_BASIC_INFO, _COLOUR, _FULL_IMAGE = 0x40, 0x100, 0x1000
_OF_THE_ORIGINAL, _OF_THE_PIXELS = 0, 1
_SAMPLE_TYPES = {"float32": 0, "uint8": 2, "uint16": 3}
_OLDEST_VERSION = 9000


class BasicInfo(ctypes.Structure):
    _fields_ = (
        *((name, c_uint32) for name in ("container", "width", "height", "bits", "exponent_bits")),
        ("tone_mapping", c_uint32 * 4),
        *((name, c_uint32) for name in ("original_profile", "preview", "animated", "orientation", "colours")),
        *((name, c_uint32) for name in ("extra_channels", "alpha_bits", "alpha_exponent_bits", "premultiplied")),
        ("rest", c_uint32 * 64),
    )


class ColourEncoding(ctypes.Structure):
    _fields_ = (
        ("space", c_uint32),
        ("white_code", c_uint32),
        ("white", c_double * 2),
        ("primaries_code", c_uint32),
        ("primaries", c_double * 6),
        ("transfer", c_uint32),
        ("gamma", c_double),
        ("intent", c_uint32),
    )


class _PixelFormat(ctypes.Structure):
    _fields_ = (("channels", c_uint32), ("sample_type", c_uint32), ("byte_order", c_uint32), ("align", c_size_t))


class Decoder:
    """Stands after the file's headers."""

    def __init__(self, handle: c_void_p, data: bytes) -> None:
        self._handle = handle
        self._call("SubscribeEvents", _BASIC_INFO | _COLOUR | _FULL_IMAGE)
        self._call("SetKeepOrientation", 1)
        self._call("SetInput", c_char_p(data), c_size_t(len(data)))
        self._advance_to(_BASIC_INFO)
        self.info = BasicInfo()
        self._call("GetBasicInfo", byref(self.info))
        self._advance_to(_COLOUR)
        # A lossy file with an ICC profile would come out in linear light, for which 8 bits are too few.
        self.converts_to_srgb = not self.info.original_profile and self.encoding(_OF_THE_ORIGINAL) is None
        if self.converts_to_srgb:
            srgb = ColourEncoding(space=self.info.colours == 1, white_code=1, primaries_code=1, transfer=13, intent=1)
            self._call("SetPreferredColorProfile", byref(srgb))

    def encoding(self, target: int = _OF_THE_PIXELS) -> ColourEncoding | None:
        """Return the colour encoding, or None where there is an ICC profile instead."""
        encoding = ColourEncoding()
        return encoding if self._call("GetColorAsEncodedProfile", target, byref(encoding)) == _SUCCESS else None

    def profile(self) -> bytes:
        size = c_size_t()
        self._call("GetICCProfileSize", _OF_THE_PIXELS, byref(size))
        profile = ctypes.create_string_buffer(size.value)
        self._call("GetColorAsICCProfile", _OF_THE_PIXELS, profile, size)
        return profile.raw

    def first_frame(self) -> Array:
        info = self.info
        kind = "float32" if info.exponent_bits else "uint16" if info.bits > 8 else "uint8"
        samples = np.empty((info.height, info.width, info.colours + bool(info.alpha_bits)), kind)
        layout = _PixelFormat(samples.shape[2], _SAMPLE_TYPES[kind])
        self._advance_to(_NEEDS_BUFFER)
        self._call("SetImageOutBuffer", byref(layout), c_void_p(samples.ctypes.data), c_size_t(samples.nbytes))
        self._advance_to(_FULL_IMAGE)
        return samples

    def _advance_to(self, event: int) -> None:
        status = self._call("ProcessInput")
        if status != event:
            raise damaged("it is cut off" if status == _NEEDS_INPUT else "its picture data is corrupt")

    def _call(self, name: str, *arguments: object) -> int:
        return int(getattr(_library(), f"JxlDecoder{name}")(self._handle, *arguments))


@contextmanager
def decoding(data: bytes) -> Iterator[Decoder]:
    handle = c_void_p(_library().JxlDecoderCreate(None))
    if not handle:
        raise MemoryError
    try:
        yield Decoder(handle, data)
    finally:
        _library().JxlDecoderDestroy(handle)


@cache
def _library() -> Any:
    """Load libjxl. The extension module leads to the library that it was linked with."""
    module = find_spec("imagecodecs._jpegxl")
    for path in (module.origin if module else None, "jxl"):
        with suppress(OSError, AttributeError, TypeError):
            library = ctypes.CDLL(find_library(path) if path == "jxl" else path)
            if library.JxlDecoderVersion() >= _OLDEST_VERSION:
                library.JxlDecoderCreate.restype = c_void_p
                return library
    raise RowError("unsupported", "JPEG XL needs libjxl 0.9 or newer as a shared library; install it.", ONCE)
