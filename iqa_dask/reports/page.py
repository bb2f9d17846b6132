"""Rendering a template. Everything that is put into one is escaped."""

import base64
import math
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from iqa_dask.text import counted, figure, in_bytes, percent, printable
from iqa_dask.version import __version__

_LONGEST = 300  # characters of a name or a reason, which bounds the size of a page


def render(template: str, **context: Any) -> bytes:
    return environment_of("iqa_dask.reports").get_template(template).render(version=__version__, **context).encode()


@cache
def environment_of(package: str) -> Environment:
    """Load the templates of a package, with the filters that all pages share."""
    environment = Environment(
        loader=PackageLoader(package),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"counted": counted, "figure": figure, "in_bytes": in_bytes, "name": _name}
    environment.filters |= {"embedded": _embedded, "grouped": "{:,}".format, "percent": percent}
    environment.tests["finite"] = lambda value: value is not None and math.isfinite(value)
    return environment


def _name(text: str) -> str:
    text = printable(text)
    return text if len(text) <= _LONGEST else f"{text[:100]}…{text[100 - _LONGEST :]}"


def _embedded(data: bytes, kind: str = "jpeg") -> str:
    return f"data:image/{kind};base64,{base64.b64encode(data).decode()}"
