"""Which files are images, which reader takes them, and which version that reader is at."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import import_module

from iqa_dask.errors import RowError
from iqa_dask.images.header import Header
from iqa_dask.images.refusals import damaged, unsupported


@dataclass(frozen=True)
class Format:
    name: str
    signature: bytes
    extensions: str
    reader: str
    version: int  # raise it whenever this format's pixels or verdicts change, so that its rows are made again

    @property
    def condition(self) -> str:
        """Return what a row that was decoded so depends on."""
        return f"decoder.{self.name}={self.version}"

    @property
    def as_first_released(self) -> bool:
        return self.version == 1


_RAW = "dng cr2 cr3 crw nef nrw arw sr2 srf raf orf rw2 rwl pef srw 3fr iiq erf mrw dcr kdc mos raw"
FORMATS = (
    Format("jpeg", rb"\xff\xd8", "jpg jpeg jpe jfif jif mpo", "jpeg.open_jpeg", 2),
    Format("png", rb"\x89PNG\r\n\x1a\n", "png apng", "png.open_png", 2),
    Format("tiff", rb"II[*+]\0|MM\0[*+]", "tif tiff btf tf8", "tiff.open_tiff", 2),
    Format("webp", rb"RIFF....WEBP", "webp", "common.open_webp", 1),
    Format(
        "raw", rb"FUJIFILMCCD-RAW|IIR[OS]|MMOR|IIU\0|\0MRM|II\x1a\0\0\0HEAPCCDR|....ftypcrx ", _RAW, "raw.open_raw", 2
    ),
    Format("avif", rb"....ftyp(....){0,8}avi[fs]", "avif", "heif.open_avif", 2),
    Format("heic", rb"....ftyp(hei[cxms]|hev[cx]|mif1|msf1)", "heic heif hif", "heif.open_heic", 2),
    Format("jpeg2000", rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51", "jp2 j2k j2c jpf jpx jpc", "jpeg_2000.open_jpeg_2000", 2),
    Format("jpegxl", rb"\xff\x0a|\0\0\0\x0cJXL ", "jxl", "jpeg_xl.open_jpeg_xl", 2),
    Format("psd", rb"8BPS", "psd psb", "psd.open_psd", 2),
    Format("bmp", rb"BM", "bmp", "common.open_bmp", 1),
    Format("dib", rb"[\x28\x6c\x7c]\0\0\0.{8}\x01\0", "dib", "common.open_dib", 2),
    Format("gif", rb"GIF8[79]a", "gif", "common.open_gif", 1),
    Format("pnm", rb"P[1-6f]\s", "pbm pgm ppm pnm pfm", "common.open_pnm", 1),
)
UNDEVELOPED = {"psd": 1, "psb": 1} | dict.fromkeys(_RAW.split(), 2)
"""How far each kind of working file is from a finished picture."""
EXTENSIONS = {extension: format for format in FORMATS for extension in format.extensions.split()}

_BY_NAME: dict[str | None, Format] = {format.name: format for format in FORMATS}
_SIGNATURES = re.compile(b"|".join(b"(?P<%b>%b)" % (one.name.encode(), one.signature) for one in FORMATS), re.DOTALL)
_OTHERS = {
    "a PDF or PostScript document": rb"%PDF|%!PS",
    "an SVG drawing": rb".{0,400}<svg",
    "a video": rb"....(ftyp|moov)|RIFF....AVI|\x1aE\xdf\xa3",
    "an OpenEXR or Radiance image": rb"v/1\x01|#\?(RADIANCE|RGBE)|PF\s",
    "an icon": rb"\0\0\x01\0[^\0]|icns",
    "an archive": rb"PK\x03\x04|\x1f\x8b|7z\xbc\xaf|Rar!",
    "an image in a format that is not read": rb"P7\s|qoif|gimp xcf|DDS |II\xbc|FOVb|BPG\xfb|FLIF|SIMPLE  =|.{128}DICM",
    "a pointer to Git LFS, not the image itself": rb"version https://git-lfs",
}


def format_of(data: bytes) -> Format | None:
    """Recognise a format by content, since names lie."""
    found = _SIGNATURES.match(data)
    return _BY_NAME[found.lastgroup] if found else None


def extension_of(name: str) -> str:
    _, dot, extension = name.rpartition("/")[2].rpartition(".")
    return extension.lower() if dot else ""


def open_header(data: bytes) -> Header:
    format = format_of(data)
    assert format is not None
    return _reader(format.reader)(data)


@cache
def _reader(name: str) -> Callable[[bytes], Header]:
    """Load a reader on first use, so that a job on JPEGs never pays for the rest."""
    module, function = name.split(".")
    reader: Callable[[bytes], Header] = getattr(import_module(f"iqa_dask.images.readers.{module}"), function)
    return reader


def unrecognised(data: bytes, name: str = "") -> RowError:
    """Make the error for a file in no known format.

    Only a file whose name promises a format that has a signature can be said to have lost it.
    """
    for kind, signature in _OTHERS.items():
        if re.match(signature, data, re.DOTALL):
            return unsupported(kind)
    if not data:
        return damaged("it is empty")
    extension = extension_of(name)
    if name and (extension not in EXTENSIONS or extension == "raw") and any(data[:512]):
        return unsupported("not in any image format that is read")
    return damaged("it does not start like any image")
