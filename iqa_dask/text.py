"""Text as it is safe and pleasant to show."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

BRIDGE_PREFIXES = ("piq:", "pyiqa:")  # of the names of other libraries' metrics

_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_USER = re.compile(r"(?<=://)[^/\s@]*:[^\s@]*@")
_SIGNATURE = re.compile(
    r"(?i)([?&](?:[\w-]*(?:signature|credential|token|secret|password|accesskeyid)|sig|key)=)[^&\s'\"]+"
)


def printable(text: str) -> str:
    """Write out every character that could steer a terminal."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


def without_secrets(text: str) -> str:
    """Remove the passwords and signatures of any URLs."""
    return _SIGNATURE.sub(r"\1***", _USER.sub("***@", text)) if "://" in text else text


def is_bridged(metric: str) -> bool:
    """Tell whether a name is that of another library's metric."""
    return metric.lower().startswith(BRIDGE_PREFIXES)


def column_of(metric: str) -> str:
    """Spell the name of another library's metric, such as "pyiqa:clipiqa+", as its column. Any other name stays."""
    if not is_bridged(metric):
        return metric
    return re.sub(r"[^a-z0-9_]", "_", metric.lower().replace("+", "_plus"))


def split_names(names: str | Sequence[str] | None) -> list[str]:
    """Split names that are given as a list, separated by commas or spaces, or both."""
    groups = [names] if isinstance(names, str) else names or ()
    return [name for group in groups for name in group.replace(",", " ").split()]


def counted(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def listed(names: Sequence[str]) -> str:
    """Join names as in a sentence: a, b and c."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def kinds_not_judged(counts: Mapping[str, int]) -> list[str]:
    """Make the sentence, if any is needed, on screenshots, documents and the like."""
    kinds = ", ".join(counted(count, kind) for kind, count in counts.items())
    return [f"Not photographs, and so not judged: {kinds}."] if counts else []


def in_bytes(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 1000:
            return f"{size:.0f} {unit}" if unit == "bytes" else f"{size:.1f} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def figure(value: float | None, decimals: int | None = None) -> str:
    """Format a score, by default with four decimals, or with one from 10 up."""
    if value is None or value != value:
        return "–"
    return f"{value:.{(1 if abs(value) >= 10 else 4) if decimals is None else decimals}f}"


def percent(share: float | None) -> str:
    """Format a share. A share is never shown as nothing unless it is."""
    if share is None:
        return "–"
    return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}"


def finite(value: Any) -> Any:
    """Replace the figures that are not finite by null, at any depth."""
    if isinstance(value, dict):
        return {name: finite(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
