"""The decoders that are optional: HEIC and camera RAW."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

from iqa_dask.errors import RowError

_MODULES = {"heic": "pillow_heif", "raw": "rawpy"}


def absent_extras() -> set[str]:
    return {f"extra={extra}" for extra, module in _MODULES.items() if not find_spec(module)}


def extra_library(extra: str, kind: str) -> Any:
    try:
        return import_module(_MODULES[extra])
    except ImportError:
        reason = f"{kind} needs an extra; run: pip install 'iqa-dask[{extra}]'"
        raise RowError("unsupported", reason, f"extra={extra}") from None
