"""Text as people save it, and as it is safe to show."""

import codecs
import math
import re
from typing import Any

from iqa_dask.errors import UsageError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_USER = re.compile(r"(?<=://)[^/\s@]*:[^\s@]*@")
_SIGNATURE = re.compile(
    r"(?i)([?&](?:[\w-]*(?:signature|credential|token|secret|password|accesskeyid)|sig|key)=)[^&\s'\"]+"
)


def decode_text(data: bytes, name: str) -> str:
    """Decode by the byte-order mark, else as UTF-16 where the zeros show it, UTF-8 or Windows-1252."""
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding).lstrip("\ufeff").rstrip("\x1a\0")
        except UnicodeDecodeError:
            continue
        if encoding == "cp1252":
            _refuse_mixed(data, name)
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise UsageError(f"{name} is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8.")


def _refuse_mixed(data: bytes, name: str) -> None:
    """Accents in UTF-8 beside a stray byte would all be garbled as Windows-1252."""
    text = data.decode(errors="surrogateescape")
    stray = re.search("[\udc80-\udcff]", text)
    if stray and re.search("[\xa0-\u017f]", text):
        line = text.count("\n", 0, stray.start()) + 1
        raise UsageError(f"{name} is UTF-8, but line {line} has a byte that is not; retype that line.")


def printable(text: str) -> str:
    """With every character that could steer a terminal written out."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


def without_secrets(text: str) -> str:
    """With the passwords and signatures of any URLs removed."""
    return _SIGNATURE.sub(r"\1***", _USER.sub("***@", text)) if "://" in text else text


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def in_bytes(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 1000:
            return f"{size:.0f} {unit}" if unit == "bytes" else f"{size:.1f} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def figure(value: float | None, decimals: int | None = None) -> str:
    """By default with four decimals, or with one from 10 up."""
    if value is None or value != value:
        return "–"
    return f"{value:.{(1 if abs(value) >= 10 else 4) if decimals is None else decimals}f}"


def finite(value: Any) -> Any:
    """Nested figures, with null for those that are not finite."""
    if isinstance(value, dict):
        return {name: finite(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
