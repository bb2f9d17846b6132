"""Which files are images, and which reader takes them."""

import re

from iqa_dask.images.header import Header, damaged, unsupported

EXTENSIONS = frozenset(
    "jpg jpeg jpe jfif jif mpo png apng tif tiff btf tf8 webp avif jp2 j2k j2c jpf jpx jpc jxl bmp dib gif "  # noqa: SIM905
    "pbm pgm ppm pnm pfm heic heif hif dng cr2 cr3 crw nef nrw arw sr2 srf raf orf rw2 rwl pef srw 3fr iiq erf "
    "mrw dcr kdc mos raw".split()
)
_SIGNATURES = {
    "JPEG": rb"\xff\xd8",
    "PNG": rb"\x89PNG\r\n\x1a\n",
    "TIFF": rb"II[*+]\0|MM\0[*+]",
    "WebP": rb"RIFF....WEBP",
    "RAW": rb"FUJIFILMCCD-RAW|IIR[OS]|MMOR|IIU\0|\0MRM|II\x1a\0\0\0HEAPCCDR|....ftypcrx ",
    "AVIF": rb"....ftyp(....){0,8}avi[fs]",
    "HEIC": rb"....ftyp(hei[cxms]|hev[cx]|mif1|msf1)",
    "JPEG 2000": rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51",
    "JPEG XL": rb"\xff\x0a|\0\0\0\x0cJXL ",
    "BMP": rb"BM",
    "GIF": rb"GIF8[79]a",
    "PNM": rb"P[1-6f]\s",
}
_OTHERS = {
    "a PDF": rb"%PDF",
    "a Photoshop document": rb"8BPS",
    "an SVG drawing": rb".{0,400}<svg",
    "a video": rb"....(ftyp|moov)|RIFF....AVI|\x1aE\xdf\xa3",
    "an OpenEXR or Radiance image": rb"v/1\x01|#\?RADIANCE|PF\n",
    "an icon": rb"\0\0\x01\0",
    "an archive": rb"PK\x03\x04|\x1f\x8b",
}


def open_header(data: bytes) -> Header:
    """Readers load on first use, so that a job on JPEGs never pays for the rest."""
    match _recognised(data, _SIGNATURES):
        case "JPEG":
            from iqa_dask.images.jpeg import open_jpeg as reader
        case "PNG":
            from iqa_dask.images.png import open_png as reader
        case "TIFF":
            from iqa_dask.images.tiff import open_tiff as reader
        case "JPEG XL":
            from iqa_dask.images.jpeg_xl import open_jpeg_xl as reader
        case "HEIC":
            from iqa_dask.images.extras import open_heic as reader
        case "RAW":
            from iqa_dask.images.extras import open_raw as reader
        case None:
            other = _recognised(data, _OTHERS)
            raise (
                unsupported(other) if other else damaged("it does not start like any image" if data else "it is empty")
            )
        case kind:
            from iqa_dask.images.common import open_common

            return open_common(data, kind)
    return reader(data)


def _recognised(data: bytes, signatures: dict[str, bytes]) -> str | None:
    return next((kind for kind, pattern in signatures.items() if re.match(pattern, data, re.DOTALL)), None)
