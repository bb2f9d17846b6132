"""File names as table text. A byte that is not UTF-8 is written `\\xNN`, and that can be undone."""

import re

_TO_ESCAPE = re.compile(r"[\udc80-\udcff]|\\(?=x(?:[89a-f][0-9a-f]|5c))")
_ESCAPED = re.compile(r"\\x([89a-f][0-9a-f]|5c)")


def escaped(path: str) -> str:
    if path.isascii() and "\\" not in path:
        return path
    return _TO_ESCAPE.sub(lambda found: f"\\x{ord(found[0]) & 0xFF:02x}", path)


def unescaped(name: str) -> str:
    if "\\" not in name:
        return name
    return _ESCAPED.sub(lambda found: bytes.fromhex(found[1]).decode(errors="surrogateescape"), name)
