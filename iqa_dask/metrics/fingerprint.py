"""Describing all that a user's function depends on, as far as can be known, so that an edit is never served old scores.

That is its code, and whatever it names or closes over: values, and the functions and classes of its own module, each
in turn. What comes from another module is known by its name alone, and so is what is read from a file.
"""

import argparse
import dataclasses
import datetime
import decimal
import dis
import enum
import fractions
import functools
import hashlib
import inspect
import linecache
import numbers
import re
import types
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import PurePath
from typing import Any

import numpy as np

_PLAIN = int | float | str
_BY_REPR = (
    *(types.NoneType, types.EllipsisType, numbers.Number, str, bytes, bytearray, range, slice, PurePath, enum.Enum),
    *(np.generic, np.dtype, datetime.date, datetime.timedelta, decimal.Decimal, fractions.Fraction),
)
_DEEPEST = 40


class Fingerprint:
    """`own` are the functions whose modules count as the user's own."""

    def __init__(self, own: Iterable[Any] = ()) -> None:
        self._modules = {getattr(getattr(one, "func", one), "__module__", None) for one in own} - {None, "builtins"}
        self._seen: dict[int, Any] = {}  # which also keeps each alive, so that no id is used twice
        self._depth = 0

    def of_function(self, function: Any) -> str:
        """Describe a function's code and what it uses, but not its defaults."""
        self._seen[id(function)] = function
        used = sorted(_used_by(function), key=lambda one: one[0])
        plain = [(name, value) for name, value, _ in used if isinstance(value, _PLAIN)]
        # What it closes over was handed to it, so it counts wherever it comes from.
        others = [
            (name, self.of(value, is_own=is_enclosed))
            for name, value, is_enclosed in used
            if not isinstance(value, _PLAIN | types.ModuleType)
        ]
        return f"{_code_of(function)}{plain}{[one for one in others if one[1]] or ''}"

    def of(self, value: Any, is_own: bool = False) -> str:
        """Describe any value. One that cannot be looked into, such as a lock, gives nothing."""
        if isinstance(value, _BY_REPR):
            return repr(value)
        if self._depth > _DEEPEST or (id(value) in self._seen and not isinstance(value, tuple | frozenset)):
            return f"again {getattr(value, '__qualname__', '')}"
        self._seen[id(value)] = value
        self._depth += 1
        try:
            return self._of_code(value, is_own) or self._of_data(value)
        finally:
            self._depth -= 1

    def _of_code(self, value: Any, is_own: bool) -> str:
        if isinstance(value, functools.partial):
            return self._of_all("partial", [value.func, value.args, value.keywords])
        if inspect.ismethod(value):
            return self._of_all("method", [value.__func__, value.__self__])
        if isinstance(value, property | functools.cached_property | staticmethod | classmethod):
            return self._of_all("member", [getattr(value, name, None) for name in ("fget", "func", "__func__")])
        module = getattr(value, "__module__", None)
        if inspect.isfunction(value) and (is_own or module in self._modules):
            return self.of_function(value) + self._of_all("defaults", [value.__defaults__, value.__kwdefaults__])
        if inspect.isclass(value) and module in self._modules:
            members = {name: one for name, one in vars(value).items() if name[:2] != "__" or inspect.isfunction(one)}
            return self._of_all("class", [value.__bases__, members])
        if callable(value) and module in self._modules and hasattr(value, "__wrapped__"):  # as by a cache or a compiler
            return self.of(value.__wrapped__)
        if callable(value) and hasattr(value, "__name__"):
            return f"{module}.{value.__name__}"
        return ""

    def _of_data(self, value: Any) -> str:
        kind = type(value)
        if isinstance(value, re.Pattern):
            return f"pattern {value.pattern!r} {value.flags}"
        if isinstance(value, Mapping):
            return self._of_all("mapping", [part for item in value.items() for part in item])
        if isinstance(value, set | frozenset):
            return f"set{sorted(map(self.of, value))}"
        if isinstance(value, Sequence):
            return self._of_all("sequence", value)
        if hasattr(kind, "__array__"):
            with suppress(Exception):  # as for a tensor on a GPU
                array = np.asarray(value.detach() if hasattr(kind, "detach") else value)
                content = self.of(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
                return f"array {array.dtype} {array.shape} {hashlib.sha256(content).hexdigest()}"
        if dataclasses.is_dataclass(value):
            return self._of_all(
                "record", [kind, *(getattr(value, one.name, None) for one in dataclasses.fields(value))]
            )
        if kind.__module__ in self._modules or isinstance(value, types.SimpleNamespace | argparse.Namespace):
            slots = {name: getattr(value, name, None) for name in getattr(kind, "__slots__", ())}
            return self._of_all("object", [kind, getattr(value, "__dict__", slots)])
        return ""

    def _of_all(self, kind: str, values: Iterable[Any]) -> str:
        return f"{kind}({','.join(map(self.of, values))})"


def _used_by(function: Any) -> Iterator[tuple[str, Any, bool]]:
    """Yield each name that a function takes from outside, with its value and whether it is from an enclosing one."""
    code = function.__code__
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it is not yet set
            yield name, cell.cell_contents, True
    loads = (one for nested in _nested(code) for one in dis.get_instructions(nested))
    names = {one.argval for one in loads if one.opname in ("LOAD_GLOBAL", "LOAD_NAME")} - set(code.co_freevars)
    yield from ((name, function.__globals__[name], False) for name in names if name in function.__globals__)


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if inspect.iscode(constant):
            yield from _nested(constant)


def _code_of(function: Any) -> str:
    """Return a function's source, which outlasts a new Python; or its instructions, if the source is not what runs."""
    code = function.__code__
    with suppress(OSError, SyntaxError, ValueError):
        source = inspect.getsource(code)
        module = _compiled("".join(linecache.getlines(code.co_filename)))
        is_current = any(one.co_firstlineno == code.co_firstlineno and _steps(one) == _steps(code) for one in module)
        if is_current and code.co_name != "<lambda>":  # several may share a line
            return source
    return _steps(code)


@functools.lru_cache(maxsize=4)
def _compiled(text: str) -> list[types.CodeType]:
    return list(_nested(compile(text, "", "exec", dont_inherit=True)))


def _steps(code: types.CodeType) -> str:
    constants = [_steps(one) if inspect.iscode(one) else Fingerprint().of(one) for one in code.co_consts]
    return f"{code.co_code.hex()}{code.co_names}{constants}"


def short_hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:12]
